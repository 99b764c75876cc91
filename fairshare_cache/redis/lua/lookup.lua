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

-- The miss of a load that has queued for a slot was counted before, and others may be waiting for it.
local function miss(id, name, token, lease_seconds, takeover_after, queued)
  if not token then
    count(find_tenant(name), 'misses', 1)
    return {'miss'}
  elseif queued == 'only looking' then -- another caller in that process is queued to load it
    return {'miss'}
  end
  local lease = lease_on(id)
  local epoch, holder = start_run(id, token, lease_seconds, takeover_after, queued)
  if not epoch then
    return {'wait', holder, lease.epoch}
  elseif not (queued or lease and lease.runs[token]) then -- a request that is sent again counts once
    count(find_tenant(name), 'misses', 1)
  end
  return {'lead', epoch}
end
