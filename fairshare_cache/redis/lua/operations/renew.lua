-- Say that a run is still alive, and which tags its result will carry, so that invalidating one beats it.
-- needs: layout index transaction leases runs

local id, token, seconds, tags = ARGV[4], ARGV[5], tonumber(ARGV[6]), ARGV[7]

return run(function()
  local lease = lease_on(id)
  if not (lease and lease.runs[token]) then
    return {'beaten'}
  end
  if tags then
    -- Runs of one key may differ in their tags, so the lease has them all.
    for_tags(function(member)
      if redis.call('ZRANGE', INDEX, '[' .. member, '[' .. member, 'BYLEX')[1] == nil then
        list(member)
        lease.tags = (lease.tags or '') .. string.sub(member, 3, 2 + TAG_LENGTH)
      end
    end, tags, id .. LEASED)
  end
  set_run(id, lease, token, now() + seconds)
  return {'done'}
end)
