-- Reading and writing the records of the shard, its tenants and its entries.
-- A record is decoded once, changed as a table, and written back when the operation ends.
-- needs: layout

local BATCH = 128

local state -- the shard's settings and totals
local tenants, entries, records, changed = {}, {}, {}, {}

-- Redis serves nobody else while a script runs. Loops count their turns here, and leave
-- what is over to a later script.
local steps_left = 2 * BATCH
local function take_step()
  steps_left = steps_left - 1
  return steps_left >= 0
end

-- Say that what is stored is wrong. Only this empties a shard: see transaction.lua.
local function damaged(cause)
  error({damage = cause})
end

local function read(field)
  if fields[field] == nil then
    fields[field] = redis.call('HGET', DATA, field)
  end
  return fields[field]
end

-- One call is far cheaper than one for each.
local function read_all(wanted)
  for index, value in ipairs(redis.call('HMGET', DATA, unpack(wanted))) do
    if fields[wanted[index]] == nil then
      fields[wanted[index]] = value
    end
  end
end

-- Writing false deletes the field.
local function write(field, value)
  if fields[field] ~= value then
    fields[field], changed[field] = value, true
  end
end

local function next_serial()
  state.serial = state.serial + 1
  return state.serial
end

local function index_of(items, wanted)
  for index, item in ipairs(items) do
    if item == wanted then
      return index
    end
  end
end

local function record_in(field)
  if not records[field] and read(field) then
    local _, record = pcall(cmsgpack.unpack, fields[field])
    records[field] = type(record) == 'table' and record or damaged('a record of its rooms cannot be read')
  end
  return records[field]
end

local function rooms()
  return records.rooms or record_in('rooms') or damaged('its rooms are missing')
end

local function new_rooms()
  records.rooms = {
    {size = 0, target = 0, first = 1, last = 0, next = 1}, {size = 0, target = 0, phase = 0},
    {size = 0, target = 0, first = 2, last = 0, next = 2}, {size = 0, target = 0, phase = 0},
    capacity = 0, time = 0, ghosts = 0,
    loud = {}, candidates = {}, weight = 1, period = 0, left = 32, stored = 0, quiet = 0,
  }
  return records.rooms
end

local function resize_rooms(all)
  if state.auto and state.capacity ~= all.capacity then
    for number = 1, 4 do
      local share = all.capacity > 0 and all[number].target / all.capacity or number % 2 == 1 and 0.1 or 0.4
      all[number].target = share * state.capacity
    end
    all.capacity = state.capacity
  end
end

local function decode_tenant(name)
  local record = read(TENANT .. name)
  if not record then
    return false
  end
  local _, tenant = pcall(cmsgpack.unpack, string.sub(record, struct.size(TENANT_HEAD) + 1))
  if type(tenant) ~= 'table' then
    damaged("a tenant's record cannot be read")
  end
  tenant.name = name
  tenant.unmarked, tenant.hits = struct.unpack(TENANT_HEAD, record)
  return tenant
end

-- This takes the table apart, so it is the last thing done with it.
local function encode_tenant(tenant)
  local head = struct.pack(TENANT_HEAD, tenant.unmarked, tenant.hits)
  tenant.name, tenant.unmarked, tenant.hits = nil, nil, nil
  return head .. cmsgpack.pack(tenant)
end

local function known_tenant(name)
  if tenants[name] == nil then
    tenants[name] = decode_tenant(name)
  end
  return tenants[name]
end

local function stored_entry(id)
  if entries[id] == nil then
    local record = read(ENTRY .. id)
    entries[id] = false
    if record then
      -- The two gaps are fields of layout 1, so that its entries need no rewriting.
      local _, born, deadline, index, size, _, _, owner, extras = pcall(cmsgpack.unpack, record)
      if type(owner) ~= 'string' then
        damaged("an entry's record cannot be read")
      end
      entries[id] = {
        id = id, owner = owner, index = index, size = size, deadline = deadline,
        born = born, -- of a newcomer, whose index is negative: the time of its store
        extras = extras, -- only if it has `tags`, or is refreshed: `stored_at` and `paused_until`
      }
    end
  end
  return entries[id]
end

-- The next two are for what another record refers to. If the server has it and we do not, that is a bug.
local function tenant_named(name)
  return tenants[name] or known_tenant(name) or assert(not fields[TENANT .. name]) and damaged('a tenant is missing')
end

local function entry_with(id)
  return entries[id] or stored_entry(id) or assert(not fields[ENTRY .. id]) and damaged('an entry is missing')
end

local function load_state()
  local _, decoded = pcall(cmsgpack.unpack, read('state'))
  if type(decoded) ~= 'table' or #(read('tally') or '') ~= struct.size(TALLY) then
    damaged('its totals cannot be read')
  elseif redis.call('EXISTS', INDEX) == 0 then
    damaged('its index is missing')
  end
  state = decoded
  state.hits = struct.unpack(TALLY, read('tally'))
end

local function write_back()
  for id, entry in pairs(entries) do
    local record = entry and cmsgpack.pack(entry.born, entry.deadline, entry.index, entry.size, nil, nil, entry.owner)
    write(ENTRY .. id, entry and entry.extras and record .. cmsgpack.pack(entry.extras) or record)
  end
  for name, tenant in pairs(tenants) do
    write(TENANT .. name, tenant and encode_tenant(tenant))
  end
  for field, record in pairs(records) do
    write(field, cmsgpack.pack(record))
  end
  write('tally', struct.pack(TALLY, state.hits))
  state.hits = nil
  write('state', cmsgpack.pack(state))

  local set, deleted = {}, {}
  for field in pairs(changed) do
    if fields[field] then
      local length = #set
      set[length + 1], set[length + 2] = field, fields[field]
    else
      deleted[#deleted + 1] = field
    end
  end
  -- In slices, because unpack() can return only a few thousand values.
  for first = 1, #set, 1000 do
    redis.call('HSET', DATA, unpack(set, first, math.min(first + 999, #set)))
  end
  for first = 1, #deleted, 1000 do
    redis.call('HDEL', DATA, unpack(deleted, first, math.min(first + 999, #deleted)))
  end
end
