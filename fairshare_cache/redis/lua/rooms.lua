-- The four rooms of automatic reserves, as in _policy/rooms.py and _policy/loudness.py.
-- needs: layout records marking ghosts

local SCANNING_AFTER, SHORTEST_PERIOD, MOST_WEIGHT = 128, 32, 16

local function move_target(giver, taker, amount)
  amount = math.min(amount, giver.target)
  giver.target = giver.target - amount
  taker.target = taker.target + amount
end

local function change_side(tenant)
  leave_marking(tenant)
  marking_of(tenant).size = marking_of(tenant).size - surplus_of(tenant)
  tenant.side = QUIET + LOUD - tenant.side
  marking_of(tenant).size = marking_of(tenant).size + surplus_of(tenant)
  tenant.unmarked, tenant.phase = 0, marking_of(tenant).phase
  reconsider(tenant)
end

local function next_period(all)
  local loud = {}
  for _, name in ipairs(all.candidates) do
    if 4 * tenant_named(name).stored > all.stored then
      loud[#loud + 1] = name
    end
  end
  for _, name in ipairs(all.loud) do
    if not index_of(loud, name) then
      change_side(tenant_named(name))
    end
  end
  for _, name in ipairs(loud) do
    if tenant_named(name).side == QUIET then
      change_side(tenant_named(name))
    end
  end
  if all.quiet > 0 then -- quiet tenants that only hit keep the weight that they had
    all.weight = math.min(MOST_WEIGHT, math.max(1, (all.stored - all.quiet) / all.quiet))
  end
  all.loud, all.candidates, all.period, all.stored, all.quiet = loud, {}, all.period + 1, 0, 0
  all.left = math.max(SHORTEST_PERIOD, math.floor(state.entries / 2))
end

local function count_store(all, tenant, size, side)
  tenant.stored = (tenant.period == all.period and tenant.stored or 0) + size
  tenant.period, all.stored, all.left = all.period, all.stored + size, all.left - 1
  if side == QUIET then
    all.quiet = all.quiet + size
  end
  if 4 * tenant.stored > all.stored and not index_of(all.candidates, tenant.name) then
    all.candidates[#all.candidates + 1] = tenant.name
  end
  if all.left == 0 then
    next_period(all)
  end
end

-- A ghost came back soon after it left, so that kind of room was too small.
local function grow(all, side, kind, size)
  local across = side == LOUD and size / all.weight or size * all.weight
  for number = 1, 4 do
    if number ~= side + kind then
      move_target(all[number], all[side + kind], (number == side or number == side + PROVEN) and size or across)
    end
  end
end

-- The doorway for a tenant's next entry, unless that counts as proven, and the side that it counts for.
local function doorway_for(tenant, size)
  local is_scanning = tenant.barren > SCANNING_AFTER
  local side = is_scanning and LOUD or tenant.side
  return size > 0 and (is_scanning or (tenant.fixed or 0) == 0) and rooms()[side], side
end

-- Note a store, and return the doorway for its entry, if any.
local function place(tenant, entry)
  local all, doorway, side = rooms(), false, tenant.side
  all.time = all.time + 1
  local ghosts_room, age = take_ghost(entry.id)
  if ghosts_room then
    tenant.barren = 0
    if 4 * age <= state.entries then
      grow(all, side, 1 - ghosts_room % 2, entry.size)
    end
  else
    tenant.barren = tenant.barren + 1
    doorway, side = doorway_for(tenant, entry.size)
    if doorway and doorway.target < all.capacity / BURSTS_PER_CACHE then
      local richest = all[1]
      for number = 2, 4 do
        richest = all[number].target > richest.target and all[number] or richest
      end
      move_target(richest, doorway, all.capacity / BURSTS_PER_CACHE - doorway.target)
    end
  end
  count_store(all, tenant, entry.size, side)
  return doorway
end

-- The number of the room that is to lose an entry. `scanner` is a tenant with a newcomer on its way.
local function fullest(scanner, but)
  local all, found, most = rooms(), nil, nil
  if scanner and scanner.barren > SCANNING_AFTER and all[LOUD].size > all.capacity / BURSTS_PER_CACHE
    and all[QUIET].size + all[QUIET + PROVEN].size > 0 then
    return LOUD
  end
  for number = 1, 4 do
    local excess = all[number].size - all[number].target
    if all[number].size > 0 and number ~= but and (not found or excess > most) then
      found, most = number, excess
    end
  end
  return found
end
