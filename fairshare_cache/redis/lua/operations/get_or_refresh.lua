-- `get`, for a function with `refresh_after`. The first to find an older entry also gets the lease on it.
-- needs: layout

local refresh_after = tonumber(ARGV[9])

local function is_due(extras)
  extras = type(extras) == 'table' and extras or {} -- an entry of unknown age is old
  return now() >= math.max((extras.stored_at or -math.huge) + refresh_after, extras.paused_until or 0)
end

do
  local finished, value = pcall(function() -- if it fails, the long way finds out why
    local record = redis.call('HGET', DATA, ENTRY .. ARGV[4])
    if not record or is_due((select(-1, cmsgpack.unpack(record)))) then
      return nil
    end
    -- needs: quick_hit
  end)
  if finished and value then
    return value
  end
end
-- needs: transaction entries runs lookup

local id, name, token, lease_seconds, takeover_after = ARGV[4], ARGV[5], ARGV[6], ARGV[7], ARGV[8]

return run(function()
  local entry = live_entry(id)
  if not entry then
    return miss(id, name, token, tonumber(lease_seconds))
  end
  local epoch = is_due(entry.extras) and start_run(id, token, tonumber(lease_seconds), tonumber(takeover_after))
  if epoch then
    return {'refresh', epoch, hit(entry), tostring((entry.deadline or math.huge) - now())}
  end
  return hit(entry)
end)
