-- Adding and dropping an entry's records, and lifetimes.

local EXPIRY_BATCH = 32
local expiries_left = EXPIRY_BATCH -- a script drops this many expired entries, and more only if it needs to

function function_of(id)
  return string.sub(id, 5, 12)
end

function entries_of_function(digest)
  return digest ~= NO_FUNCTION and tonumber(read(FUNCTION .. digest)) or 0
end

function count_entry(digest, change)
  if digest ~= NO_FUNCTION then
    local total = entries_of_function(digest) + change
    written[FUNCTION .. digest] = total > 0 and string.format('%d', total)
  end
end

-- A value that is missing reads as an empty one, which no client accepts.
function value_of(entry)
  return entry.value or read(VALUE .. entry.id) or ''
end

function list_deadline(entry)
  if entry.deadline then
    enqueue(DEADLINES, entry.deadline, entry.id)
    state.earliest_deadline = math.min(state.earliest_deadline or math.huge, entry.deadline)
  end
end

function unlist_deadline(entry)
  if entry.deadline and not dequeue(DEADLINES, entry.deadline, entry.id) then
    damaged('a deadline is missing')
  end
end

function link(entry, value)
  entries[entry.field], unsaved[entry], touched[entry.id] = entry, true, true
  if #value > LONGEST_INLINE_VALUE then
    written[VALUE .. entry.id] = value
  else
    entry.value = value
  end
  if entry.tags then
    for_tags(list, entry.tags, entry.id)
  end
  list_deadline(entry)
  count_entry(function_of(entry.id), 1)
end

function unlink(entry)
  entries[entry.field], unsaved[entry], touched[entry.id] = false, true, true
  if not entry.value then
    written[VALUE .. entry.id] = false
  end
  if entry.tags then
    for_tags(unlist, entry.tags, entry.id)
  end
  unlist_deadline(entry)
  count_entry(function_of(entry.id), -1)
end

function drop(entry)
  local tenant = tenant_named(entry.owner)
  remove(tenant, entry)
  unlink(entry)
  if tenant.count == 0 then
    depart(tenant)
  end
end

function expire(entry)
  count(tenant_named(entry.owner), 'expirations', 1)
  drop(entry)
end

function has_expired(entry)
  return entry.deadline and entry.deadline <= now()
end

-- No deadline is before `earliest_deadline`, so the index is read only once that has come.
function next_expired()
  if state.earliest_deadline and state.earliest_deadline <= now() then
    local deadline, id = first_of(DEADLINES)
    state.earliest_deadline = deadline
    return deadline and deadline <= now() and (stored_entry(id) or damaged('an entry is missing'))
  end
end

-- Return whether no expired entry is left. Past the script's batch, `enough` may say that the rest can wait.
function expire_until(enough)
  for entry in next_expired do
    if not entry or (expiries_left <= 0 and enough and enough()) then
      break
    elseif expiries_left > 0 then
      expiries_left = expiries_left - 1
    elseif not take_step() then
      return false
    end
    expire(entry)
  end
  return true
end

function live_entry(id)
  local entry = stored_entry(id)
  if entry and has_expired(entry) then
    expire_until(function() return true end)
    if stored_entry(id) then
      expire(entry)
    end
    return false
  end
  return entry
end

-- Give an entry a new lifetime, if it still has the value that the client saw.
function script.touch()
  local stamp, id, fingerprint, ttl = ARGV[3], ARGV[4], ARGV[5], tonumber(ARGV[6])
  return run_once(stamp, function()
    local entry = live_entry(id)
    if not entry or redis.sha1hex(value_of(entry)) ~= fingerprint then
      return {'changed'}
    elseif ttl <= 0 then
      expire(entry)
    else
      unlist_deadline(entry)
      entry.deadline, unsaved[entry] = ttl < math.huge and now() + ttl, true
      list_deadline(entry)
    end
    note_change_of(id)
    return {'done'}
  end)
end

-- Drop the next expired entries, and return them as ids and values.
function script.expire()
  return run_once(ARGV[3], function()
    local dropped = {}
    for _ = 1, EXPIRY_BATCH do
      local entry = next_expired()
      if not entry then
        return {'page', '', dropped}, #dropped > 0 and {'lost'}
      end
      dropped[#dropped + 1] = {entry.id, value_of(entry)}
      expire(entry)
    end
    return {'page', 'more', dropped}, {'lost'}
  end)
end

-- Drop the next expired entries, and say how many went. Unlike a store, this runs on a full server.
function script.sweep()
  return run(function()
    local before = state.entries
    expire_until()
    return {'count', before - state.entries}
  end)
end
