-- Taking reserves from silent tenants that cost the others their hits, as in _lost_hits.py and _auto.py.
-- needs: layout records index grants

local SAMPLES_PER_TURNOVER = 64

-- Return the position at which a key was sampled, if it was.
local function take_sample(key)
  local record = read(SAMPLE .. key)
  if record then
    local serial, sampled_at = cmsgpack.unpack(record)
    dequeue(SAMPLES, serial, key)
    write(SAMPLE .. key, false)
    state.sampling.held = state.sampling.held - 1
    return sampled_at
  end
end

local function add_sample(key, sampled_at)
  local serial = next_serial()
  enqueue(SAMPLES, serial, key)
  write(SAMPLE .. key, cmsgpack.pack(serial, sampled_at))
  state.sampling.held = state.sampling.held + 1
  if state.sampling.held > 2 * SAMPLES_PER_TURNOVER then
    local _, oldest = first_of(SAMPLES)
    take_sample(oldest)
  end
end

-- A sampled key that is stored again within one capacity would have hit in an LRU.
-- At the end of each period, a quarter of that, return how many hits were lost in it.
local function estimate_lost_hits(key, size)
  state.sampling = state.sampling
    or {position = 0, due = 0, began = 0, held = 0, stores = 0, sampled = 0, returned = 0}
  local period = state.sampling
  period.stores, period.position = period.stores + 1, period.position + size
  local sampled_at = take_sample(key)
  if sampled_at and period.position - sampled_at <= state.capacity then
    period.returned = period.returned + 1
  end
  if period.position < period.due then
    return nil
  end
  period.due = period.position + math.floor(state.capacity / SAMPLES_PER_TURNOVER)
  period.sampled = period.sampled + 1
  add_sample(key, period.position)
  if 4 * (period.position - period.began) < state.capacity then
    return nil
  end
  local lost = period.returned * period.stores / period.sampled
  period.began, period.stores, period.sampled, period.returned = period.position, 0, 0, 0
  return lost
end

-- With no hits no time passes, so tenants that left could starve their successors for ever.
-- If far more hits are lost than made while the silent hold most of the pool, they give it up.
local function start_review(lost)
  local made = state.clock - (state.clock_at_review or 0)
  state.clock_at_review = state.clock
  state.review = {starving = lost > 4 * made, held_by_silent = 0}
end

-- Visit the next batch of accounts, and return whether it was the last.
local function visit_accounts(visit)
  local batch = members_of(ACCOUNTS, BATCH, state.review.cursor)
  for _, member in ipairs(batch) do
    local _, name = number_and_item(member)
    visit(tenant_named(name))
  end
  state.review.cursor = batch[BATCH]
  return not state.review.cursor
end

local function note_silence(tenant)
  local account = tenant.account
  account.silent = tenant.hits == account.reviewed and account.silent + 1 or 0
  account.reviewed = tenant.hits
  if account.silent >= 2 then
    state.review.held_by_silent = state.review.held_by_silent + account.amount
  end
end

local function close_if_silent(tenant)
  if tenant.account.silent >= 2 and tenant.hits == tenant.account.reviewed then
    close_account(tenant)
  end
end

local function continue_review()
  local review = state.review
  if not review.closing then
    if not visit_accounts(note_silence) then
      return
    end
    review.closing = review.starving and 3 * review.held_by_silent > 2 * state.pool
  end
  if not review.closing or visit_accounts(close_if_silent) then
    state.review = nil
  end
end
