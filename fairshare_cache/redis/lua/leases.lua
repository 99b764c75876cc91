-- Loads in flight. A lease has an epoch, which a store must quote, and the runs of the body that share it:
-- the first, and any that took over. So whichever finishes first is stored, however slow it was.
-- A store or an invalidation ends the lease, epoch and all.
-- needs: layout records index

local EPOCH_SECONDS = 3600 -- how long a run that is no longer renewed may still come back

local function lease_on(id)
  local record = state.leases > 0 and read(LEASE .. id)
  if record then
    local _, deadline, epoch, runs, waited_since, tags = pcall(cmsgpack.unpack, record)
    if not runs then
      damaged('a lease cannot be read')
    end
    return {
      deadline = deadline, -- the latest that any run has had
      epoch = epoch,
      runs = runs, -- each one's token and deadline
      waited_since = waited_since or 0, -- the first waiter's arrival or the last takeover, if any
      tags = tags, -- those that the result will carry, if any
    }
  end
end

local function end_lease(id)
  local lease = lease_on(id)
  if lease then
    dequeue(LEASES, lease.deadline, id)
    if lease.tags then
      for_tags(unlist, lease.tags, id .. LEASED)
    end
    write(LEASE .. id, false)
    state.leases = state.leases - 1
  end
end
