-- The runs of a body under a lease: starting, renewing and ending them.
-- needs: layout records index leases

-- The token of a run that is alive. Every caller is told the same one.
local function holder_of_lease(lease)
  local holder
  for token, deadline in pairs(lease.runs) do
    if now() < deadline and (not holder or token < holder) then
      holder = token
    end
  end
  return holder
end

-- Give a run a new deadline, or with none, end it.
local function set_run(id, lease, token, deadline)
  lease.runs[token] = deadline
  if deadline and deadline > lease.deadline then
    if lease.deadline > 0 then
      dequeue(LEASES, lease.deadline, id)
    end
    lease.deadline = deadline
    enqueue(LEASES, deadline, id)
  end
  write(LEASE .. id, cmsgpack.pack(lease.deadline, lease.epoch, lease.runs, lease.waited_since, lease.tags))
  if not next(lease.runs) then
    end_lease(id)
  end
end

-- Start a run unless another is alive. Once others have waited `takeover_after`, start one all the same.
-- Return the epoch, or else nil and the other's token.
local function start_run(id, token, seconds, takeover_after, is_awaited)
  local lease = lease_on(id)
  if not lease then
    if state.leases > 0 then
      local deadline, oldest = first_of(LEASES)
      if deadline and deadline + EPOCH_SECONDS < now() then
        end_lease(oldest)
      end
    end
    lease = {deadline = 0, epoch = token, runs = {}, waited_since = is_awaited and now() or 0}
    state.leases = state.leases + 1
  elseif not lease.runs[token] then -- or else the client has sent the same request again
    local holder = holder_of_lease(lease)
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
