-- The four rooms of automatic reserves, as in _policy/rooms.py and _policy/loudness.py.

local SCANNING_AFTER, SHORTEST_PERIOD, MOST_WEIGHT = 128, 32, 16

function move_target(giver, taker, amount)
  amount = math.min(amount, giver.target)
  giver.target = giver.target - amount
  taker.target = taker.target + amount
end

-- The rooms' targets add up to `divided`, which was the capacity when reserves were last automatic.
function resize_rooms()
  if state.auto and state.capacity ~= state.divided then
    for number = 1, 4 do
      local share = state.divided > 0 and state[number].target / state.divided or number % 2 == 1 and 0.1 or 0.4
      state[number].target = share * state.capacity
    end
    state.divided = state.capacity
  end
end

function change_side(tenant)
  leave_marking(tenant)
  marking_of(tenant).size = marking_of(tenant).size - surplus_of(tenant)
  tenant.side = QUIET + LOUD - tenant.side
  marking_of(tenant).size = marking_of(tenant).size + surplus_of(tenant)
  tenant.unmarked, tenant.phase = 0, marking_of(tenant).phase
  reconsider(tenant)
end

function next_period()
  local loud = {}
  for _, name in ipairs(state.candidates) do
    if 4 * tenant_named(name).stored > state.stored then
      loud[#loud + 1] = name
    end
  end
  for _, name in ipairs(state.loud) do
    if not index_of(loud, name) then
      change_side(tenant_named(name))
    end
  end
  for _, name in ipairs(loud) do
    if tenant_named(name).side == QUIET then
      change_side(tenant_named(name))
    end
  end
  if state.quiet > 0 then -- quiet tenants that only hit keep the weight that they had
    state.weight = math.min(MOST_WEIGHT, math.max(1, (state.stored - state.quiet) / state.quiet))
  end
  state.loud, state.candidates, state.period, state.stored, state.quiet = loud, {}, state.period + 1, 0, 0
  state.left = math.max(SHORTEST_PERIOD, math.floor(state.entries / 2))
end

function count_store(tenant, size, side)
  tenant.stored = (tenant.period == state.period and tenant.stored or 0) + size
  tenant.period, state.stored, state.left = state.period, state.stored + size, state.left - 1
  if side == QUIET then
    state.quiet = state.quiet + size
  end
  if 4 * tenant.stored > state.stored and not index_of(state.candidates, tenant.name) then
    state.candidates[#state.candidates + 1] = tenant.name
  end
  if state.left == 0 then
    next_period()
  end
end

-- A ghost came back soon after it left, so that kind of room was too small.
function grow(side, kind, size)
  local across = side == LOUD and size / state.weight or size * state.weight
  for number = 1, 4 do
    if number ~= side + kind then
      move_target(state[number], state[side + kind], (number == side or number == side + PROVEN) and size or across)
    end
  end
end

-- The doorway for a tenant's next entry, unless that counts as proven, and the side that it counts for.
function doorway_for(tenant, size)
  local is_scanning = tenant.stores_since_proof > SCANNING_AFTER
  local side = is_scanning and LOUD or tenant.side
  return size > 0 and (is_scanning or (tenant.fixed or 0) == 0) and state[side], side
end

-- Note a store, and return the doorway for its entry, if any.
function place(tenant, entry)
  local doorway, side = false, tenant.side
  state.time = state.time + 1
  local ghosts_room, age = take_ghost(entry.id)
  if ghosts_room then
    tenant.stores_since_proof = 0
    if 4 * age <= state.entries then
      grow(side, 1 - ghosts_room % 2, entry.size)
    end
  else
    tenant.stores_since_proof = tenant.stores_since_proof + 1
    doorway, side = doorway_for(tenant, entry.size)
    if doorway and doorway.target < state.divided / BURSTS_PER_CACHE then
      local richest = state[1]
      for number = 2, 4 do
        richest = state[number].target > richest.target and state[number] or richest
      end
      move_target(richest, doorway, state.divided / BURSTS_PER_CACHE - doorway.target)
    end
  end
  count_store(tenant, entry.size, side)
  return doorway
end

-- The number of the room that is to lose an entry. `scanner` is a tenant with a newcomer on its way.
function fullest(scanner, but)
  local chosen, most
  if scanner and scanner.stores_since_proof > SCANNING_AFTER and state[LOUD].size > state.divided / BURSTS_PER_CACHE
    and state[QUIET].size + state[QUIET + PROVEN].size > 0 then
    return LOUD
  end
  for number = 1, 4 do
    local excess = state[number].size - state[number].target
    if state[number].size > 0 and number ~= but and (not chosen or excess > most) then
      chosen, most = number, excess
    end
  end
  return chosen
end
