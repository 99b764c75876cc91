-- Who loses an entry, as in _marking.py. Where that visits any number of tenants at once,
-- this visits a batch, and later stores carry on.
-- needs: records index marking roster entries

local victims = {} -- out of their owners' lists, but not yet unlinked

local function evict(tenant, index)
  local victim = entry_at(tenant, index)
  remove(tenant, victim)
  victims[#victims + 1] = victim
end

-- Evict an unmarked entry of the tenant uniformly, or a marked one if it has no other.
local function evict_own(tenant)
  evict(tenant, math.floor(random() * (tenant.unmarked > 0 and tenant.unmarked or tenant.count)))
end

-- Give the tenant with the least clock its turn, which may evict. Return false if nobody is eligible.
local function run_least_clock()
  local clock, name = first_of(CLOCKS)
  if not clock then
    return false
  end
  local tenant = tenant_named(name)
  if tenant.unmarked == 0 or tenant.size <= reserve_of(tenant) then
    -- A tight tenant keeps its clock, and so tends to replace its own entries when it returns.
    unqueue(tenant)
    watch(tenant)
    return true
  end
  -- An index past the unmarked entries means that the one with this priority was marked since.
  local index = math.floor(random() * tenant.drawn_from)
  if index < tenant.unmarked then
    evict(tenant, index)
  end
  tenant.drawn_from = tenant.unmarked
  if tenant.unmarked > 0 then
    unqueue(tenant)
    tenant.clock = clock - math.log(1 - random()) / tenant.unmarked
    queue(tenant)
  end
  return true
end

-- Evict the unmarked entry of least priority among the eligible tenants. Return whether there was one.
local function evict_least()
  local before = #victims
  while #victims == before and take_step() and run_least_clock() do
  end
  return #victims > before
end

local function unmark(tenant, start)
  tenant.unmarked = tenant.count
  revoke_stamps(tenant)
  wind_clock(tenant, start)
end

-- Visit the next tenants that were spent when the phase ended.
local function continue_phase_end(requester)
  local batch = members_of(SPENT, BATCH)
  for _, member in ipairs(batch) do
    local serial, name = number_and_item(member)
    if serial > state.last_spent then
      state.last_spent = nil
      return
    end
    local tenant = tenant_named(name)
    dequeue(SPENT, serial, name)
    tenant.spent = nil
    take_step()
    local surplus = tenant.size - reserve_of(tenant)
    -- The requester's size includes an entry that is not marked yet.
    local enough_marks = surplus > 0 or (surplus == 0 and tenant ~= requester)
    if enough_marks and tenant.count > 0 and tenant.unmarked == 0 then
      unmark(tenant, 0)
      if surplus > 0 then
        queue(tenant)
      end
    end
    if surplus <= 0 then
      watch(tenant)
    end
  end
  if #batch < BATCH then
    state.last_spent = nil
  end
end

-- Start the next global phase. No tenant may be eligible. One that still has unmarked entries
-- becomes isolated just by keeping its old phase number.
local function end_phase(requester)
  state.phase = state.phase + 1
  if requester and requester.unmarked == 0 then
    note_spent(requester)
  end
  state.last_spent = state.serial
  continue_phase_end(requester)
end

-- Reconsider the next tenants that a smaller equal share has left above their reserve.
local function expose_watched()
  for _ = 1, BATCH / 2 do
    local distance, name = first_of(WATCHED)
    if not distance or LARGEST_SIZE - distance <= state.share then
      state.share_fell = nil
      return
    end
    take_step()
    unwatch(tenant_named(name))
    reconsider(tenant_named(name))
  end
end

local function largest_of(holders)
  local largest
  for _, tenant in ipairs(holders) do
    local larger = not largest or tenant.size > largest.size
      or (tenant.size == largest.size and tenant.name < largest.name)
    if larger and tenant.size > (tenant.fixed or 0) then
      largest = tenant
    end
  end
  return largest
end

-- Make room for an entry larger than all that is unreserved, from the largest of the next holders.
local function take_from_moving_reserves(requester, ceiling)
  local own_surplus = requester and requester.size - protected_of(requester) or 0
  if state.used - state.protected == own_surplus then
    return evict_own(requester) -- its own moving reserve is from before the cache shrank
  end
  local batch, holders = members_of(ROSTER, BATCH, state.holder_cursor), {}
  state.holder_cursor = batch[BATCH]
  for _, member in ipairs(batch) do
    local _, name = number_and_item(member)
    if tenant_named(name) ~= requester then
      holders[#holders + 1] = tenant_named(name)
    end
  end
  -- At least one goes whatever the steps left, or the same batch could be read for ever.
  repeat
    local largest = largest_of(holders)
    if largest then
      evict_own(largest)
    end
  until not largest or state.used <= ceiling or not take_step()
  steps_left = steps_left - #batch
end

-- Each of the next two returns whether it finished within this script's steps.
local function trim_to_limit(tenant, limit)
  while tenant.size > limit do
    if not take_step() then
      return false
    end
    if tenant.unmarked == 0 then
      -- A local phase of its own. Its priorities start level with those now being evicted.
      unmark(tenant, first_of(CLOCKS) or 0)
    end
    evict_own(tenant)
  end
  return true
end

local function make_room(requester, ceiling)
  while state.used > ceiling and steps_left > 0 do
    local outgrown = requester and requester.unmarked > 0 and not requester.queued
      and requester.size > reserve_of(requester)
    if outgrown and requester.phase ~= state.phase then -- isolated, and at its reserve
      take_step()
      evict_own(requester)
    else
      if outgrown then
        queue(requester)
      end
      if not evict_least() and steps_left >= 0 then
        if state.share_fell then
          expose_watched()
        elseif state.last_spent then
          continue_phase_end(requester)
        else
          end_phase(requester)
          if not state.last_spent and not first_of(CLOCKS) then
            take_from_moving_reserves(requester, ceiling)
          end
        end
      end
    end
  end
  return state.used <= ceiling
end

local function unlink_victims(requester)
  local emptied = {}
  for _, victim in ipairs(victims) do
    local owner = tenant_named(victim.owner)
    unlink(victim)
    count(owner, 'evictions', 1)
    if requester and owner ~= requester then
      count(owner, 'evicted_by_others', 1)
    end
    if owner ~= requester and owner.count == 0 and not emptied[owner] then
      emptied[owner] = true
      depart(owner)
    end
  end
  victims = {}
end
