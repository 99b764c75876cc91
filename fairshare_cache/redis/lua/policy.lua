-- What each tenant holds, and making room as far as one script's steps allow, as in _policy/policy.py.

function limit_of(tenant)
  return tenant.limit or state.default_limit
end

function protected_of(tenant)
  return math.min(tenant.size, tenant.fixed or 0)
end

function charge(tenant, size)
  if tenant.fixed then
    state.protected = state.protected + math.min(tenant.size + size, tenant.fixed) - protected_of(tenant)
  end
  tenant.size, state.used = tenant.size + size, state.used + size
end

function prove(tenant, entry)
  remove_newcomer(tenant, entry)
  charge_proven(tenant, entry.size)
  add_proven(tenant, entry)
end

function is_short(tenant)
  return tenant.oldest and (tenant.proven < (tenant.fixed or 0) or not state.auto)
end

-- A tenant has newcomers only while its proven entries cover its reserve. If the steps run out
-- first, the rest are proven when they reach the end of their doorway.
function cover_reserve(tenant)
  while is_short(tenant) and take_step() do
    prove(tenant, newcomer_in(tenant.oldest))
  end
end

-- Account for an entry that has left its room.
function lose(tenant, entry)
  tenant.count, state.entries = tenant.count - 1, state.entries - 1
  charge(tenant, -entry.size)
  cover_reserve(tenant)
end

function remove(tenant, entry)
  if entry.index < 0 then
    remove_newcomer(tenant, entry)
  else
    remove_proven(tenant, entry)
  end
  lose(tenant, entry)
end

local victims = {} -- out of their rooms, but not yet unlinked

function note_victim(victim)
  lose(tenant_named(victim.owner), victim)
  victims[#victims + 1] = victim
end

function evict_newcomer(doorway)
  while doorway.size > 0 and take_step() do
    local entry = newcomer_in(doorway.first)
    local tenant = tenant_named(entry.owner)
    if not is_short(tenant) then
      remove_newcomer(tenant, entry)
      return entry
    end
    prove(tenant, entry)
  end
end

-- Take an entry out of its room, for one that is on its way to `doorway` or else to be proven.
function choose_victim(requester, doorway)
  if not state.auto then -- there are newcomers only just after automatic reserves were turned off
    return evict_newcomer(state[QUIET]) or evict_newcomer(state[LOUD]) or evict_proven(QUIET, requester)
  end
  local number = fullest(doorway and requester)
  while number and steps_left > 0 do
    local victim
    if number % 2 == 1 then
      victim = evict_newcomer(state[number])
    else
      local side = number - PROVEN
      victim = evict_proven(side, not doorway and requester and requester.side == side and requester)
    end
    if victim and requester then
      add_ghost(number, victim.id, state.entries)
    end
    if victim then
      return victim
    end
    number = fullest(nil, number)
  end
  return requester and steps_left > 0 and evict_own(requester) -- all else lies within named reserves
end

function largest_of(holders)
  local largest
  for _, tenant in ipairs(holders) do
    local larger = not largest or tenant.size > largest.size
      or (tenant.size == largest.size and tenant.name < largest.name)
    if larger and tenant.size > (tenant.fixed or 0) then
      largest = tenant
    end
  end
  return largest
end

-- Make room for an entry larger than all that is unreserved, from the largest of the next holders.
function take_from_moving_reserves(requester, ceiling)
  local own_surplus = requester and requester.size - protected_of(requester) or 0
  if state.used - state.protected == own_surplus then
    return note_victim(evict_own(requester)) -- its own moving reserve is from before the cache shrank
  end
  local batch, holders = members_of(ROSTER, BATCH, state.holder_cursor), {}
  state.holder_cursor = batch[BATCH]
  for _, member in ipairs(batch) do
    local _, name = number_and_item(member)
    if tenant_named(name) ~= requester then
      holders[#holders + 1] = tenant_named(name)
    end
  end
  -- At least one goes whatever the steps left, or the same batch could be read for ever.
  repeat
    local largest = largest_of(holders)
    if largest then
      note_victim(evict_own(largest))
    end
  until not largest or state.used <= ceiling or not take_step()
  steps_left = steps_left - #batch
end

-- Each of the next two returns whether it finished.
function trim_to_limit(tenant, limit)
  while tenant.size > limit and take_step() do
    if tenant.oldest then
      local victim = newcomer_in(tenant.oldest)
      remove_newcomer(tenant, victim)
      note_victim(victim)
    else
      if tenant.unmarked == 0 then
        -- A local phase of its own. Its priorities start level with those now being evicted.
        unmark(tenant, first_of(clocks_of(tenant.side)) or 0)
      end
      note_victim(evict_own(tenant))
    end
  end
  return tenant.size <= limit
end

function make_room(requester, doorway, ceiling)
  while state.used > ceiling and steps_left > 0 do
    local victim = choose_victim(requester, doorway)
    if victim then
      note_victim(victim)
    elseif steps_left >= 0 and not state.auto then
      take_from_moving_reserves(requester, ceiling)
    end
  end
  return state.used <= ceiling
end

function unlink_victims(requester)
  local emptied = {}
  for _, victim in ipairs(victims) do
    local owner = tenant_named(victim.owner)
    unlink(victim)
    count(owner, 'evictions', 1)
    if requester and owner ~= requester then
      count(owner, 'evicted_by_others', 1)
    end
    if owner ~= requester and owner.count == 0 and not emptied[owner] then
      emptied[owner] = true
      depart(owner)
    end
  end
  victims = {}
end
