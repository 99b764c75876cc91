-- A room of proven entries: marks and clocks, as in _policy/marking.py.
-- A tenant's proven entries have the positions 0 to pages - 1, the unmarked ones first.
-- needs: layout records index

-- The client sends one random number, and Lehmer's generator stretches it. Doubles hold it exactly.
local draw = tonumber(SEED)
local function random()
  draw = draw * 48271 % 2147483647
  return draw / 2147483647
end

local function reserve_of(tenant)
  return tenant.fixed or state.share
end

local function marking_of(tenant)
  return rooms()[tenant.side + PROVEN]
end

local function surplus_of(tenant)
  return math.max(tenant.proven - (tenant.fixed or 0), 0)
end

local function charge_proven(tenant, size)
  local room, before = marking_of(tenant), surplus_of(tenant)
  tenant.proven = tenant.proven + size
  room.size = room.size + surplus_of(tenant) - before
end

local function position(tenant, index)
  return POSITION .. struct.pack('>dI4', tenant.serial, index)
end

local function entry_at(tenant, index)
  return entry_with(read(position(tenant, index)) or damaged("an entry's position is missing"))
end

local function put_at(tenant, entry, index)
  entry.index = index
  write(position(tenant, index), entry.id)
end

-- Note that a tenant has run out of unmarked entries. Only such tenants are visited when a phase ends.
local function note_spent(tenant)
  if not tenant.spent then
    tenant.spent = next_serial()
    enqueue(SPENT[tenant.side], tenant.spent, tenant.name)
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
  tenant.phase, tenant.drawn_from = marking_of(tenant).phase, tenant.unmarked
  if not tenant.queued then
    tenant.clock = start - math.log(1 - random()) / tenant.unmarked
  end
end

local function queue(tenant)
  if not tenant.queued then
    tenant.queued = true
    enqueue(CLOCKS[tenant.side], tenant.clock, tenant.name)
  end
end

local function unqueue(tenant)
  if tenant.queued then
    tenant.queued = nil
    dequeue(CLOCKS[tenant.side], tenant.clock, tenant.name)
  end
end

-- Note that a tenant's reserve or holdings have changed.
local function reconsider(tenant)
  if tenant.unmarked == 0 then
    note_spent(tenant)
  elseif tenant.proven <= reserve_of(tenant) then
    watch(tenant)
  elseif not tenant.queued then
    if tenant.phase ~= marking_of(tenant).phase then -- it was isolated, and has outgrown its reserve
      wind_clock(tenant, 0)
    end
    queue(tenant)
  end
end

local function leave_marking(tenant)
  unqueue(tenant)
  if tenant.spent then
    dequeue(SPENT[tenant.side], tenant.spent, tenant.name)
    tenant.spent = nil
  end
end

-- Add a marked entry, for which its owner has been charged.
local function add_proven(tenant, entry)
  put_at(tenant, entry, tenant.pages)
  entry.born, tenant.pages = nil, tenant.pages + 1
  if not (tenant.queued and tenant.unmarked > 0) then
    reconsider(tenant)
  end
end

local function mark(tenant, entry)
  if entry.index < tenant.unmarked then
    local boundary = tenant.unmarked - 1
    tenant.unmarked = boundary
    if entry.index < boundary then
      put_at(tenant, entry_at(tenant, boundary), entry.index)
      put_at(tenant, entry, boundary)
    end
    if boundary == 0 then
      note_spent(tenant)
    end
  end
end

local function remove_proven(tenant, entry)
  mark(tenant, entry)
  tenant.pages = tenant.pages - 1
  if entry.index < tenant.pages then
    put_at(tenant, entry_at(tenant, tenant.pages), entry.index)
  end
  write(position(tenant, tenant.pages), false)
  charge_proven(tenant, -entry.size)
end
