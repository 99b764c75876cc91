-- Remove the entry that would be evicted next, or with 'any', one that may be within a reserve.
-- needs: records index transaction ledger roster entries eviction receipts

local may_take_any, stamp = ARGV[4] == 'any', ARGV[5]

local function take_next()
  if not expire_until() then
    return {'again'}
  elseif state.entries == 0 then
    return {'absent'}
  end
  local entry
  if may_take_any then
    entry = entry_with(string.sub(members_of(MEMBERS, '1')[1], 3))
    remove(tenant_named(entry.owner), entry)
  else
    entry = choose_victim(nil, nil)
    if entry then
      lose(tenant_named(entry.owner), entry)
    end
  end
  if not entry then
    return {steps_left <= 0 and 'again' or 'absent'}
  end
  local reply = {'present', entry.id, value_of(entry)}
  unlink(entry)
  if tenant_named(entry.owner).count == 0 then
    depart(tenant_named(entry.owner))
  end
  return reply, {'lost'}
end

return run(function()
  return once(stamp, take_next)
end)
