-- Remove the next batch of one tenant's entries or everybody's, and of one function's or all.
-- Leases go first: a load that began before then is either refused or stored in time to be found.
-- needs: records index transaction entries leases

local cursor, prefix, name, digest = ARGV[4], ARGV[5], ARGV[6], ARGV[7] -- '' stands for the start, or for all

local function is_wanted(id)
  return string.sub(id, 1, #prefix) == prefix and (digest == '' or function_of(id) == digest)
end

local function clear_leases()
  local batch = members_of(LEASES, BATCH, cursor ~= '' and cursor or nil)
  for _, member in ipairs(batch) do
    local _, id = number_and_item(member)
    if is_wanted(id) then
      end_lease(id)
    end
  end
  return batch[BATCH]
end

local function clear_entries(start)
  local batch = members_of(MEMBERS, 8 * BATCH, start)
  for _, member in ipairs(batch) do
    local id = string.sub(member, 3)
    if string.sub(id, 1, #prefix) ~= prefix then
      return nil
    end
    local entry = is_wanted(id) and entry_with(id)
    if entry and (name == '' or entry.owner == name) then
      if has_expired(entry) then
        expire(entry)
      else
        drop(entry)
      end
      if not take_step() then
        return member
      end
    end
  end
  return batch[8 * BATCH]
end

return run(function()
  local next_cursor
  if string.sub(cursor, 1, 1) == MEMBERS then
    next_cursor = clear_entries(cursor)
  else
    next_cursor = clear_leases() or clear_entries(MEMBERS .. ':' .. prefix)
  end
  return {'page', next_cursor or '', entries_of_function(digest)}
end)
