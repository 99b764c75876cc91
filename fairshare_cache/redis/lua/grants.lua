-- The pool of automatic reserves, as in _auto.py. A tenant's account maps each window to the room
-- granted in it. GRANTS lists all grants, oldest first, and outlives the accounts that close.
-- needs: records index marking

local STALE_WINDOWS = 2 -- a grant this old gives way to anybody
local LAPSE_WINDOWS = 24 -- a grant this old ends

local function holder_of(name, account_id)
  local tenant = known_tenant(name)
  return tenant and tenant.account and tenant.account.id == account_id and tenant
end

local function adjust(account, window, amount)
  account.grants[window] = account.grants[window] + amount
  account.amount = account.amount + amount
  state.spare = state.spare - amount
  if account.id == state.largest_account then
    state.largest_amount = account.amount
  end
end

-- Return up to `amount` of a grant to the pool.
local function take(tenant, window, amount)
  local account = tenant.account
  amount = math.min(amount, account.grants[window] or 0)
  if amount > 0 then
    adjust(account, window, -amount)
    if tenant.size > account.amount then
      reconsider(tenant)
    end
  end
  return amount
end

local function take_oldest_of(tenant, amount)
  if amount <= 0 then
    return
  end
  local windows = {}
  for window in pairs(tenant.account.grants) do
    windows[#windows + 1] = window
  end
  table.sort(windows)
  for _, window in ipairs(windows) do
    amount = amount - take(tenant, window, amount)
  end
end

-- The oldest grant of all, if it dates from `window` or before.
local function oldest_grant(window)
  if (state.oldest_window or 0) > window then
    return nil
  end
  local serial, item = first_of(GRANTS)
  if serial then
    local account_id, name
    state.oldest_window, account_id, name = cmsgpack.unpack(item)
    if state.oldest_window <= window then
      local holder = holder_of(name, account_id)
      local amount = holder and holder.account.grants[state.oldest_window] or 0
      return {serial = serial, item = item, window = state.oldest_window, holder = holder, amount = amount}
    end
  end
end

local function end_grant(grant)
  if grant.holder then
    take(grant.holder, grant.window, math.huge)
    grant.holder.account.grants[grant.window] = nil
  end
  dequeue(GRANTS, grant.serial, grant.item)
end

-- See that the tenant has a grant in the current window, if only an empty one.
local function open_grant(tenant)
  local account = tenant.account
  if not account.grants[state.window] then
    account.grants[state.window] = 0
    enqueue(GRANTS, next_serial(), cmsgpack.pack(state.window, account.id, tenant.name))
    -- Two old grants end for each new one, so that no window's end has to visit them all.
    for _ = 1, 2 do
      local lapsed = oldest_grant(state.window - LAPSE_WINDOWS)
      if lapsed then
        end_grant(lapsed)
      end
    end
  end
end

local function move_to_current_window(tenant, window, amount)
  local grants = tenant.account.grants
  grants[window] = grants[window] - amount
  open_grant(tenant)
  grants[state.window] = grants[state.window] + amount
end

-- Free `size` of the pool: from stale grants, or else from the largest holder, or else the tenant's own.
local function reclaim(tenant, size)
  local stale = state.window - STALE_WINDOWS
  for _ = 1, BATCH do
    local oldest = state.spare < size and oldest_grant(stale)
    if not oldest then
      break
    end
    local account = oldest.holder and oldest.holder.account
    if oldest.amount == 0 then
      end_grant(oldest)
    elseif account.active > stale and 2 * account.amount * state.accounts <= state.pool then
      -- Another tenant's hits make time fly. A slow one still keeps half an equal share.
      move_to_current_window(oldest.holder, oldest.window, oldest.amount)
    else
      local extra = math.floor(state.pool / 64) -- for the next few
      take(oldest.holder, oldest.window, size - state.spare + extra)
    end
  end
  local lead = state.largest_amount - tenant.account.amount
  if state.spare < size and lead > 0 then
    take_oldest_of(tenant_named(state.largest_tenant), math.min(size - state.spare, lead))
  end
  take_oldest_of(tenant, size - state.spare)
end

local function grant(tenant, size)
  local account = tenant.account
  size = math.min(size, limit_of(tenant))
  open_grant(tenant)
  take_oldest_of(tenant, account.amount + size - limit_of(tenant))
  if state.spare < size then
    reclaim(tenant, size)
    size = math.min(size, state.spare)
  end
  if size > 0 then
    adjust(account, state.window, size)
    if account.amount > state.largest_amount then
      state.largest_tenant, state.largest_account = tenant.name, account.id
      state.largest_amount = account.amount
    end
  end
end

local function close_account(tenant)
  if tenant.account then
    take_oldest_of(tenant, tenant.account.amount)
    dequeue(ACCOUNTS, tenant.account.id, tenant.name)
    tenant.account = nil
    state.accounts = state.accounts - 1
    revoke_stamps(tenant)
  end
end
