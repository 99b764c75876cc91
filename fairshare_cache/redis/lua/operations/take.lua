-- Remove a key's entry, and stop any load of it from storing its result.
-- needs: transaction entries leases receipts

local id, wants_value, stamp = ARGV[4], ARGV[5] == 'value', ARGV[6]

local function take()
  end_lease(id)
  local entry = live_entry(id)
  local reply = {entry and 'present' or 'absent', entry and wants_value and value_of(entry) or ''}
  if entry then
    drop(entry)
  end
  reply[3] = entries_of_function(function_of(id))
  return reply, entry and wants_value and {'lost'}
end

return run(function()
  return once(stamp, take)
end)
