-- Where newcomers wait, as in _policy/doorway.py. Each has a numbered slot, odd in the quiet doorway and even
-- in the loud, and its index is minus that number. A slot's links to what came before it are left out of date
-- once it is first, and a new one points ahead to the number that comes next, so most changes touch no other.

-- A slot has its neighbours in the doorway, then those among its owner's newcomers, and its entry's field.
-- Each link is a distance from its own number, since that is short.
local AHEAD, BEHIND, OLDER, YOUNGER, FIELD = 1, 2, 3, 4, 5

function slot_field(number)
  return SLOT .. struct.pack('>I6', number)
end

function slot_in(field)
  local slot = {select(2, pcall(cmsgpack.unpack, read(field)))}
  return type(slot[FIELD]) == 'string' and slot or damaged("a newcomer's slot is missing")
end

function relink(number, which, target)
  local field = slot_field(number)
  local slot = slot_in(field)
  slot[which] = target - number
  written[field] = cmsgpack.pack(unpack(slot, AHEAD, FIELD))
end

function newcomer_in(number)
  return entry_at_field(slot_in(slot_field(number))[FIELD])
end

function doorway_of(entry)
  return entry.index < 0 and state[entry.index % 2 == 1 and QUIET or LOUD]
end

function add_newcomer(doorway, tenant, entry, born)
  local number = doorway.next
  local slot = {doorway.last - number, 2, (tenant.newest or number) - number, 0, entry.field}
  written[slot_field(number)] = cmsgpack.pack(unpack(slot, AHEAD, FIELD))
  if tenant.newest then
    relink(tenant.newest, YOUNGER, number)
  end
  tenant.oldest, tenant.newest = tenant.oldest or number, number
  doorway.last, doorway.next, doorway.size = number, number + 2, doorway.size + entry.size
  entry.index, entry.born, unsaved[entry] = -number, born, true
end

-- Take a slot from among its owner's newcomers, and return the oldest and the newest of the rest.
function ends_without(number, older, younger, oldest, newest)
  if oldest == newest then
    return false, false
  elseif number ~= oldest and number ~= newest then
    relink(number + older, YOUNGER, number + younger)
    relink(number + younger, OLDER, number + older)
  end
  return number == oldest and number + younger or oldest, number == newest and number + older or newest
end

function remove_newcomer(tenant, entry)
  local doorway, number = doorway_of(entry), -entry.index
  local field = slot_field(number)
  local slot = slot_in(field)
  local ahead, behind = number + slot[AHEAD], number + slot[BEHIND]
  if number == doorway.first then
    doorway.first = behind
  else
    relink(ahead, BEHIND, behind)
    if number == doorway.last then
      doorway.last = ahead
    else
      relink(behind, AHEAD, ahead)
    end
  end
  tenant.oldest, tenant.newest = ends_without(number, slot[OLDER], slot[YOUNGER], tenant.oldest, tenant.newest)
  doorway.size = doorway.size - entry.size
  written[field] = false
end
