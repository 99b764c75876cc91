-- Loads in flight. A lease has an epoch, which a store must quote, and the runs of the body that share it:
-- the first, and any that took over. So whichever finishes first is stored, however slow it was.
-- A store or an invalidation ends the lease, epoch and all.

local EPOCH_SECONDS = 3600 -- how long a run that is no longer renewed may still come back
local SWEPT = 64 -- one store in so many looks at so many members

function lease_on(id)
  local field = LEASE .. string.sub(id, ID_ENDING)
  if read(field) then
    local _, epoch, runs, waited_since, tags = pcall(cmsgpack.unpack, read(field))
    return {
      field = field,
      epoch = epoch,
      runs = type(runs) == 'table' and runs or damaged('a lease cannot be read'), -- each one's token and deadline
      waited_since = waited_since or 0, -- the first waiter's arrival or the last takeover, if any
      tags = tags, -- those that the result will carry, if any
    }
  end
end

function end_lease(id, lease)
  if lease then
    if lease.tags then
      for_tags(unlist, lease.tags, id .. LEASED)
    end
    written[lease.field], touched[id], state.leases = false, true, state.leases - 1
  end
end

-- Give a run a new deadline, or with none, end it.
function set_run(id, lease, token, deadline)
  lease.runs[token] = deadline
  if next(lease.runs) then
    written[lease.field] = cmsgpack.pack(lease.epoch, lease.runs, lease.waited_since, lease.tags)
  else
    end_lease(id, lease)
  end
end

-- The token of a run that was alive at a time. Every caller is told the same one.
function holder_at(moment, lease)
  local holder
  for token, deadline in pairs(lease.runs) do
    if moment < deadline and (not holder or token < holder) then
      holder = token
    end
  end
  return holder
end

-- Start a run unless another is alive. Once others have waited `takeover_after`, start one all the same.
-- Return the epoch, or else nil and the other's token.
function start_run(id, lease, token, seconds, takeover_after, is_awaited)
  if not lease then
    lease = {field = LEASE .. string.sub(id, ID_ENDING), epoch = token, runs = {}}
    lease.waited_since = is_awaited and now() or 0
    touched[id], state.leases = true, state.leases + 1
  elseif not lease.runs[token] then -- or else the client has sent the same request again
    local holder = holder_at(now(), lease)
    if holder and lease.waited_since == 0 then
      lease.waited_since = now()
      set_run(id, lease, holder, lease.runs[holder])
    end
    if holder and not (takeover_after and lease.waited_since + takeover_after <= now()) then
      return nil, holder
    end
    lease.waited_since = holder and now() or 0
    for other, deadline in pairs(lease.runs) do
      if deadline + EPOCH_SECONDS < now() then
        lease.runs[other] = nil
      end
    end
  end
  set_run(id, lease, token, now() + seconds)
  return lease.epoch
end

-- Now and then, look among the next members for the leases of workers that died.
function sweep_leases()
  if state.leases > 1 and nonce % SWEPT == 0 then
    local batch, wanted = members_of(MEMBERS, SWEPT, state.lease_cursor), {}
    state.lease_cursor = batch[SWEPT]
    for index, member in ipairs(batch) do
      wanted[index] = LEASE .. string.sub(member, ID_ENDING)
    end
    read_all(wanted)
    for _, member in ipairs(batch) do
      local lease = lease_on(member)
      if lease and not holder_at(now() - EPOCH_SECONDS, lease) and take_step() then
        end_lease(string.sub(member, 3), lease)
      end
    end
  end
end

-- Say that runs are still alive, and which tags their results will carry, so that invalidating one beats them.
function script.renew()
  local seconds = tonumber(ARGV[3])
  return run(function()
    return for_items(4, 3, function(id, token, tags)
      local lease = lease_on(id)
      if not (lease and lease.runs[token]) then
        return 0
      end
      for_tags(function(member) -- runs of one key may differ in their tags, so the lease has them all
        if list(member) then
          lease.tags = (lease.tags or '') .. string.sub(member, 3, 2 + TAG_LENGTH)
        end
      end, tags, id .. LEASED)
      set_run(id, lease, token, now() + seconds)
      return 1
    end)
  end)
end

-- If a refresh's result was 'rejected', the old value goes too.
-- If it 'failed' or was 'put off', nobody tries again until after a pause.
function end_refresh(id, ending, pause)
  local entry = live_entry(id)
  if ending == 'rejected' then
    note_change_of(id)
    if entry then
      drop(entry)
    end
  elseif entry then
    entry.paused_until, unsaved[entry] = now() + pause, true
  end
end

-- End runs that store nothing, so that a waiter can start one at once. Say of each whether another is alive.
function script.release()
  local pause = tonumber(ARGV[3])
  return run(function()
    sweep_leases()
    return for_items(4, 4, function(id, name, token, ending) -- only a refresh has an ending
      if ending == 'failed' or ending == 'rejected' then
        count(find_tenant(name), ending == 'failed' and 'refresh_failures' or 'refreshes', 1)
      end
      local lease = lease_on(id)
      if lease and lease.runs[token] then -- or else the entry is no longer the one that was being refreshed
        set_run(id, lease, token, nil)
        if ending ~= '' then
          end_refresh(id, ending, pause)
        end
      end
      return lease and holder_at(now(), lease) and 1 or 0
    end)
  end, wanted_by_items(4, 4))
end
