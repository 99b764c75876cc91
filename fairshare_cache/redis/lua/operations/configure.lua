-- Give a shard the settings of REVISION, setting it up first if it is empty. The entries stay.
-- needs: layout records index permission transaction named marking ledger rooms roster settling

local expected, settings = ARGV[4], ARGV[5] -- the revision to replace, or '' for any older one
local capacity, default_limit = tonumber(ARGV[6]) or math.huge, tonumber(ARGV[7]) or math.huge
local default_reserve = tonumber(ARGV[8]) -- nil for automatic reserves
local FIRST_NAMED = 9 -- from here on: a tenant, its reserve or '', and its limit or ''

local function set_up()
  delete_shard()
  redis.call('ZADD', INDEX, '0', '') -- an empty set would vanish, and look as if it had been evicted
  fields = {}
  write('layout', LAYOUT)
  write('named', cmsgpack.pack({}))
  state = {
    serial = 0, hits = 0, entries = 0, used = 0, protected = 0, mortal = 0, leases = 0, holders = 0, departed = 0,
  }
  new_rooms()
end

local function assign(tenant, fixed, limit)
  if tenant.count > 0 then
    state.holders = state.holders + (tenant.fixed and 1 or 0) - (fixed and 1 or 0)
  end
  local room = marking_of(tenant)
  state.protected, room.size = state.protected - protected_of(tenant), room.size - surplus_of(tenant)
  tenant.fixed, tenant.limit = fixed, limit
  state.protected, room.size = state.protected + protected_of(tenant), room.size + surplus_of(tenant)
  unlist_departed(tenant)
  if tenant.count == 0 then
    list_departed(tenant)
  end
end

local function assign_named()
  local names, is_named = {}, {}
  state.reserved = 0
  for index = FIRST_NAMED, #ARGV, 3 do
    local name, fixed = ARGV[index], tonumber(ARGV[index + 1])
    assign(known_tenant(name) or enrol(name), fixed, tonumber(ARGV[index + 2]))
    names[#names + 1], is_named[name] = name, true
    state.reserved = state.reserved + (fixed or 0)
  end
  for _, name in ipairs(named_tenants()) do
    if not is_named[name] then
      assign(tenant_named(name), nil, nil)
    end
  end
  write('named', cmsgpack.pack(names))
end

local function apply()
  write('revision', REVISION)
  write('settings', settings)
  state.capacity, state.default_limit, state.default_reserve = capacity, default_limit, default_reserve or 0
  assign_named()
  state.unreserved = capacity - state.reserved
  divide_share()
  state.auto = not default_reserve and capacity < math.huge
  resize_rooms(rooms())
  while not state.auto and #rooms().loud > 0 do
    change_side(tenant_named(table.remove(rooms().loud)))
  end
  if state.entries > 0 then
    state.refit_cursor = ROSTER .. ':'
    settle()
  end
end

local layout, revision = read('layout'), read('revision') or '0'
local is_newer = tonumber(REVISION) > tonumber(revision)
if (layout and layout ~= LAYOUT) or (expected ~= '' and expected ~= revision) then
  return {'conflict'}
elseif not is_newer and (read('state') or REVISION ~= revision) then
  return {'done'}
end
return guarded(function()
  if layout and read('state') then
    load_state()
  else
    set_up()
  end
  apply()
  write_back()
  return {'done'}
end)
