-- Say whose run is loading a key, and under which epoch. Waiters ask this until the answer changes.
-- needs: transaction leases runs

local id = ARGV[4]

return run(function()
  local lease = lease_on(id)
  local holder = lease and holder_of_lease(lease)
  return holder and {'holder', holder, lease.epoch} or {'holder', '', ''}
end)
