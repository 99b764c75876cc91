-- Return the next live entries of one tenant or all, as ids and values, without counting or marking.
-- needs: records index transaction entries

local cursor, prefix, name = ARGV[4], ARGV[5], ARGV[6] -- '' stands for the start, or for all

local MOST_BYTES = 2 ^ 20

return run(function()
  local batch = members_of(MEMBERS, BATCH, cursor ~= '' and cursor or MEMBERS .. ':' .. prefix)
  local found, bytes = {}, 0
  for _, member in ipairs(batch) do
    local id = string.sub(member, 3)
    if string.sub(id, 1, #prefix) ~= prefix then
      return {'page', '', found}
    end
    local entry = entry_with(id)
    if not has_expired(entry) and (name == '' or entry.owner == name) then
      found[#found + 1] = {id, value_of(entry)}
      bytes = bytes + #value_of(entry)
      if bytes > MOST_BYTES then
        return {'page', member, found}
      end
    end
  end
  return {'page', batch[BATCH] or '', found}
end)
