-- Reading and writing the hash. A record is decoded once, changed as a table, and written when the script ends.

local state -- the shard's settings, totals and rooms
local found, written = {}, {} -- fields as this script found them, and as it leaves them; false if absent
local tenants, entries, ghost_records = {}, {}, {}
local unsaved = {} -- the entries that have changed
local touched = {} -- the ids that have gained or lost an entry or a lease

-- Say that what is stored is wrong. Only this empties a shard: see transaction.lua.
function damaged(cause)
  error('DAMAGED ' .. cause, 0)
end

function read(field)
  local value = written[field]
  if value == nil then
    value = found[field]
    if value == nil then
      value = redis.call('HGET', DATA, field)
      found[field] = value
    end
  end
  return value
end

-- One call is far cheaper than one for each.
function read_all(wanted)
  for first = 1, #wanted, 1000 do -- unpack() can return only a few thousand values
    local values = redis.call('HMGET', DATA, unpack(wanted, first, math.min(first + 999, #wanted)))
    for index = 1, #values do
      found[wanted[first + index - 1]] = values[index]
    end
  end
end

function call_in_slices(command, key, arguments)
  for first = 1, #arguments, 1000 do
    redis.call(command, key, unpack(arguments, first, math.min(first + 999, #arguments)))
  end
end

function next_serial()
  state.serial = state.serial + 1
  return state.serial
end

function index_of(items, wanted)
  for index, item in ipairs(items) do
    if item == wanted then
      return index
    end
  end
end

function load_state()
  local counts = found.counts
  if not counts or #counts ~= COUNTS_LENGTH then
    damaged('its totals cannot be read')
  elseif redis.call('ZRANGE', INDEX, '0', '0')[1] ~= '' then -- a member that is there from the start
    damaged('its index is missing')
  end
  state = decode_state(found.shard)
  state.hits, state.misses, state.leases, state.last_change, state.last_nonce = struct.unpack(COUNTS_FORMAT, counts)
end

-- Unlike `known_tenant`, this does not have the record written back.
function read_tenant(name)
  local field, counts_field = TENANT .. name, TENANT_COUNTS .. name
  if found[field] == nil then
    read_all({field, counts_field})
  end
  local counts = read(counts_field)
  if not (counts or read(field)) then
    return false
  elseif not counts or #counts ~= TENANT_COUNTS_LENGTH then
    damaged("a tenant's counts cannot be read")
  end
  local tenant = decode_tenant(read(field))
  tenant.name, tenant.hits, tenant.misses, tenant.unmarked = name, struct.unpack(TENANT_COUNTS_FORMAT, counts)
  return tenant
end

function known_tenant(name)
  if tenants[name] == nil then
    tenants[name] = read_tenant(name)
  end
  return tenants[name]
end

function entry_in(field)
  local entry = entries[field]
  if entry == nil then
    local ending = string.sub(field, 2)
    if found[field] == nil then
      read_all({field, LEASE .. ending})
    end
    entry = found[field] and decode_entry(found[field])
    if entry then
      entry.field, entry.id = field, entry.id_start .. ending
    end
    entries[field] = entry
  end
  return entry
end

function stored_entry(id)
  return entry_in(ENTRY .. string.sub(id, ID_ENDING))
end

-- The next two are for what another record refers to. If the server has it and we do not, that is a bug.
function tenant_named(name)
  return tenants[name] or known_tenant(name) or assert(not found[TENANT .. name]) and damaged('a tenant is missing')
end

function entry_at_field(field)
  return entry_in(field) or assert(not found[field]) and damaged('an entry is missing')
end

function write_fields()
  local set, deleted, length = {}, {}, 0
  for field, value in pairs(written) do
    if value ~= found[field] then
      if value then
        set[length + 1], set[length + 2], length = field, value, length + 2
      else
        deleted[#deleted + 1] = field
      end
    end
  end
  call_in_slices('HSET', DATA, set)
  call_in_slices('HDEL', DATA, deleted)
end

-- An id is a member of the index while it has an entry or a lease, so a load's store finds it there already.
function write_members()
  local joined, left = {}, {}
  for id in pairs(touched) do
    local ending = string.sub(id, ID_ENDING)
    local entry, lease = ENTRY .. ending, LEASE .. ending
    local is_member = read(entry) or read(lease)
    if is_member and not (found[entry] or found[lease]) then
      joined[#joined + 1], joined[#joined + 2] = '0', MEMBERS .. ':' .. id
    elseif not is_member then
      left[#left + 1] = MEMBERS .. ':' .. id
    end
  end
  call_in_slices('ZADD', INDEX, joined)
  call_in_slices('ZREM', INDEX, left)
end

function write_back()
  for entry in pairs(unsaved) do
    written[entry.field] = entries[entry.field] and encode_entry(entries[entry.field])
  end
  for name, tenant in pairs(tenants) do
    written[TENANT .. name] = tenant and encode_tenant(tenant)
    written[TENANT_COUNTS .. name] =
      tenant and struct.pack(TENANT_COUNTS_FORMAT, tenant.hits, tenant.misses, tenant.unmarked)
  end
  for field, ghosts in pairs(ghost_records) do
    written[field] = encode_ghosts(ghosts)
  end
  written.shard = encode_state(state)
  written.counts =
    struct.pack(COUNTS_FORMAT, state.hits, state.misses, state.leases, state.last_change, state.last_nonce)
  write_members()
  write_fields()
end
