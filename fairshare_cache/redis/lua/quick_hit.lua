-- A hit that has nothing to tell the policy: the entry is proven and marked. It comes before all else,
-- and calls nothing of ours. If anything is amiss, the long way finds out why.
-- needs: layout

do
  local id = ARGV[4]
  local entry_field, value_field, tenant_field = ENTRY .. id, VALUE .. id, TENANT .. ARGV[5]
  local layout, tally, entry, value, tenant =
    unpack(redis.pcall('HMGET', DATA, 'layout', 'tally', entry_field, value_field, tenant_field))

  if layout == LAYOUT and entry and value and tenant and #tenant > 16 and tally and #tally == 8 then
    local _, _, deadline, index = pcall(cmsgpack.unpack, entry)
    local unmarked, hits = struct.unpack(TENANT_HEAD, tenant)
    if type(index) == 'number' and index >= unmarked and (not deadline or now() < deadline)
      and redis.pcall('HSET', DATA,
        tenant_field, struct.pack(TENANT_HEAD, unmarked, hits + 1) .. string.sub(tenant, 17),
        'tally', struct.pack(TALLY, struct.unpack(TALLY, tally) + 1)) == 0 then
      return value
    end
  end
  fields[entry_field], fields[value_field], fields[tenant_field] = entry, value, tenant
end
