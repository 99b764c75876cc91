-- Store a value. If making room takes more than one script's steps, the client is told to call again.
-- needs: layout records transaction marking doorway ledger roster entries leases ghosts rooms phases eviction settling
-- needs: receipts

local id, name, value, size, ttl = ARGV[4], ARGV[5], ARGV[6], tonumber(ARGV[7]), tonumber(ARGV[8])
-- A long value is first 'offered', and sent only if it is then wanted. One that is 'too long' is never sent.
local is_counted, resumed = ARGV[9] ~= 'first', ARGV[9] == 'resumed' -- between those is 'wanted'
-- The key must be 'absent', or 'leased' under an epoch, or 'unchanged' from a value with a fingerprint.
local condition, expected, waiters = ARGV[10], ARGV[11], tonumber(ARGV[12])
local tags, refreshing = ARGV[13], ARGV[14] ~= '' and ARGV[14] or nil -- the latter: 'first load' or 'refresh'
local stamp = ARGV[15]

local SETTLING_STEPS = 16 -- each store helps, in case the client that changed the settings has died

local function refusal(tenant)
  local room = state.capacity - state.protected + protected_of(tenant)
  if size > state.capacity then
    return {'refused', 'maxsize', state.capacity}
  elseif size > limit_of(tenant) then
    return {'refused', 'limit', limit_of(tenant)}
  elseif size > room then
    return {'refused', 'reserves', room}
  elseif value == 'too long' then
    return {'refused', 'length', 0}
  end
end

local function fits()
  local tenant = known_tenant(name)
  return state.used + size <= state.capacity and (not tenant or tenant.size + size <= limit_of(tenant))
end

local function charge_for(tenant, entry, doorway, sign)
  charge(tenant, sign * entry.size)
  if not doorway then
    charge_proven(tenant, sign * entry.size)
  end
end

local function add(tenant, entry, doorway, born)
  tenant.count, state.entries = tenant.count + 1, state.entries + 1
  if doorway then
    add_newcomer(doorway, tenant, entry, born)
    cover_reserve(tenant)
  else
    add_proven(tenant, entry)
  end
end

-- Return whether room was made and the entry added.
local function admit(tenant, old)
  -- While smaller settings are being reached, a store only has to make matters no worse.
  local ceiling, limit = math.max(state.capacity, state.used), math.max(limit_of(tenant), tenant.size)
  local entry = {id = id, owner = name, size = size, deadline = ttl and now() + ttl}
  if condition == 'unchanged' then
    entry.deadline, entry.extras = old.deadline, old.extras
  elseif refreshing or (tags and tags ~= '') then
    entry.extras = {tags = tags ~= '' and tags or nil, stored_at = refreshing and now()}
  end
  if tenant.count == 0 then
    arrive(tenant)
  end
  local old_doorway = old and doorway_of(old)
  local doorway
  if old then -- an overwrite is no new demand, and keeps the standing of the entry before it
    doorway = size > 0 and old_doorway
    remove(tenant, old)
  elseif state.auto and not resumed then
    doorway = place(tenant, entry)
  else
    doorway = not (rooms().ghosts > 0 and take_ghost(id)) and doorway_for(tenant, size)
  end
  if tenant.proven < (tenant.fixed or 0) or tenant.size + size > limit or not state.auto then
    doorway = false
  end

  -- Charged first, so that the requester's size counts the incoming entry in every test.
  charge_for(tenant, entry, doorway, 1)
  local admitted = trim_to_limit(tenant, limit) and make_room(tenant, doorway, ceiling)
  if admitted then
    if old then
      unlink(old)
    end
    add(tenant, entry, doorway, old and old.born or rooms().time)
    link(entry, value)
  else
    charge_for(tenant, entry, doorway, -1)
    if old then -- it stays until the new one fits
      old_doorway = state.auto and old_doorway
      charge_for(tenant, old, old_doorway, 1)
      add(tenant, old, old_doorway, old.born)
    end
    reconsider(tenant)
  end
  unlink_victims(tenant)
  if tenant.count == 0 then
    depart(tenant)
  end
  return admitted
end

local function store()
  if not (expire_some() or expire_until(fits)) then
    return {'again'}
  end
  local old = live_entry(id)
  if old and condition == 'absent' then
    return {'present', value_of(old)}
  elseif condition == 'unchanged' and not (old and redis.sha1hex(value_of(old)) == expected) then
    return {'changed'}
  end
  local tenant = find_tenant(name)
  if ttl and ttl <= 0 then
    count(tenant, 'expirations', 1)
    if old then
      drop(old)
    end
    return {'stored'}
  end
  local refused = refusal(tenant)
  if refused then
    count(tenant, 'refusals', 1)
    if old and condition == 'leased' then
      drop(old) -- a refresh has shown that it is out of date
    end
    return refused
  elseif value == 'offered' then
    return {'wanted'}
  end
  return {admit(tenant, old) and 'stored' or 'again'}
end

local function answer()
  if waiters and waiters > 0 and not is_counted then
    count(find_tenant(name), 'hits', waiters) -- they shared the load, so the body did not run for them
  end
  if refreshing == 'refresh' and not is_counted then
    count(find_tenant(name), 'refreshes', 1)
  end
  if condition == 'leased' and (lease_on(id) or {}).epoch ~= expected then
    return {'beaten'}
  end
  if state.unsettled then
    local steps = steps_left
    steps_left = SETTLING_STEPS
    settle()
    steps_left = steps - SETTLING_STEPS
  end
  for side = QUIET, LOUD, 2 do
    if rooms()[side + PROVEN].last_spent then
      continue_phase_end(side, nil)
    end
  end

  local reply = store()
  if reply[1] == 'stored' or (reply[1] == 'refused' and condition == 'leased') then
    end_lease(id)
  end
  if reply[1] == 'stored' and condition == 'leased' then
    reply[2] = entries_of_function(function_of(id))
  end
  return reply, reply[1] == 'present' and {'again'}
end

return run(function()
  return once(stamp, answer)
end)
