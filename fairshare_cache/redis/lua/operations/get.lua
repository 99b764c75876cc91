-- Look a key up, counting the hit or the miss. With a token, a miss also asks for the lease to load it.

local id, name, token, lease_seconds = ARGV[4], ARGV[5], ARGV[6], tonumber(ARGV[7])

local function hit(entry)
  local tenant = tenant_named(entry.owner)
  local hits = tenant.unreported + 1
  tenant.unreported = 0
  count(tenant, 'hits', 1)
  mark(tenant, entry)
  if not state.auto or note_hit(tenant, entry, hits) then
    entry.stamp = tenant.stamp
  end
  return value_of(entry)
end

return run(function()
  local entry = live_entry(id)
  if entry then
    return hit(entry)
  end
  -- The holder is the caller itself if its client has sent the same request again.
  local lease = token and lease_on(id)
  if lease and lease.holder ~= token and now() < lease.deadline then
    return {'wait', lease.holder}
  end
  count(find_tenant(name), 'misses', 1)
  if not token then
    return {'miss'}
  end
  local epoch = lease and lease.epoch or token
  start_lease(id, epoch, token, lease_seconds)
  return {'lead', epoch}
end)
