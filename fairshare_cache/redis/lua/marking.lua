-- Marks, clocks and the ledger of sizes, as in _policy.py and _marking.py.
-- A tenant's entries have the positions 0 to count - 1, the unmarked ones first.
-- needs: layout records index

-- The client sends one random number, and Lehmer's generator stretches it. Doubles hold it exactly.
local draw = tonumber(SEED)
local function random()
  draw = draw * 48271 % 2147483647
  return draw / 2147483647
end

local function reserve_of(tenant)
  return tenant.fixed or (state.auto and tenant.account and tenant.account.amount) or state.share
end

local function limit_of(tenant)
  return tenant.limit or state.default_limit
end

local function protected_of(tenant)
  return math.min(tenant.size, tenant.fixed or 0)
end

local function charge(tenant, size)
  local protected = protected_of(tenant)
  tenant.size = tenant.size + size
  state.used = state.used + size
  state.protected = state.protected + protected_of(tenant) - protected
end

local function position(tenant, index)
  return POSITION .. struct.pack('>dI4', tenant.serial, index)
end

local function entry_at(tenant, index)
  return entry_with(read(position(tenant, index)) or damaged("an entry's position is missing"))
end

local function place(tenant, entry, index)
  entry.index = index
  write(position(tenant, index), entry.id)
end

-- Note that a tenant has run out of unmarked entries. Only such tenants are visited when a phase ends.
local function note_spent(tenant)
  if not tenant.spent then
    tenant.spent = next_serial()
    enqueue(SPENT, tenant.spent, tenant.name)
  end
end

local LARGEST_SIZE = 2 ^ 53 -- sizes are listed by their distance from this, so the largest is first

local function unwatch(tenant)
  if tenant.watched then
    dequeue(WATCHED, LARGEST_SIZE - tenant.watched, tenant.name)
    tenant.watched = nil
  end
end

-- Note a tenant that is within the equal share, so that it is found when the share falls below its size.
local function watch(tenant)
  if state.default_reserve > 0 and not tenant.fixed and tenant.size > (tenant.watched or 0) then
    unwatch(tenant)
    tenant.watched = tenant.size
    enqueue(WATCHED, LARGEST_SIZE - tenant.size, tenant.name)
  end
end

local function wind_clock(tenant, start)
  tenant.phase, tenant.drawn_from = state.phase, tenant.unmarked
  if not tenant.queued then
    tenant.clock = start - math.log(1 - random()) / tenant.unmarked
  end
end

local function queue(tenant)
  if not tenant.queued then
    tenant.queued = true
    enqueue(CLOCKS, tenant.clock, tenant.name)
  end
end

local function unqueue(tenant)
  if tenant.queued then
    tenant.queued = nil
    dequeue(CLOCKS, tenant.clock, tenant.name)
  end
end

-- Note that a tenant's reserve or holdings have changed.
local function reconsider(tenant)
  if tenant.unmarked == 0 then
    note_spent(tenant)
  elseif tenant.size <= reserve_of(tenant) then
    watch(tenant)
  elseif not tenant.queued then
    if tenant.phase ~= state.phase then -- it was isolated, and has outgrown its reserve or lost part of it
      wind_clock(tenant, 0)
    end
    queue(tenant)
  end
end

local function mark(tenant, entry)
  if entry.index < tenant.unmarked then
    local boundary = tenant.unmarked - 1
    tenant.unmarked = boundary
    if entry.index < boundary then
      place(tenant, entry_at(tenant, boundary), entry.index)
      place(tenant, entry, boundary)
    end
    if boundary == 0 then
      note_spent(tenant)
    end
  end
end

-- Take an entry out of its owner's list in constant time.
local function remove(tenant, entry)
  mark(tenant, entry)
  tenant.count = tenant.count - 1
  if entry.index < tenant.count then
    place(tenant, entry_at(tenant, tenant.count), entry.index)
  end
  write(position(tenant, tenant.count), false)
  charge(tenant, -entry.size)
end
