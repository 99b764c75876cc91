-- Storing values. If making room takes more than one script's steps, the client is told to call again.

-- An item is an id, a tenant, a value and these details: its size, its ttl, the calls that shared its load,
-- the attempt, the kind of load, and what its condition expects. Its tags follow.
local DETAILS_FORMAT = '>ddI4c1c1Bc0'
-- A long value is first 'offered', and sent only if it is then wanted. One that is 'too long' is never sent.
local FIRST_ATTEMPT, RESUMED = 'f', 'r' -- between those is the attempt that was wanted
local UNTIMED, REFRESH = '-', 'r' -- between those is the first load of a function that refreshes
local SETTLING_STEPS = 16 -- each store helps, in case the client that changed the settings has died

function refusal(tenant, size, value)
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

function charge_for(tenant, entry, doorway, sign)
  charge(tenant, sign * entry.size)
  if not doorway then
    charge_proven(tenant, sign * entry.size)
  end
end

function add(tenant, entry, doorway, born)
  tenant.count, state.entries = tenant.count + 1, state.entries + 1
  entries[entry.field] = entry
  if doorway then
    add_newcomer(doorway, tenant, entry, born)
    cover_reserve(tenant)
  else
    add_proven(tenant, entry)
  end
end

-- Return whether room was made and the entry added.
function admit(tenant, entry, value, old, is_resumed)
  -- While smaller settings are being reached, a store only has to make matters no worse.
  local ceiling, limit = math.max(state.capacity, state.used), math.max(limit_of(tenant), tenant.size)
  if tenant.count == 0 then
    arrive(tenant)
  end
  local old_doorway = old and doorway_of(old)
  local doorway
  if old then -- an overwrite is no new demand, and keeps the standing of the entry before it
    doorway = entry.size > 0 and old_doorway
    remove(tenant, old)
  elseif state.auto and not is_resumed then
    doorway = place(tenant, entry)
  else
    doorway = not (state.ghosts > 0 and take_ghost(entry.id)) and doorway_for(tenant, entry.size)
  end
  if tenant.proven < (tenant.fixed or 0) or tenant.size + entry.size > limit or not state.auto then
    doorway = false
  end

  -- Charged first, so that the requester's size counts the incoming entry in every test.
  charge_for(tenant, entry, doorway, 1)
  local admitted = trim_to_limit(tenant, limit) and make_room(tenant, doorway, ceiling)
  if admitted then
    if old then
      unlink(old)
    end
    add(tenant, entry, doorway, old and old.born or state.time)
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

-- The key must be 'absent', or 'leased' under an epoch, or 'unchanged' from a value with a fingerprint.
-- The reply to an item that is stored is the number of its function's entries.
function store_item(condition, id, name, value, details)
  local size, ttl, waiters, attempt, load, expected, tags_from = struct.unpack(DETAILS_FORMAT, details)
  if attempt == FIRST_ATTEMPT and waiters > 0 then
    count(find_tenant(name), 'hits', waiters) -- they shared the load, so the body did not run for them
  end
  if attempt == FIRST_ATTEMPT and load == REFRESH then
    count(find_tenant(name), 'refreshes', 1)
  end
  local lease = lease_on(id)
  if condition == 'leased' and not (lease and lease.epoch == expected) then
    return {'beaten'}
  elseif state.earliest_deadline and not expire_until(function()
    local tenant = known_tenant(name)
    return state.used + size <= state.capacity and (not tenant or tenant.size + size <= limit_of(tenant))
  end) then
    return {'again'}
  end

  local old = live_entry(id)
  if old and old.id ~= id then -- somebody has searched for two keys whose ids end alike
    old = drop(old)
  end
  if old and condition == 'absent' then
    return {'present', value_of(old)}
  elseif condition == 'unchanged' and not (old and redis.sha1hex(value_of(old)) == expected) then
    return {'changed'}
  end
  local tenant = find_tenant(name)
  local refused = ttl > 0 and refusal(tenant, size, value)
  if refused or ttl <= 0 then
    count(tenant, refused and 'refusals' or 'expirations', 1)
    if refused and condition ~= 'leased' then
      return refused
    elseif old then
      drop(old) -- if a refresh was refused, it has still shown that this is out of date
    end
  elseif value == 'offered' then
    return {'wanted'}
  else
    local entry = {
      field = ENTRY .. string.sub(id, ID_ENDING), id = id, id_start = string.sub(id, 1, ID_ENDING - 1), owner = name,
      size = size, deadline = ttl < math.huge and now() + ttl, stored_at = load ~= UNTIMED and now(),
      tags = tags_from <= #details and string.sub(details, tags_from), value = false,
    }
    if condition == 'unchanged' then
      entry.deadline, entry.tags, entry.stored_at, entry.paused_until =
        old.deadline, old.tags, old.stored_at, old.paused_until
    end
    if not admit(tenant, entry, value, old, attempt == RESUMED) then
      return {'again'}
    end
  end
  end_lease(id, lease)
  note_change_of(id)
  return refused or entries_of_function(function_of(id))
end

function script.store()
  local stamp, condition = ARGV[3], ARGV[4]
  if #ARGV == 8 and stamp == '' and #HEADER == HEADER_LENGTH then
    local finished, reply = pcall(store_quickly, unpack(ARGV, 4))
    if finished and reply then
      return reply
    end
    written, ghost_records = {}, {}
  end
  local wanted = wanted_by_items(5, 4)
  wanted[#wanted + 1] = FUNCTION .. function_of(ARGV[5])
  for index = 5, #ARGV, 4 do
    wanted[#wanted + 1] = GHOST .. string.sub(ARGV[index], -HASH_LENGTH)
  end
  return run_once(stamp, function()
    if state.unsettled then
      local steps = steps_left
      steps_left = SETTLING_STEPS
      settle()
      steps_left = steps - SETTLING_STEPS
    end
    for side = QUIET, LOUD, 2 do
      if state[side + PROVEN].last_spent then
        continue_phase_end(side, nil)
      end
    end
    sweep_leases()
    local replies = for_items(5, 4, function(...)
      return store_item(condition, ...)
    end)
    return replies, type(replies[2]) == 'table' and replies[2][1] == 'present' and {'each', {'again'}}
  end, wanted)
end
