-- Loads in flight. A lease has a holder, who is loading, and an epoch, which a store must quote.
-- Taking over an expired lease keeps its epoch, so a load that was only slow is still stored.
-- An invalidation ends the lease, epoch and all.

local EPOCH_SECONDS = 3600 -- how long an expired lease waits for its holder to come back

local function lease_on(id)
  local record = state.leases > 0 and read(LEASE .. id)
  if record then
    local deadline, epoch, holder = cmsgpack.unpack(record)
    return {deadline = deadline, epoch = epoch, holder = holder}
  end
end

local function end_lease(id)
  local lease = lease_on(id)
  if lease then
    dequeue(LEASES, lease.deadline, id)
    write(LEASE .. id, false)
    state.leases = state.leases - 1
  end
end

local function start_lease(id, epoch, holder, seconds)
  end_lease(id)
  if state.leases > 0 then
    local deadline, oldest = first_of(LEASES)
    if deadline + EPOCH_SECONDS < now() then
      end_lease(oldest)
    end
  end
  write(LEASE .. id, cmsgpack.pack(now() + seconds, epoch, holder))
  enqueue(LEASES, now() + seconds, id)
  state.leases = state.leases + 1
end
