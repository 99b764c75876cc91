-- Take the next step from layout 1 to layout 2. The first step changes the label, which stops the workers of
-- layout 1, and any worker can take the next. Each entry counts as proven, with the mark that it had.

local TENANT_HEAD_1, TALLY_1 = '>ddddB', '>dd'

function state_from_layout_1()
  local old = old_record(read('state'), 1)
  if #(read('tally') or '') ~= struct.size(TALLY_1) then
    damaged('its totals cannot be read')
  end
  local totals = {leases = 0, migrated_to = ROSTER .. ':'}
  for key in string.gmatch([[serial entries used protected mortal holders departed capacity default_limit
    default_reserve reserved unreserved share share_fell auto unsettled refit_cursor holder_cursor
    misses evictions evicted_by_others expirations refusals]], '%S+') do
    totals[key] = old[key]
  end
  local capacity = old.auto and old.capacity or 0
  written.tally = struct.pack(TALLY_2, (select(2, struct.unpack(TALLY_1, read('tally')))))
  written.rooms = cmsgpack.pack({
    {size = 0, target = 0.1 * capacity, first = 1, last = 0, next = 1},
    {size = old.used - old.protected, target = 0.4 * capacity, phase = old.phase, last_spent = old.last_spent},
    {size = 0, target = 0.1 * capacity, first = 2, last = 0, next = 2},
    {size = 0, target = 0.4 * capacity, phase = 0},
    capacity = capacity, time = 0, ghosts = 0,
    loud = {}, candidates = {}, weight = 1, period = 0, left = 32, stored = 0, quiet = 0,
  })
  return totals
end

function tenants_from_layout_1(totals)
  local batch = members_of(ROSTER, BATCH, totals.migrated_to)
  for _, member in ipairs(batch) do
    local field = TENANT .. select(2, number_and_item(member))
    local tenant = old_record(read(field), struct.size(TENANT_HEAD_1) + 1)
    local _, _, unmarked, hits = struct.unpack(TENANT_HEAD_1, read(field))
    tenant.side, tenant.pages, tenant.proven, tenant.barren = QUIET, tenant.count, tenant.size, 0
    if tenant.account and tenant.count > 0 then -- it has lost that reserve, so the next stores must reconsider it
      totals.unsettled, totals.refit_cursor = true, ROSTER .. ':'
    end
    tenant.account, tenant.probe, tenant.probe_room, tenant.probe_seen = nil, nil, nil, nil
    written[field] = struct.pack(TENANT_HEAD_2, unmarked, hits) .. cmsgpack.pack(tenant)
  end
  totals.migrated_to = batch[BATCH]
end

-- The old rule's lists go, each with any fields that it lists, and so do the leases of workers that have stopped.
function drop_lists_of_layout_1()
  for section, prefix in pairs({a = false, g = false, i = false, k = 's:', l = LEASE_2}) do
    for _, member in ipairs(members_of(section, BATCH)) do
      if not take_step() then
        return false
      elseif prefix then
        written[prefix .. select(2, number_and_item(member))] = false
      end
      unlist(member)
    end
    if first_of(section) then
      return false
    end
  end
  return true
end

function script.migrate_from_1()
  local shards, label = string.match(LAYOUT, '/%d+'), read('layout')
  if label ~= '1' .. shards and label ~= '1>2' .. shards then
    return {'done'}
  end
  return guarded(function()
    local is_done = true
    if read('state') then -- or else it has only its settings
      local totals = label == '1' .. shards and state_from_layout_1() or old_record(read('state'), 1)
      if totals.migrated_to then
        tenants_from_layout_1(totals)
      end
      is_done = not totals.migrated_to and drop_lists_of_layout_1()
      written.state = cmsgpack.pack(totals)
    end
    written.layout = (is_done and '2' or '1>2') .. shards
    write_fields()
    return {is_done and 'done' or 'again'}
  end)
end
