-- Reading and writing the records of the shard, its tenants and its entries.
-- A record is decoded once, changed as a table, and written back when the operation ends.
-- needs: layout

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
  local _, tenant = pcall(cmsgpack.unpack, string.sub(record, struct.size(TENANT_HEAD) + 1))
  if type(tenant) ~= 'table' then
    damaged("a tenant's record cannot be read")
  end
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
  tenant.name, tenant.stamp, tenant.stamp_window = nil, nil, nil
  tenant.unmarked, tenant.hits, tenant.unreported = nil, nil, nil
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
      local _, stamp, deadline, index, size, account, window, owner, extras = pcall(cmsgpack.unpack, record)
      if type(owner) ~= 'string' then
        damaged("an entry's record cannot be read")
      end
      entries[id] = {
        id = id, owner = owner, index = index, size = size, stamp = stamp, deadline = deadline,
        account = account, window = window, -- the grant that it earned, if any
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
  state.window, state.hits = struct.unpack(TALLY, read('tally'))
end

local function write_back()
  for id, entry in pairs(entries) do
    local record = entry and cmsgpack.pack(
      entry.stamp, entry.deadline, entry.index, entry.size, entry.account, entry.window, entry.owner)
    write(ENTRY .. id, entry and entry.extras and record .. cmsgpack.pack(entry.extras) or record)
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
