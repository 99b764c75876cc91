-- Remove a value that a client could not accept, unless it has been replaced since.
-- needs: transaction roster entries

local id, name, fingerprint, was_counted = ARGV[4], ARGV[5], ARGV[6], ARGV[7] == 'counted'
local is_miss = ARGV[8] == 'miss'

return run(function()
  local entry = live_entry(id)
  if entry and redis.sha1hex(value_of(entry)) == fingerprint then
    drop(entry)
  end
  local tenant = find_tenant(name)
  if was_counted and tenant.hits > 0 then
    count(tenant, 'hits', -1)
  end
  if is_miss then
    count(tenant, 'misses', 1)
  end
  return {'done'}
end)
