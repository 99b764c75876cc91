-- Drop the next expired entries, and return them as ids and values.
-- needs: transaction entries receipts

local stamp = ARGV[4]

local function expire_batch()
  local dropped = {}
  for _ = 1, EXPIRY_BATCH do
    local entry = next_expired()
    if not entry then
      return {'page', '', dropped}, #dropped > 0 and {'lost'}
    end
    dropped[#dropped + 1] = {entry.id, value_of(entry)}
    expire(entry)
  end
  return {'page', 'more', dropped}, {'lost'}
end

return run(function()
  return once(stamp, expire_batch)
end)
