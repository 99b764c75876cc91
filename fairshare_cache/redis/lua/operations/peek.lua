-- Return a key's value and the seconds that it has left, without counting or marking.
-- needs: transaction entries

local id = ARGV[4]

return run(function()
  local entry = live_entry(id)
  local left = entry and entry.deadline and tostring(entry.deadline - now()) or 'inf'
  return entry and {'present', value_of(entry), left} or {'absent', '', '0'}
end)
