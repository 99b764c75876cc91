-- Statistics of the shard, a decorated function, one tenant, or the next batch of tenants.
-- needs: records index named marking ledger entries

-- In the order of the fields of `Stats`, with -1 for no limit.
local function row(counters, population, size, reserve, limit)
  return {
    counters.hits, counters.misses or 0, counters.evictions or 0, counters.evicted_by_others or 0,
    counters.expirations or 0, counters.refusals or 0, population, size, reserve,
    limit < math.huge and limit or -1, counters.refreshes or 0, counters.refresh_failures or 0,
  }
end

local function row_of(tenant)
  local reserve = state.auto and not tenant.fixed and tenant.proven or math.min(reserve_of(tenant), limit_of(tenant))
  return row(tenant, tenant.count, tenant.size, reserve, limit_of(tenant))
end

-- Unlike `tenant_named`, this does not have the record written back.
local function look_at(name)
  return tenants[name] or decode_tenant(name)
end

local function total_reserve()
  local total = state.reserved + state.holders * state.share
  if state.auto then
    total = total + rooms()[QUIET + PROVEN].size + rooms()[LOUD + PROVEN].size
  end
  for _, name in ipairs((state.auto or state.share > 0) and named_tenants() or {}) do
    local tenant = look_at(name) or damaged('a tenant is missing')
    if tenant.fixed and state.auto then
      total = total - surplus_of(tenant)
    elseif not tenant.fixed and tenant.count > 0 then
      total = total - math.max(state.share - tenant.limit, 0)
    end
  end
  return total
end

local function report(subject, argument)
  if subject == 'shard' then
    return {'row', row(state, state.entries, state.used, total_reserve(), state.capacity)}
  elseif subject == 'function' then
    return {'count', entries_of_function(argument)}
  elseif subject == 'tenant' then
    return {'row', row_of(look_at(argument) or {count = 0, size = 0, proven = 0, hits = 0})}
  end
  local batch, rows = members_of(ROSTER, BATCH, argument ~= '' and argument or nil), {}
  for index, member in ipairs(batch) do
    local _, name = number_and_item(member)
    rows[index] = {name, row_of(look_at(name) or damaged('a tenant is missing'))}
  end
  return {'page', batch[BATCH] or '', rows, state.default_limit < math.huge and state.default_limit or -1}
end
