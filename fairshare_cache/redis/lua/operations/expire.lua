-- Drop the next expired entries, and return them as ids and values.
-- needs: transaction entries

return run(function()
  local dropped = {}
  for _ = 1, EXPIRY_BATCH do
    local entry = next_expired()
    if not entry then
      return {'page', '', dropped}
    end
    dropped[#dropped + 1] = {entry.id, value_of(entry)}
    expire(entry)
  end
  return {'page', 'more', dropped}
end)
