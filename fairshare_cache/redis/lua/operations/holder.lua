-- Say who has a live lease on a key. Waiters ask this until the answer changes.

local id = ARGV[4]

return run(function()
  local lease = lease_on(id)
  return {'holder', lease and now() < lease.deadline and lease.holder or ''}
end)
