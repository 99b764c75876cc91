-- Storing a shard's settings, and bringing it within new ones as far as one script's steps allow.
-- The tenants that they name are numbered from 1, and each has a field with its name and its amounts as given.

function named_count()
  return tonumber(read('named')) or 0
end

function name_and_amounts(number)
  local _, name, amounts = pcall(cmsgpack.unpack, read(AMOUNTS .. number))
  return type(amounts) == 'string' and name or damaged('a named tenant is missing'), amounts
end

-- Read the fields that hold the settings, and return their names.
function settings_fields()
  local fields = {'revision', 'settings', 'deployed', 'named'}
  for number = 1, named_count() do
    fields[#fields + 1] = AMOUNTS .. number
  end
  read_all(fields)
  return fields
end

-- With no amounts the tenant is named no longer, and the last takes its number.
function name_tenant(tenant, amounts)
  local last = named_count()
  if amounts then
    tenant.named = tenant.named or last + 1
    written[AMOUNTS .. tenant.named] = cmsgpack.pack(tenant.name, amounts)
    written.named = tostring(math.max(last, tenant.named))
  elseif tenant.named then
    tenant_named((name_and_amounts(last))).named = tenant.named
    written[AMOUNTS .. tenant.named] = read(AMOUNTS .. last)
    written[AMOUNTS .. last], written.named, tenant.named = false, tostring(last - 1), false
  end
end

-- Change one tenant's part of its reserve and its limit, in time that does not depend on the others.
function assign(tenant, fixed, limit, amounts)
  name_tenant(tenant, amounts)
  if tenant.count > 0 then
    state.holders = state.holders + (tenant.fixed and 1 or 0) - (fixed and 1 or 0)
  end
  local room = marking_of(tenant)
  state.protected, room.size = state.protected - protected_of(tenant), room.size - surplus_of(tenant)
  state.reserved = state.reserved - (tenant.fixed or 0) + (fixed or 0)
  tenant.fixed, tenant.limit = fixed, limit
  state.protected, room.size = state.protected + protected_of(tenant), room.size + surplus_of(tenant)
  unlist_departed(tenant)
  if tenant.count == 0 then
    list_departed(tenant)
  end
end

-- Each of the next four returns whether it finished.
function refit(tenant)
  cover_reserve(tenant)
  if not (take_step() and trim_to_limit(tenant, limit_of(tenant))) or is_short(tenant) then
    return false
  end
  unwatch(tenant)
  reconsider(tenant)
  return true
end

function refit_amended()
  local tenant = read('refitting') and known_tenant(read('refitting'))
  if tenant and not refit(tenant) then
    return false
  end
  written.refitting = false
  return true
end

function refit_tenants()
  while state.refit_cursor do
    local member = members_of(ROSTER, '1', state.refit_cursor)[1]
    if member and not refit(tenant_named(select(2, number_and_item(member)))) then
      return false
    end
    state.refit_cursor = member
  end
  return true
end

function settle()
  local settled = expire_until() and refit_amended() and refit_tenants() and make_room(nil, nil, state.capacity)
  unlink_victims(nil)
  state.unsettled = not settled
  return settled
end

function empty_state()
  return {
    {size = 0, target = 0, first = 1, last = 0, next = 1}, {size = 0, target = 0, phase = 0},
    {size = 0, target = 0, first = 2, last = 0, next = 2}, {size = 0, target = 0, phase = 0},
    divided = 0, time = 0, ghosts = 0,
    loud = {}, candidates = {}, weight = 1, period = 0, left = SHORTEST_PERIOD, stored = 0, quiet = 0,
    serial = 0, entries = 0, used = 0, protected = 0, reserved = 0, holders = 0, departed = 0,
    hits = 0, misses = 0, leases = 0,
  }
end

function set_up()
  delete_shard()
  redis.call('ZADD', INDEX, '0', '') -- by which a script knows that the index has not been evicted
  found, written, state = {}, {layout = LAYOUT, named = '0'}, empty_state()
  start_changes()
end

-- From `first` on, the arguments are a tenant, its part of its reserve and of its limit or '', and its amounts.
function assign_named(first)
  local is_named = {}
  for index = first, #ARGV, 4 do
    local name, fixed, limit, amounts = unpack(ARGV, index, index + 3)
    assign(known_tenant(name) or enrol(name), tonumber(fixed), tonumber(limit), amounts)
    is_named[name] = true
  end
  for number = named_count(), 1, -1 do
    local name = name_and_amounts(number)
    if not is_named[name] then
      assign(tenant_named(name), nil, nil, nil)
    end
  end
end

-- Give a shard the settings of the header's revision, setting it up first if it is empty. The entries stay.
function script.configure()
  local expected, settings, deployed = ARGV[3], ARGV[4], ARGV[5] -- the revision to replace, or '' for any older
  local capacity, default_limit = tonumber(ARGV[6]) or math.huge, tonumber(ARGV[7]) or math.huge
  local default_reserve = tonumber(ARGV[8]) -- nil for automatic reserves

  read_all({'layout', 'revision', 'shard', 'counts', 'migration'})
  local stored = found.revision or '0'
  if (found.layout and found.layout ~= LAYOUT) or found.migration or (expected ~= '' and expected ~= stored) then
    return {'conflict'}
  elseif revision < tonumber(stored) or (revision == tonumber(stored) and found.shard) then
    return {'done'}
  end
  return guarded(function()
    if found.layout and found.shard then
      load_state()
    else
      set_up()
    end
    written.revision, written.settings, written.deployed = string.format('%.0f', revision), settings, deployed
    written.origin, written.amendment = false, false
    state.capacity, state.default_limit, state.default_reserve = capacity, default_limit, default_reserve or 0
    assign_named(9)
    state.unreserved = capacity - state.reserved
    divide_share()
    state.auto = not default_reserve and capacity < math.huge
    resize_rooms()
    while not state.auto and #state.loud > 0 do
      change_side(tenant_named(table.remove(state.loud)))
    end
    if state.entries > 0 then
      state.refit_cursor = ROSTER .. ':'
      settle()
    end
    write_back()
    return {'done'}
  end)
end

-- The revision at which all the settings were last written.
function origin()
  return read('origin') or read('revision') or '0'
end

-- Say what a worker needs to check a change to one tenant's amounts: see `Standing` in _settings.py.
function script.standing()
  return run(function()
    local tenant = read_tenant(ARGV[3]) or {}
    return {
      'standing', tonumber(found.revision), tonumber(origin()), math.floor(now() * 1000),
      read('settings') or damaged('its settings are missing'),
      tenant.named and select(2, name_and_amounts(tenant.named)) or '', state.reserved - (tenant.fixed or 0),
    }
  end)
end

-- Change one tenant's amounts, if the shard is at the header's revision. No other tenant is visited.
function script.amend()
  local next_revision, its_origin, amendment, name, fixed, limit, amounts = unpack(ARGV, 3)
  return run(function()
    if tonumber(found.revision) ~= revision then
      return {read('amendment') == amendment and 'done' or 'conflict'}
    elseif read('refitting') and not settle() then
      return {'again'}
    end
    written.revision, written.origin, written.amendment = next_revision, its_origin, amendment
    if amounts ~= '' or known_tenant(name) then
      assign(known_tenant(name) or enrol(name), tonumber(fixed), tonumber(limit), amounts ~= '' and amounts)
      state.unreserved = state.capacity - state.reserved
      divide_share()
      state.share_fell = state.default_reserve > 0 or nil
      written.refitting = name
      settle()
    end
    return {'done'}
  end)
end

-- Take the next steps towards new settings.
function script.settle()
  return run(function()
    return {(not state.unsettled or settle()) and 'done' or 'again'}
  end)
end

-- Return the revision, the settings, those that were last deployed, and the named tenants with their amounts.
function script.settings()
  local named = {}
  for index, field in ipairs(settings_fields()) do
    if index > 4 then
      local _, name, amounts = pcall(cmsgpack.unpack, found[field])
      named[#named + 1] = type(amounts) == 'string' and {name, amounts} or nil
    end
  end
  return {found.revision or '0', found.settings or '', found.deployed or '', named}
end
