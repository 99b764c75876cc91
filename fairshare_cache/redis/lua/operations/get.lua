-- Look a key up. A decorated function gives a token, with which a miss also asks for the lease.
-- needs: layout quick_hit
-- needs: transaction entries lookup

local id, name, token, lease_seconds, queued = ARGV[4], ARGV[5], ARGV[6], ARGV[7], ARGV[8]

return run(function()
  local entry = live_entry(id)
  return entry and hit(entry) or miss(id, name, token, tonumber(lease_seconds), nil, queued)
end)
