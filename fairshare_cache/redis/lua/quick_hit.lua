-- A hit that has nothing to tell the policy: the entry is marked, and this is its first hit or it has
-- been counted in this window. It comes first because a script defines its functions anew on each run,
-- at more cost than all of this.
-- needs: layout

do
  local id = ARGV[4]
  local entry_field, value_field, tenant_field = ENTRY .. id, VALUE .. id, TENANT .. ARGV[5]
  local layout, tally, entry, value, tenant =
    unpack(redis.call('HMGET', DATA, 'layout', 'tally', entry_field, value_field, tenant_field))

  if layout == LAYOUT and tally and entry and value and tenant then
    local entry_stamp, deadline, index = cmsgpack.unpack(entry)
    local stamp, stamp_window, unmarked, hits, unreported, rest = struct.unpack(TENANT_HEAD, tenant)
    local window, all_hits = struct.unpack(TALLY, tally)
    local is_first = entry_stamp == NEVER_HIT and index >= unmarked
    local is_counted = entry_stamp == stamp and (stamp_window == window or stamp_window == NO_WINDOW)
      and unreported < MOST_UNREPORTED

    if (is_first or is_counted) and (not deadline or now() < deadline) then
      if is_first then
        redis.call('HSET', DATA, entry_field, cmsgpack.pack(HIT_ONCE, select(2, cmsgpack.unpack(entry))))
      else
        unreported = unreported + 1
      end
      local head = struct.pack(TENANT_HEAD, stamp, stamp_window, unmarked, hits + 1, unreported)
      redis.call('HSET', DATA,
        tenant_field, head .. string.sub(tenant, rest), 'tally', struct.pack(TALLY, window, all_hits + 1))
      return value
    end
  end
  fields[entry_field], fields[value_field], fields[tenant_field] = entry, value, tenant
end
