-- Remove the next batch of entries with a tag, of one tenant or all, and beat the loads that would carry it.
-- needs: records index transaction entries leases receipts

local cursor, tag, prefix, name = ARGV[4], ARGV[5], ARGV[6], ARGV[7] -- '' stands for the start, or for all
local stamp = ARGV[8]

local ID_LENGTH = 28

local function invalidate_batch()
  local start, removed = TAGS .. ':' .. tag .. prefix, 0
  local batch = members_of(TAGS, BATCH, cursor ~= '' and cursor or start)
  for _, member in ipairs(batch) do
    if string.sub(member, 1, #start) ~= start then
      return {'page', '', removed}
    end
    local item = string.sub(member, 3 + TAG_LENGTH)
    local id = string.sub(item, 1, ID_LENGTH)
    local entry = item == id and entry_with(id)
    if not entry or name == '' or entry.owner == name then
      local lease = lease_on(id)
      steps_left = steps_left - (lease and lease.tags and #lease.tags / TAG_LENGTH / TAGS_PER_STEP or 0)
      end_lease(id)
      if entry and has_expired(entry) then
        expire(entry)
      elseif entry then
        drop(entry)
        removed = removed + 1
      end
    end
    if not take_step() then
      return {'page', member, removed}
    end
  end
  return {'page', batch[BATCH] or '', removed}
end

return run(function()
  return once(stamp, invalidate_batch)
end)
