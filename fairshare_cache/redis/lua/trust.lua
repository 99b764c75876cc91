-- Who earns an automatic reserve, as in _auto.py: re-using entries earns trust, and trusted stores
-- and hits are granted room. Time is counted in hits other than an entry's first.
-- needs: layout records index grants

local STORES_PER_REUSE = 32
local IDLE_HITS_PER_ENTRY = 6 -- a tenant with no hit in this many loses its reserve
local FEWEST_ENTRIES = 16 -- keeps time from racing in a nearly empty cache

local function grant_to_entry(tenant, entry)
  grant(tenant, entry.size)
  entry.account, entry.window = tenant.account.id, state.window
end

local function schedule_idle_check(tenant)
  local due = state.clock + IDLE_HITS_PER_ENTRY * (state.population or FEWEST_ENTRIES)
  tenant.account.hits = tenant.hits
  enqueue(IDLE_CHECKS, next_serial(), cmsgpack.pack(due, tenant.account.id, tenant.name))
  state.idle_checks, state.idle_check_due = state.idle_checks + 1, state.idle_check_due or due
end

local function check_idle()
  for _ = 1, 64 do
    local serial, item = first_of(IDLE_CHECKS)
    if not serial then
      state.idle_check_due = nil
      return
    end
    local due, account_id, name = cmsgpack.unpack(item)
    state.idle_check_due = due
    if due > state.clock then
      return
    end
    dequeue(IDLE_CHECKS, serial, item)
    state.idle_checks = state.idle_checks - 1
    local tenant = holder_of(name, account_id)
    if tenant and tenant.hits == tenant.account.hits then
      close_account(tenant)
    elseif tenant then
      schedule_idle_check(tenant)
    end
  end
end

-- Drop closed accounts from the next batch of a queue. Return where to go on, and how many went.
local function purge(section, cursor)
  local batch, dropped = cursor and members_of(section, BATCH, cursor) or {}, 0
  for _, member in ipairs(batch) do
    local serial, item = number_and_item(member)
    local _, account_id, name = cmsgpack.unpack(item)
    if not holder_of(name, account_id) then
      dequeue(section, serial, item)
      dropped = dropped + 1
    end
  end
  return batch[BATCH], dropped
end

-- Closed accounts leave the queues as time passes, and without hits it does not.
local function purge_queues()
  if not (state.checks_cursor or state.grants_cursor) and state.idle_checks > 2 * state.accounts + 16 then
    state.checks_cursor, state.grants_cursor = IDLE_CHECKS .. ':', GRANTS .. ':'
  end
  local dropped
  state.checks_cursor, dropped = purge(IDLE_CHECKS, state.checks_cursor)
  state.grants_cursor = purge(GRANTS, state.grants_cursor)
  if dropped > 0 then
    state.idle_checks, state.idle_check_due = state.idle_checks - dropped, 0 -- the first may have changed
  end
end

local function open_account(tenant, trust)
  purge_queues()
  tenant.account = {
    id = next_serial(), amount = 0, trust = trust, grants = {},
    active = -1, recent_hits = 0, recent_stores = 0, reviewed = tenant.hits, silent = 0,
  }
  enqueue(ACCOUNTS, tenant.account.id, tenant.name)
  state.accounts = state.accounts + 1
  schedule_idle_check(tenant)
end

-- All that a trusted tenant can take when it turns to scanning.
local function most_trust()
  return math.max(math.floor(state.pool / 10), 1)
end

local function earn_trust(tenant, size)
  local account, earned = tenant.account, STORES_PER_REUSE * size
  local hits = account.recent_hits + STORES_PER_REUSE
  if account.recent_stores > hits then -- a tenant that mostly misses earns less
    earned = math.floor(earned * hits / account.recent_stores)
  end
  if -earned <= account.trust and account.trust < 0 then
    -- It has just paid off its debt, so cover the entries that it stored meanwhile.
    grant(tenant, -account.trust)
  end
  account.trust = math.min(account.trust + earned, math.max(most_trust(), size))
end

-- Move an entry's room into the current window, or grant it anew if it has none.
local function renew(tenant, entry)
  local granted = entry.account == tenant.account.id and tenant.account.grants[entry.window]
  if granted and granted >= entry.size then
    move_to_current_window(tenant, entry.window, entry.size)
    entry.window = state.window
    return
  end
  if granted then
    take(tenant, entry.window, entry.size)
  end
  grant_to_entry(tenant, entry)
end

-- Note a hit and the `hits` of its tenant since the last. Return whether the entry may be stamped.
local function note_hit(tenant, entry, hits)
  if entry.stamp == NEVER_HIT then
    -- Reading a key twice shows nothing: an export that writes and then reads does that too.
    entry.stamp = HIT_ONCE
    state.clock = state.clock + hits - 1
    return false
  end
  state.clock = state.clock + hits
  local population = math.max(state.entries, FEWEST_ENTRIES)
  state.population = population -- it sets the pace of time
  local elapsed = state.clock - state.window_began
  if 2 * elapsed >= population and (16 * state.stores >= population or elapsed >= 1024 * population) then
    state.window, state.window_began, state.stores = state.window + 1, state.clock, 0
    revoke_old_stamps(tenant)
  end
  if state.idle_check_due and state.idle_check_due <= state.clock then
    check_idle()
  end

  if tenant.fixed then
    return true
  end
  if not tenant.account then
    local stored = tenant.size + (tenant.evictions or 0) * entry.size
    open_account(tenant, -math.min(stored, STORES_PER_REUSE * entry.size))
  end
  local account = tenant.account
  if account.active ~= state.window then
    account.active, tenant.stamp_window = state.window, state.window
    account.recent_hits = math.floor(account.recent_hits / 2)
    account.recent_stores = math.floor(account.recent_stores / 2)
  end
  account.recent_hits = account.recent_hits + hits
  if entry.account ~= account.id or entry.window ~= state.window then
    renew(tenant, entry)
  elseif entry.stamp ~= HIT_ONCE then
    return true -- an entry earns once in a window
  end
  if account.trust < most_trust() then
    earn_trust(tenant, entry.size)
  end
  return true
end
