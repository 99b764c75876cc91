-- Take the next step from layout 1 to layout 2. The first step changes the label, which stops released workers,
-- and any worker can take the next. Entries stay as they are: each counts as proven, with the mark that it had.
-- needs: layout records index permission transaction

local SHARDS = string.match(LAYOUT, '/%d+')
local OLD_HEAD, OLD_TALLY = '>ddddB', '>dd'
local OLD_SECTIONS = {a = false, g = false, i = false, k = 's:', l = LEASE} -- each with the fields that it lists

local function convert_state()
  local _, old = pcall(cmsgpack.unpack, read('state'))
  if type(old) ~= 'table' or #(read('tally') or '') ~= struct.size(OLD_TALLY) then
    damaged('its totals cannot be read')
  end
  state = {leases = 0, hits = select(2, struct.unpack(OLD_TALLY, read('tally'))), migrated_to = ROSTER .. ':'}
  for key in string.gmatch([[serial entries used protected mortal holders departed capacity default_limit
    default_reserve reserved unreserved share share_fell auto unsettled refit_cursor holder_cursor
    misses evictions evicted_by_others expirations refusals]], '%S+') do
    state[key] = old[key]
  end
  local all = new_rooms()
  local marking = all[QUIET + PROVEN]
  marking.size, marking.phase, marking.last_spent = state.used - state.protected, old.phase, old.last_spent
  resize_rooms(all)
end

local function convert_tenant(name)
  local record = read(TENANT .. name) or damaged('a tenant is missing')
  local _, tenant = pcall(cmsgpack.unpack, string.sub(record, struct.size(OLD_HEAD) + 1))
  if type(tenant) ~= 'table' then
    damaged("a tenant's record cannot be read")
  end
  tenant.unmarked, tenant.hits = select(3, struct.unpack(OLD_HEAD, record))
  tenant.side, tenant.pages, tenant.proven, tenant.barren = QUIET, tenant.count, tenant.size, 0
  if tenant.account and tenant.count > 0 then -- it has lost that reserve, so the next stores must reconsider it
    state.unsettled, state.refit_cursor = true, ROSTER .. ':'
  end
  tenant.account, tenant.probe, tenant.probe_room, tenant.probe_seen = nil, nil, nil, nil
  tenants[name] = tenant
end

local function convert_tenants()
  local batch = members_of(ROSTER, BATCH, state.migrated_to)
  for _, member in ipairs(batch) do
    convert_tenant(select(2, number_and_item(member)))
  end
  state.migrated_to = batch[BATCH]
end

-- The old rule's lists go, and so do the leases of the workers that have stopped.
local function drop_old_lists()
  for section, prefix in pairs(OLD_SECTIONS) do
    for _, member in ipairs(members_of(section, BATCH)) do
      if not take_step() then
        return false
      elseif prefix then
        write(prefix .. select(2, number_and_item(member)), false)
      end
      unlist(member)
    end
    if first_of(section) then
      return false
    end
  end
  return true
end

local layout = read('layout')
if layout ~= '1' .. SHARDS and layout ~= '1>2' .. SHARDS then
  return {'done'}
end
return guarded(function()
  if not read('state') then -- it has only its settings
    redis.call('HSET', DATA, 'layout', LAYOUT)
    return {'done'}
  elseif layout == '1' .. SHARDS then
    convert_state()
  else
    load_state()
  end
  if state.migrated_to then
    convert_tenants()
  end
  local is_done = not state.migrated_to and drop_old_lists()
  write('layout', is_done and LAYOUT or '1>2' .. SHARDS)
  write_back()
  return {is_done and 'done' or 'again'}
end)
