-- Counting a hit or a miss. A miss that comes with a token also asks for the lease to load the key.
-- needs: layout records marking ledger roster entries leases runs

local function hit(entry)
  local tenant = tenant_named(entry.owner)
  count(tenant, 'hits', 1)
  if entry.index >= 0 then
    mark(tenant, entry)
  else
    local all = rooms()
    all.time = all.time + 1
    if BURSTS_PER_CACHE * (all.time - entry.born) >= state.entries then -- not part of the burst that stored it
      prove(tenant, entry)
      tenant.barren = 0
    end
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
