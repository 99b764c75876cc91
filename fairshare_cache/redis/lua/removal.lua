-- Removing entries on request, and stopping the loads that would bring them back.

local ID_LENGTH = 28

-- Return whether it was alive.
function drop_or_expire(entry)
  if has_expired(entry) then
    expire(entry)
    return false
  end
  drop(entry)
  return true
end

-- Remove keys. The reply to one that was present is its value if that is wanted, and otherwise the number of
-- its function's entries.
function script.take()
  local stamp, wants_value, wanted = ARGV[3], ARGV[4] == 'value', {}
  for index = 5, #ARGV do
    want_id(wanted, ARGV[index])
  end
  return run_once(stamp, function()
    local replies = for_items(5, 1, function(id)
      end_lease(id, lease_on(id))
      note_change_of(id)
      local entry = live_entry(id)
      if not entry then
        return {'absent', entries_of_function(function_of(id))}
      end
      local value = wants_value and value_of(entry)
      drop(entry)
      return value or entries_of_function(function_of(id))
    end)
    return replies, type(replies[2]) == 'string' and {'lost'}
  end, wanted)
end

-- Remove a value that a client could not accept, unless it has been replaced since.
function script.discard()
  local id, name, fingerprint, was_counted, is_miss = ARGV[3], ARGV[4], ARGV[5], ARGV[6] == 'counted', ARGV[7] == 'miss'
  return run(function()
    local entry = live_entry(id)
    if entry and redis.sha1hex(value_of(entry)) == fingerprint then
      drop(entry)
      note_change_of(id)
    end
    local tenant = find_tenant(name)
    if was_counted and tenant.hits > 0 then
      count(tenant, 'hits', -1)
    end
    if is_miss then
      count(tenant, 'misses', 1)
    end
    return {'done'}
  end)
end

-- Remove the entry that would be evicted next. Given a cursor, remove the first after it, even within a reserve.
function script.take_next()
  local stamp, cursor = ARGV[3], ARGV[4]
  return run_once(stamp, function()
    if not expire_until() then
      return {'again', cursor}
    elseif state.entries == 0 then
      return {'absent'}
    end
    local entry
    if cursor == '' then
      entry = choose_victim(nil, nil)
      if not entry then
        return {steps_left <= 0 and 'again' or 'absent', cursor}
      end
      lose(tenant_named(entry.owner), entry)
    else
      local batch = members_of(MEMBERS, BATCH, cursor)
      for _, member in ipairs(batch) do
        entry = entry or stored_entry(member)
      end
      if not entry then
        return {batch[BATCH] and 'again' or 'absent', batch[BATCH]}
      end
      remove(tenant_named(entry.owner), entry)
    end
    local reply = {'present', entry.id, value_of(entry)}
    unlink(entry)
    note_change_of(entry.id)
    if tenant_named(entry.owner).count == 0 then
      depart(tenant_named(entry.owner))
    end
    return reply, {'lost'}
  end)
end

-- Remove the next batch of one tenant's entries or everybody's, and of one function's or all.
-- Each batch is a change, since a copy may have been made after the one before.
function script.clear()
  local cursor, prefix, name, digest = ARGV[3], ARGV[4], ARGV[5], ARGV[6] -- '' stands for the start, or for all

  local function clear_batch()
    local batch = members_of(MEMBERS, 8 * BATCH, cursor ~= '' and cursor or MEMBERS .. ':' .. prefix)
    for _, member in ipairs(batch) do
      local id = string.sub(member, 3)
      if string.sub(id, 1, #prefix) ~= prefix then
        return nil
      elseif digest == '' or function_of(id) == digest then
        local entry = stored_entry(id)
        end_lease(id, lease_on(id))
        if entry and (name == '' or entry.owner == name) then
          drop_or_expire(entry)
        end
        if not take_step() then
          return member
        end
      end
    end
    return batch[8 * BATCH]
  end

  return run(function()
    note_change(CLEAR_CHANGE, string.sub(prefix, 1, 4), digest ~= '' and digest or NO_FUNCTION)
    return {'page', clear_batch() or '', digest ~= '' and entries_of_function(digest) or 0}
  end)
end

-- Remove the next batch of entries with a tag, of one tenant or all, and beat the loads that would carry it.
function script.invalidate_tag()
  local stamp, cursor, tag, prefix, name = ARGV[3], ARGV[4], ARGV[5], ARGV[6], ARGV[7] -- '' is as in `clear`
  return run_once(stamp, function()
    note_change(TAG_CHANGE, prefix, tag)
    local start, removed = TAGS .. ':' .. tag .. prefix, 0
    local batch = members_of(TAGS, BATCH, cursor ~= '' and cursor or start)
    for _, member in ipairs(batch) do
      if string.sub(member, 1, #start) ~= start then
        return {'page', '', removed}
      end
      local item = string.sub(member, 3 + TAG_LENGTH)
      local id = string.sub(item, 1, ID_LENGTH)
      local entry = item == id and stored_entry(id)
      if not entry or name == '' or entry.owner == name then
        end_lease(id, lease_on(id))
        if entry and drop_or_expire(entry) then
          removed = removed + 1
        end
      end
      if not take_step() then
        return {'page', member, removed}
      end
    end
    return {'page', batch[BATCH] or '', removed}
  end)
end

-- Remove a shard for good, whatever its layout.
function script.drop()
  return {'count', delete_shard()}
end
