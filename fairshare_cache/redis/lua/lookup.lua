-- Counting a hit or a miss. A miss that comes with a token also asks for the lease to load the key.
-- needs: records marking roster entries leases runs trust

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

local function miss(id, name, token, lease_seconds, takeover_after)
  if not token then
    count(find_tenant(name), 'misses', 1)
    return {'miss'}
  end
  local lease = lease_on(id)
  local epoch, holder = start_run(id, token, lease_seconds, takeover_after)
  if not epoch then
    return {'wait', holder, lease.epoch}
  elseif not (lease and lease.runs[token]) then -- a request that is sent again counts once
    count(find_tenant(name), 'misses', 1)
  end
  return {'lead', epoch}
end
