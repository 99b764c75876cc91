-- Which proven entry goes, as in _policy/marking.py. A phase's end visits a batch of tenants,
-- and later stores carry on.
-- needs: layout records index marking

local function evict_at(tenant, index)
  local victim = entry_at(tenant, index)
  remove_proven(tenant, victim)
  return victim
end

-- Evict an unmarked entry of the tenant uniformly, or a marked one if it has no other.
local function evict_own(tenant)
  return evict_at(tenant, math.floor(random() * (tenant.unmarked > 0 and tenant.unmarked or tenant.pages)))
end

-- Give the tenant with the least clock its turn. Return whether there was one, and any victim.
local function run_least_clock(side)
  local clock, name = first_of(CLOCKS[side])
  if not clock then
    return false
  end
  local tenant = tenant_named(name)
  if tenant.unmarked == 0 or tenant.proven <= reserve_of(tenant) then
    -- A tight tenant keeps its clock, and so tends to replace its own entries when it returns.
    unqueue(tenant)
    if tenant.proven <= reserve_of(tenant) then
      watch(tenant)
    end
    return true
  end
  -- An index past the unmarked entries means that the one with this priority was marked since.
  local index = math.floor(random() * tenant.drawn_from)
  local victim = index < tenant.unmarked and evict_at(tenant, index)
  tenant.drawn_from = tenant.unmarked
  if tenant.unmarked > 0 then
    unqueue(tenant)
    tenant.clock = clock - math.log(1 - random()) / tenant.unmarked
    queue(tenant)
  end
  return true, victim
end

local function unmark(tenant, start)
  tenant.unmarked = tenant.pages
  wind_clock(tenant, start)
end

-- Start a new local phase for a tenant that has marked its reserve.
local function visit(tenant, requester)
  local surplus = tenant.proven - reserve_of(tenant)
  -- The requester's size includes an entry that is not marked yet.
  local enough_marks = surplus > 0 or (surplus == 0 and tenant ~= requester)
  if enough_marks and tenant.pages > 0 and tenant.unmarked == 0 then
    unmark(tenant, 0)
    if surplus > 0 then
      queue(tenant)
    end
  end
  if surplus <= 0 then
    watch(tenant)
  end
end

-- Visit the next tenants that were spent when the phase ended.
local function continue_phase_end(side, requester)
  local room, batch = rooms()[side + PROVEN], members_of(SPENT[side], BATCH)
  for _, member in ipairs(batch) do
    local serial, name = number_and_item(member)
    if serial > room.last_spent then
      room.last_spent = nil
      return
    end
    local tenant = tenant_named(name)
    dequeue(SPENT[side], serial, name)
    tenant.spent = nil
    take_step()
    visit(tenant, requester)
  end
  if #batch < BATCH then
    room.last_spent = nil
  end
end

local function exposed_after(cursor)
  local member = members_of(WATCHED, '1', cursor)[1]
  return member and LARGEST_SIZE - number_and_item(member) > state.share and member
end

-- Reconsider one tenant that a smaller equal share has left above its reserve. They take turns,
-- as in _policy/equal_share.py.
local function expose_next(requester)
  local member = state.last_exposed and exposed_after(state.last_exposed) or exposed_after(nil)
  if not member then
    state.share_fell = nil
    return
  end
  state.last_exposed = member
  local _, name = number_and_item(member)
  local tenant = tenant_named(name)
  unwatch(tenant)
  if not tenant.spent then -- it may have kept its marks, under the reserve that it had
    visit(tenant, requester)
  end
  reconsider(tenant)
end

-- Return a victim, unless none may go or the steps run out. `requester` is charged for an incoming entry.
local function evict_proven(side, requester)
  local room, has_ended_phase = rooms()[side + PROVEN], false
  while take_step() do
    if requester and not requester.queued and requester.unmarked > 0 and requester.proven > reserve_of(requester) then
      if requester.phase ~= room.phase then -- isolated, and at its reserve
        return evict_own(requester)
      end
      queue(requester)
    end
    local had_turn, victim = run_least_clock(side)
    if victim or (has_ended_phase and not (had_turn or room.last_spent)) then
      return victim
    elseif not had_turn and state.share_fell then
      expose_next(requester)
    elseif not had_turn then
      if not room.last_spent then
        -- A tenant that still has unmarked entries becomes isolated just by keeping its old phase number.
        if requester and requester.unmarked == 0 then
          note_spent(requester)
        end
        room.phase, room.last_spent, has_ended_phase = room.phase + 1, state.serial, true
      end
      continue_phase_end(side, requester)
    end
  end
end
