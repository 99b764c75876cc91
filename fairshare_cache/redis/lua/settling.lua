-- Bringing a shard within new settings, as far as one script's steps allow.
-- Each function returns whether it finished.
-- needs: records index marking grants entries eviction

local function refit_tenants()
  while state.refit_cursor do
    local member = members_of(ROSTER, '1', state.refit_cursor)[1]
    if member then
      local _, name = number_and_item(member)
      local tenant = tenant_named(name)
      if not (take_step() and trim_to_limit(tenant, limit_of(tenant))) then
        return false
      end
      if not state.auto then
        close_account(tenant)
      elseif tenant.account then
        take_oldest_of(tenant, tenant.account.amount - limit_of(tenant))
      end
      unwatch(tenant)
      reconsider(tenant)
    end
    state.refit_cursor = member
  end
  return true
end

local function refit_pool()
  while state.spare < 0 do
    if not take_step() then
      return false
    end
    local oldest = oldest_grant(state.window)
    if oldest.amount > -state.spare then
      take(oldest.holder, oldest.window, -state.spare)
    else
      end_grant(oldest)
    end
  end
  return true
end

local function settle()
  local settled = expire_until() and refit_tenants() and refit_pool() and make_room(nil, state.capacity)
  unlink_victims(nil)
  state.unsettled = not settled or nil
  return settled
end
