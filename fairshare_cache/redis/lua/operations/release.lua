-- Give a lease up without storing, so that a waiter can take it at once.

local id, token = ARGV[4], ARGV[5]

return run(function()
  if (lease_on(id) or {}).holder == token then
    end_lease(id)
  end
  return {'done'}
end)
