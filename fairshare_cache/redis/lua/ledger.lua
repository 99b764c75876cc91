-- What each tenant holds, in either kind of room, as in _policy/policy.py.
-- needs: records marking doorway

local function limit_of(tenant)
  return tenant.limit or state.default_limit
end

local function protected_of(tenant)
  return math.min(tenant.size, tenant.fixed or 0)
end

local function charge(tenant, size)
  if tenant.fixed then
    state.protected = state.protected + math.min(tenant.size + size, tenant.fixed) - protected_of(tenant)
  end
  tenant.size, state.used = tenant.size + size, state.used + size
end

local function prove(tenant, entry)
  remove_newcomer(tenant, entry)
  charge_proven(tenant, entry.size)
  add_proven(tenant, entry)
end

local function is_short(tenant)
  return tenant.oldest and (tenant.proven < (tenant.fixed or 0) or not state.auto)
end

-- A tenant has newcomers only while its proven entries cover its reserve. If the steps run out
-- first, the rest are proven when they reach the end of their doorway.
local function cover_reserve(tenant)
  while is_short(tenant) and take_step() do
    prove(tenant, newcomer_in(tenant.oldest))
  end
end

-- Account for an entry that has left its room.
local function lose(tenant, entry)
  tenant.count, state.entries = tenant.count - 1, state.entries - 1
  charge(tenant, -entry.size)
  cover_reserve(tenant)
end

local function remove(tenant, entry)
  if entry.index < 0 then
    remove_newcomer(tenant, entry)
  else
    remove_proven(tenant, entry)
  end
  lose(tenant, entry)
end
