-- End a refresh that stores nothing. If its result was 'rejected', the old value goes too.
-- If it 'failed' or was 'put off', nobody tries again until after a pause.
-- needs: layout transaction roster entries leases runs

local id, name, token, outcome, pause = ARGV[4], ARGV[5], ARGV[6], ARGV[7], tonumber(ARGV[8])

return run(function()
  if outcome ~= 'put off' then
    count(find_tenant(name), outcome == 'failed' and 'refresh_failures' or 'refreshes', 1)
  end
  local lease, entry = lease_on(id), live_entry(id)
  if lease and lease.runs[token] then -- or else the entry is no longer the one that was being refreshed
    set_run(id, lease, token, nil)
    if entry and outcome == 'rejected' then
      drop(entry)
    elseif entry then
      entry.extras = entry.extras or {}
      entry.extras.paused_until = now() + pause
    end
  end
  return {'done'}
end)
