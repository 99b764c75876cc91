-- A room of proven entries: marks, clocks and phases, as in _policy/marking.py.
-- A tenant's proven entries have the positions 0 to pages - 1, the unmarked ones first.

function reserve_of(tenant)
  return tenant.fixed or state.share
end

function marking_of(tenant)
  return state[tenant.side + PROVEN]
end

function surplus_of(tenant)
  return math.max(tenant.proven - (tenant.fixed or 0), 0)
end

function charge_proven(tenant, size)
  local room, before = marking_of(tenant), surplus_of(tenant)
  tenant.proven = tenant.proven + size
  room.size = room.size + surplus_of(tenant) - before
end

function position(tenant, index)
  return POSITION .. struct.pack('>dI4', tenant.serial, index)
end

function entry_at(tenant, index)
  return entry_at_field(read(position(tenant, index)) or damaged("an entry's position is missing"))
end

function put_at(tenant, entry, index)
  entry.index, unsaved[entry] = index, true
  written[position(tenant, index)] = entry.field
end

-- Note that a tenant has run out of unmarked entries. Only such tenants are visited when a phase ends.
function note_spent(tenant)
  if not tenant.spent then
    tenant.spent = next_serial()
    enqueue(spent_of(tenant.side), tenant.spent, tenant.name)
  end
end

local LARGEST_SIZE = 2 ^ 53 -- sizes are listed by their distance from this, so the largest is first

function unwatch(tenant)
  if tenant.watched then
    dequeue(WATCHED, LARGEST_SIZE - tenant.watched, tenant.name)
    tenant.watched = nil
  end
end

-- Note a tenant that is within the equal share, so that it is found when the share falls below its size.
function watch(tenant)
  if state.default_reserve > 0 and not tenant.fixed and tenant.size > (tenant.watched or 0) then
    unwatch(tenant)
    tenant.watched = tenant.size
    enqueue(WATCHED, LARGEST_SIZE - tenant.size, tenant.name)
  end
end

function wind_clock(tenant, start)
  tenant.phase, tenant.drawn_from = marking_of(tenant).phase, tenant.unmarked
  if not tenant.queued then
    tenant.clock = start - math.log(1 - random()) / tenant.unmarked
  end
end

function queue(tenant)
  if not tenant.queued then
    tenant.queued = true
    enqueue(clocks_of(tenant.side), tenant.clock, tenant.name)
  end
end

function unqueue(tenant)
  if tenant.queued then
    tenant.queued = nil
    dequeue(clocks_of(tenant.side), tenant.clock, tenant.name)
  end
end

-- Note that a tenant's reserve or holdings have changed.
function reconsider(tenant)
  if tenant.unmarked == 0 then
    note_spent(tenant)
  elseif tenant.proven <= reserve_of(tenant) then
    watch(tenant)
  elseif not tenant.queued then
    if tenant.phase ~= marking_of(tenant).phase then -- it was isolated, and has outgrown its reserve
      wind_clock(tenant, 0)
    end
    queue(tenant)
  end
end

function leave_marking(tenant)
  unqueue(tenant)
  if tenant.spent then
    dequeue(spent_of(tenant.side), tenant.spent, tenant.name)
    tenant.spent = nil
  end
end

-- Add a marked entry, for which its owner has been charged.
function add_proven(tenant, entry)
  put_at(tenant, entry, tenant.pages)
  entry.born, tenant.pages = nil, tenant.pages + 1
  if not (tenant.queued and tenant.unmarked > 0) then
    reconsider(tenant)
  end
end

function mark(tenant, entry)
  if entry.index < tenant.unmarked then
    local boundary = tenant.unmarked - 1
    tenant.unmarked = boundary
    if entry.index < boundary then
      put_at(tenant, entry_at(tenant, boundary), entry.index)
      put_at(tenant, entry, boundary)
    end
    if boundary == 0 then
      note_spent(tenant)
    end
  end
end

function remove_proven(tenant, entry)
  mark(tenant, entry)
  tenant.pages = tenant.pages - 1
  if entry.index < tenant.pages then
    put_at(tenant, entry_at(tenant, tenant.pages), entry.index)
  end
  written[position(tenant, tenant.pages)] = false
  charge_proven(tenant, -entry.size)
end

-- Which proven entry goes. A phase's end visits a batch of tenants, and later stores carry on.

function evict_at(tenant, index)
  local victim = entry_at(tenant, index)
  remove_proven(tenant, victim)
  return victim
end

-- Evict an unmarked entry of the tenant uniformly, or a marked one if it has no other.
function evict_own(tenant)
  return evict_at(tenant, math.floor(random() * (tenant.unmarked > 0 and tenant.unmarked or tenant.pages)))
end

-- Give the tenant with the least clock its turn. Return whether there was one, and any victim.
function run_least_clock(side)
  local clock, name = first_of(clocks_of(side))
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

function unmark(tenant, start)
  tenant.unmarked = tenant.pages
  wind_clock(tenant, start)
end

-- Start a new local phase for a tenant that has marked its reserve.
function visit(tenant, requester)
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
function continue_phase_end(side, requester)
  local room, batch = state[side + PROVEN], members_of(spent_of(side), BATCH)
  for _, member in ipairs(batch) do
    local serial, name = number_and_item(member)
    if serial > room.last_spent then
      room.last_spent = nil
      return
    end
    local tenant = tenant_named(name)
    dequeue(spent_of(side), serial, name)
    tenant.spent = nil
    take_step()
    visit(tenant, requester)
  end
  if #batch < BATCH then
    room.last_spent = nil
  end
end

function exposed_after(cursor)
  local member = members_of(WATCHED, '1', cursor)[1]
  return member and LARGEST_SIZE - number_and_item(member) > state.share and member
end

-- Reconsider one tenant that a smaller equal share has left above its reserve. They take turns,
-- as in _policy/equal_share.py.
function expose_next(requester)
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
function evict_proven(side, requester)
  local room, has_ended_phase = state[side + PROVEN], false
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
