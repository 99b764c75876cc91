-- The tenants of a shard, as in _local/roster.py: their comings and goings, their counters.

local DEPARTED_KEPT = 1024

function count(tenant, counter, amount)
  tenant[counter] = (tenant[counter] or 0) + amount
  state[counter] = (state[counter] or 0) + amount
end

function divide_share()
  state.share = math.min(state.default_reserve, math.floor(state.unreserved / math.max(state.holders, 1)))
end

function unlist_departed(tenant)
  if tenant.departed then
    dequeue(DEPARTED, tenant.departed, tenant.name)
    tenant.departed, state.departed = nil, state.departed - 1
  end
end

function forget(tenant)
  unlist_departed(tenant)
  leave_marking(tenant)
  for _, names in ipairs({state.loud, state.candidates}) do
    if index_of(names, tenant.name) then
      table.remove(names, index_of(names, tenant.name))
    end
  end
  dequeue(ROSTER, tenant.serial, tenant.name)
  tenants[tenant.name] = false
end

-- Keep the history of a tenant that has no entries, until many more have left.
function list_departed(tenant)
  if tenant.named or tenant.departed then
    return
  end
  tenant.departed, state.departed = next_serial(), state.departed + 1
  enqueue(DEPARTED, tenant.departed, tenant.name)
  if state.departed > DEPARTED_KEPT then
    local _, oldest = first_of(DEPARTED)
    forget(tenant_named(oldest))
  end
end

function enrol(name)
  local tenant = {
    name = name, serial = next_serial(), count = 0, size = 0,
    side = QUIET, pages = 0, proven = 0, unmarked = 0, phase = 0, clock = 0, drawn_from = 0, stores_since_proof = 0,
    hits = 0, misses = 0,
  }
  tenants[name] = tenant
  enqueue(ROSTER, tenant.serial, name)
  return tenant
end

function find_tenant(name)
  if not known_tenant(name) then
    list_departed(enrol(name))
  end
  return tenants[name]
end

-- Note that a tenant with no entries is about to store one.
function arrive(tenant)
  unlist_departed(tenant)
  if not tenant.fixed then
    state.holders = state.holders + 1
    divide_share()
    state.share_fell = state.default_reserve > 0 or nil
  end
end

-- Note that a tenant has lost its last entry.
function depart(tenant)
  unwatch(tenant)
  if not tenant.fixed then
    state.holders = state.holders - 1
    divide_share()
  end
  list_departed(tenant)
end
