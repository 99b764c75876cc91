-- Give an entry a new lifetime, if it still has the value that the client saw.
-- needs: layout records index transaction entries receipts

local id, fingerprint, ttl, stamp = ARGV[4], ARGV[5], tonumber(ARGV[6]), ARGV[7]

local function touch()
  local entry = live_entry(id)
  if not entry or redis.sha1hex(value_of(entry)) ~= fingerprint then
    return {'changed'}
  elseif ttl and ttl <= 0 then
    expire(entry)
    return {'done'}
  end
  if entry.deadline then
    dequeue(DEADLINES, entry.deadline, id)
    state.mortal = state.mortal - 1
  end
  entry.deadline = ttl and now() + ttl
  if entry.deadline then
    enqueue(DEADLINES, entry.deadline, id)
    state.mortal = state.mortal + 1
  end
  return {'done'}
end

return run(function()
  return once(stamp, touch)
end)
