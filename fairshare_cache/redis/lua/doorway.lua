-- Where newcomers wait, as in _policy/doorway.py. Each has a numbered slot, odd in the quiet doorway and even
-- in the loud, and its index is minus that number. A slot's links to what came before it are left out of date
-- once it is first, and a new one points ahead to the number that comes next, so most changes touch no other.
-- needs: layout records

local SLOT_RECORD = '>I6I6I6I6' -- its neighbours in the doorway, then among its owner's newcomers; then the id
local AHEAD, BEHIND, OLDER, YOUNGER, ID = 1, 2, 3, 4, 25

local function slot_field(number)
  return SLOT .. struct.pack('>I6', number)
end

local function slot(number)
  return read(slot_field(number)) or damaged("a newcomer's slot is missing")
end

local function relink(number, which, target)
  local record = slot(number)
  local before, after = string.sub(record, 1, 6 * which - 6), string.sub(record, 6 * which + 1)
  write(slot_field(number), before .. struct.pack('>I6', target) .. after)
end

local function newcomer_in(number)
  return entry_with(string.sub(slot(number), ID))
end

local function doorway_of(entry)
  return entry.index < 0 and rooms()[entry.index % 2 == 1 and QUIET or LOUD]
end

local function add_newcomer(doorway, tenant, entry, born)
  local number = doorway.next
  write(slot_field(number), struct.pack(SLOT_RECORD, doorway.last, number + 2, tenant.newest or 0, 0) .. entry.id)
  if tenant.newest then
    relink(tenant.newest, YOUNGER, number)
  end
  tenant.oldest, tenant.newest = tenant.oldest or number, number
  doorway.last, doorway.next, doorway.size = number, number + 2, doorway.size + entry.size
  entry.index, entry.born = -number, born
end

local function remove_newcomer(tenant, entry)
  local doorway, number = doorway_of(entry), -entry.index
  local ahead, behind, older, younger = struct.unpack(SLOT_RECORD, slot(number))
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
  if tenant.oldest == tenant.newest then
    tenant.oldest, tenant.newest = nil, nil
  elseif number == tenant.oldest then
    tenant.oldest = younger
  elseif number == tenant.newest then
    tenant.newest = older
  else
    relink(older, YOUNGER, younger)
    relink(younger, OLDER, older)
  end
  doorway.size = doorway.size - entry.size
  write(slot_field(number), false)
end
