-- Return a key's value without counting or marking.
-- needs: transaction entries

local id = ARGV[4]

return run(function()
  local entry = live_entry(id)
  return entry and {'present', value_of(entry)} or {'absent', ''}
end)
