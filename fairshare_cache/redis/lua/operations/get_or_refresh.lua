-- `get`, for a function with `refresh_after`. The first to find an older entry also gets the lease on it.
-- needs: layout

local refresh_after, queueing = tonumber(ARGV[9]), ARGV[10]
local is_resumed = queueing == 'refresh queued' -- it was counted and put off as it queued for a slot

local function is_due(extras)
  extras = type(extras) == 'table' and extras or {} -- an entry of unknown age is old
  return now() >= math.max((extras.stored_at or -math.huge) + refresh_after, not is_resumed and extras.paused_until or 0)
end

local is_readable, is_old = pcall(function()
  return is_due((select(-1, cmsgpack.unpack(redis.call('HGET', DATA, ENTRY .. ARGV[4])))))
end)
if is_readable and not (is_old or is_resumed) then
  -- needs: quick_hit
end
-- needs: transaction entries runs lookup

local id, name, token, lease_seconds, takeover_after = ARGV[4], ARGV[5], ARGV[6], ARGV[7], ARGV[8]

return run(function()
  local entry = live_entry(id)
  if not entry then
    return miss(id, name, token, tonumber(lease_seconds), nil, queueing)
  end
  local value = (is_resumed and value_of or hit)(entry)
  local epoch = is_due(entry.extras) and start_run(id, token, tonumber(lease_seconds), tonumber(takeover_after))
  if epoch then
    return {'refresh', epoch, value, tostring((entry.deadline or math.huge) - now())}
  end
  return value
end)
