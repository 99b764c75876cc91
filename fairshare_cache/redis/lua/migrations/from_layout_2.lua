-- Take the next step from layout 2 to layout 3. Any worker can take any step.
-- The first gives the shard its final label, which workers of layout 2 know for a later release's. Until the
-- last, the field `migration` says how far it has come, and there are no totals with which a script would run.
-- Values stay in their own fields, so none is read. The settings are rewritten by the worker that opens it next.

local TENANT_HEAD_2, TALLY_2 = '>dd', '>d'
local ENTRY_2, LEASE_2, LEASES_2 = 'e:', 'l:', 'l'

function old_record(text, first)
  local _, old = pcall(cmsgpack.unpack, string.sub(text or '', first))
  return type(old) == 'table' and old or damaged('a record of an earlier layout cannot be read')
end

function tenant_from_layout_2(name, number)
  local text = read(TENANT .. name)
  local tenant = old_record(text, struct.size(TENANT_HEAD_2) + 1)
  local unmarked, hits = struct.unpack(TENANT_HEAD_2, text)
  tenant.named, tenant.stores_since_proof = number, tenant.barren
  written[TENANT .. name] = encode_tenant(tenant)
  written[TENANT_COUNTS .. name] = struct.pack(TENANT_COUNTS_FORMAT, hits, tenant.misses or 0, unmarked)
end

function named_from_layout_2()
  local names = old_record(read('named'), 1)
  for number, name in ipairs(names) do
    tenant_from_layout_2(name, number)
    written[AMOUNTS .. number] = cmsgpack.pack(name, '')
  end
  written.named = tostring(#names)
end

-- Its worker can no longer store the result.
function drop_lease_of_layout_2(member)
  local _, id = number_and_item(member)
  for_tags(unlist, select(6, pcall(cmsgpack.unpack, read(LEASE_2 .. id))) or '', id .. LEASED)
  written[LEASE_2 .. id] = false
  unlist(member)
end

function entry_from_layout_2(id)
  local _, born, deadline, index, size, _, _, owner, extras = pcall(cmsgpack.unpack, read(ENTRY_2 .. id))
  if type(owner) ~= 'string' then
    damaged('an entry of an earlier layout cannot be read')
  end
  local entry, field = extras or {}, ENTRY .. string.sub(id, ID_ENDING)
  entry.index, entry.deadline, entry.size, entry.born = index, deadline, size, index < 0 and born
  entry.owner, entry.id_start = owner, string.sub(id, 1, ID_ENDING - 1)
  written[ENTRY_2 .. id], written[field] = false, encode_entry(entry)
  if index >= 0 then
    written[position(tenant_named(owner), index)] = field
    return
  end
  local links = read(slot_field(-index)) or damaged("a newcomer's slot is missing")
  local slot = {struct.unpack('>I6I6I6I6', links)}
  for which = AHEAD, YOUNGER do
    slot[which] = slot[which] > 0 and slot[which] + index or 0
  end
  slot[FIELD] = field
  written[slot_field(-index)] = cmsgpack.pack(unpack(slot, AHEAD, FIELD))
end

function state_from_layout_2()
  local totals = old_record(read('state'), 1)
  if #(read('tally') or '') ~= struct.size(TALLY_2) then
    damaged('its totals cannot be read')
  end
  state = old_record(read('rooms'), 1)
  state.divided = state.capacity
  for key, value in pairs(totals) do
    state[key] = value
  end
  state.hits, state.misses, state.leases = struct.unpack(TALLY_2, read('tally')), totals.misses or 0, 0
  state.earliest_deadline = first_of(DEADLINES)
  for number = 1, 4 do
    ghost_records[GHOSTS .. number] = read(GHOSTS .. number) and old_record(read(GHOSTS .. number), 1) or nil
  end
  start_changes()
  written.state, written.tally, written.rooms, written.migration = false, false, false, false
end

-- Convert the next members of one section after another. Return the cursor from which to go on, if any.
function convert_from_layout_2(cursor)
  local section = string.sub(cursor, 1, 1)
  local batch = members_of(section, 2 * BATCH, cursor)
  for _, member in ipairs(batch) do
    if section == LEASES_2 then
      drop_lease_of_layout_2(member)
    elseif section == MEMBERS then
      entry_from_layout_2(string.sub(member, 3))
    elseif not read(TENANT_COUNTS .. select(2, number_and_item(member))) then -- the named came first
      tenant_from_layout_2(select(2, number_and_item(member)), false)
    end
    if not take_step() then
      return member
    end
  end
  return batch[2 * BATCH] or section == ROSTER and LEASES_2 .. ':' or section == LEASES_2 and MEMBERS .. ':'
end

function script.migrate_from_2()
  local label, cursor = read('layout'), read('migration')
  if label ~= '2' .. string.match(LAYOUT, '/%d+') and not (label == LAYOUT and cursor) then
    return {'done'}
  end
  return guarded(function()
    written.layout = LAYOUT
    if read('state') and redis.call('ZRANGE', INDEX, '0', '0')[1] ~= '' then
      damaged('its index is missing')
    elseif cursor then
      written.migration = convert_from_layout_2(cursor)
    elseif read('state') then -- or else it has only its settings
      named_from_layout_2()
      written.migration = ROSTER .. ':'
    end
    if written.migration == false then
      state_from_layout_2()
      write_back()
    else
      write_fields()
    end
    return {written.migration and 'again' or 'done'}
  end)
end
