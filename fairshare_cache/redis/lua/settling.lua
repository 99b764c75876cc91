-- Bringing a shard within new settings, as far as one script's steps allow.
-- Each function returns whether it finished.
-- needs: records index marking ledger entries eviction

local function refit_tenants()
  while state.refit_cursor do
    local member = members_of(ROSTER, '1', state.refit_cursor)[1]
    if member then
      local _, name = number_and_item(member)
      local tenant = tenant_named(name)
      cover_reserve(tenant)
      if not (take_step() and trim_to_limit(tenant, limit_of(tenant))) or is_short(tenant) then
        return false
      end
      unwatch(tenant)
      reconsider(tenant)
    end
    state.refit_cursor = member
  end
  return true
end

local function settle()
  local settled = expire_until() and refit_tenants() and make_room(nil, nil, state.capacity)
  unlink_victims(nil)
  state.unsettled = not settled or nil
  return settled
end
