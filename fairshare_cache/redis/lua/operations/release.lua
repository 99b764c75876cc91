-- End a run without storing, so that a waiter can start one at once. Say whether another is alive.
-- needs: transaction leases runs

local id, token = ARGV[4], ARGV[5]

return run(function()
  local lease = lease_on(id)
  if lease and lease.runs[token] then
    set_run(id, lease, token, nil)
  end
  return {lease and holder_of_lease(lease) and 'others' or 'alone'}
end)
