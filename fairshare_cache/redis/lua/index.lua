-- Every ordered list of a shard, as sections of one sorted set.
-- All scores are 0, so members sort as bytes, and a big-endian double of 0 or more sorts as its value.

local MEMBERS = 'm' -- the ids that have an entry or a lease
local TAGS = 't' -- a tag and an id; every section below holds a number and then an item
local DEADLINES, RECEIPTS, ROSTER, DEPARTED, WATCHED = 'd', 'R', 'r', 'x', 'w'

function clocks_of(side)
  return side == QUIET and 'c' or 'C'
end

function spent_of(side)
  return side == QUIET and 's' or 'S'
end

-- For each member that this script has added or removed, the command that would undo that.
local undoing = {}

-- Each of these returns whether it changed anything.
function list(member)
  if redis.call('ZADD', INDEX, '0', member) == 1 then
    undoing[member] = undoing[member] or 'ZREM'
    return true
  end
end

function unlist(member)
  if redis.call('ZREM', INDEX, member) == 1 then
    undoing[member] = undoing[member] or 'ZADD'
    return true
  end
end

function enqueue(section, number, item)
  return list(section .. ':' .. struct.pack('>d', number) .. item)
end

function dequeue(section, number, item)
  return unlist(section .. ':' .. struct.pack('>d', number) .. item)
end

function number_and_item(member)
  return struct.unpack('>d', member, 3), string.sub(member, 11)
end

-- Up to `most` members of a section, from its start or from after the member `cursor`.
function members_of(section, most, cursor)
  local start = '(' .. (cursor or section .. ':')
  return redis.call('ZRANGE', INDEX, start, '(' .. section .. ';', 'BYLEX', 'LIMIT', '0', most)
end

function first_of(section)
  local member = members_of(section, '1')[1]
  if member then
    return number_and_item(member)
  end
end

-- `tags` is their digests, end to end. `item` is an entry's id, or an id and LEASED.
local TAG_LENGTH, TAGS_PER_STEP, LEASED = 8, 4, 'l'
function for_tags(change, tags, item)
  for first = 1, #tags, TAG_LENGTH do
    change(TAGS .. ':' .. string.sub(tags, first, first + TAG_LENGTH - 1) .. item)
  end
  steps_left = steps_left - math.floor(#tags / TAG_LENGTH / TAGS_PER_STEP)
end
