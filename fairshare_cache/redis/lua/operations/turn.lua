-- Tell a waiter whether the load that it waits for is over, or that it is to run the body too.
-- needs: transaction leases runs lookup

local id, name, token, lease_seconds, epoch, takeover_after = ARGV[4], ARGV[5], ARGV[6], ARGV[7], ARGV[8], ARGV[9]

return run(function()
  local lease = lease_on(id)
  if not (lease and lease.epoch == epoch and holder_of_lease(lease)) then
    return {'over'}
  end
  return miss(id, name, token, tonumber(lease_seconds), tonumber(takeover_after), ARGV[10])
end)
