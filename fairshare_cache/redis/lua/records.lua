-- Reading and writing the records of the shard, its tenants and its entries.
-- A record is decoded once, changed as a table, and written back when the operation ends.

local BATCH = 128

local state -- the shard's settings and totals
local tenants, entries, changed = {}, {}, {}

-- Redis serves nobody else while a script runs. Loops count their turns here, and leave
-- what is over to a later script.
local steps_left = 2 * BATCH
local function take_step()
  steps_left = steps_left - 1
  return steps_left >= 0
end

local function read(field)
  if fields[field] == nil then
    fields[field] = redis.call('HGET', DATA, field)
  end
  return fields[field]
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

-- Make the next hit on each of the tenant's entries report itself.
local function revoke_stamps(tenant)
  tenant.stamp = tenant.stamp + 1
end

-- A window's end revokes stamps when their tenant is next read, so that it need visit nobody.
local function revoke_old_stamps(tenant)
  if tenant.stamp_window ~= NO_WINDOW and tenant.stamp_window ~= state.window then
    revoke_stamps(tenant)
    tenant.stamp_window = NO_WINDOW
  end
end

local function decode_tenant(name)
  local record = read(TENANT .. name)
  if not record then
    return false
  end
  local tenant = cmsgpack.unpack(string.sub(record, struct.size(TENANT_HEAD) + 1))
  tenant.name = name
  tenant.stamp, tenant.stamp_window, tenant.unmarked, tenant.hits, tenant.unreported =
    struct.unpack(TENANT_HEAD, record)
  revoke_old_stamps(tenant)
  return tenant
end

-- This takes the table apart, so it is the last thing done with it.
local function encode_tenant(tenant)
  local head =
    struct.pack(TENANT_HEAD, tenant.stamp, tenant.stamp_window, tenant.unmarked, tenant.hits, tenant.unreported)
  tenant.name, tenant.stamp, tenant.stamp_window, tenant.unmarked, tenant.hits, tenant.unreported = nil
  return head .. cmsgpack.pack(tenant)
end

local function tenant_named(name)
  if tenants[name] == nil then
    tenants[name] = decode_tenant(name)
  end
  return tenants[name]
end

local function entry_with(id)
  if entries[id] == nil then
    local record = read(ENTRY .. id)
    entries[id] = false
    if record then
      local stamp, deadline, index, size, account, window, owner = cmsgpack.unpack(record)
      entries[id] = {
        id = id, owner = owner, index = index, size = size, stamp = stamp, deadline = deadline,
        account = account, window = window, -- the grant that it earned, if any
      }
    end
  end
  return entries[id]
end

local function write_back()
  for id, entry in pairs(entries) do
    write(ENTRY .. id, entry and cmsgpack.pack(
      entry.stamp, entry.deadline, entry.index, entry.size, entry.account, entry.window, entry.owner))
  end
  for name, tenant in pairs(tenants) do
    write(TENANT .. name, tenant and encode_tenant(tenant))
  end
  write('tally', struct.pack(TALLY, state.window, state.hits))
  state.window, state.hits = nil, nil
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

-- Drop all but the settings, from which the next client to call sets the shard up again.
local function start_empty()
  local revision, settings = unpack(redis.call('HMGET', DATA, 'revision', 'settings'))
  redis.call('UNLINK', DATA, INDEX)
  if revision and settings then
    redis.call('HSET', DATA, 'layout', LAYOUT, 'revision', revision, 'settings', settings)
  end
end

-- Redis does not roll a script back, so a shard in which one fails halfway cannot be trusted.
local function guarded(operation)
  local finished, reply = pcall(operation)
  if finished then
    return reply
  end
  start_empty()
  return {'damaged', type(reply) == 'table' and reply.err or tostring(reply)}
end

local function load_state()
  assert(redis.call('EXISTS', INDEX) == 1, 'its index is missing')
  state = cmsgpack.unpack(read('state'))
  state.window, state.hits = struct.unpack(TALLY, read('tally'))
end

local function run(operation)
  local layout, revision
  layout, revision, fields.state, fields.tally =
    unpack(redis.call('HMGET', DATA, 'layout', 'revision', 'state', 'tally'))
  if layout ~= LAYOUT or not fields.state or (tonumber(revision) or -1) < tonumber(REVISION) then
    return {'unopened'}
  end
  return guarded(function()
    load_state()
    local reply = operation()
    write_back()
    return reply
  end)
end
