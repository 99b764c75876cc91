-- Every ordered list of a shard, as sections of one sorted set.
-- All scores are 0, so members sort as bytes, and a big-endian double of 0 or more sorts as its value.
-- needs: layout

local MEMBERS = 'm' -- the ids of all entries
local TAGS = 't' -- a tag and an id; every section below holds a number and then an item
local CLOCKS, SPENT = {[QUIET] = 'c', [LOUD] = 'C'}, {[QUIET] = 's', [LOUD] = 'S'}
local DEADLINES, LEASES, RECEIPTS = 'd', 'l', 'R'
local ROSTER, DEPARTED, WATCHED = 'r', 'x', 'w'

-- For each member that this script has added or removed, the command that would undo that.
local undoing = {}

local function list(member)
  if redis.call('ZADD', INDEX, '0', member) == 1 then
    undoing[member] = undoing[member] or 'ZREM'
  end
end

local function unlist(member)
  if redis.call('ZREM', INDEX, member) == 1 then
    undoing[member] = undoing[member] or 'ZADD'
  end
end

local function enqueue(section, number, item)
  list(section .. ':' .. struct.pack('>d', number) .. item)
end

local function dequeue(section, number, item)
  unlist(section .. ':' .. struct.pack('>d', number) .. item)
end

local function number_and_item(member)
  return struct.unpack('>d', member, 3), string.sub(member, 11)
end

-- Up to `most` members of a section, from its start or from after the member `cursor`.
local function members_of(section, most, cursor)
  local start = '(' .. (cursor or section .. ':')
  return redis.call('ZRANGE', INDEX, start, '(' .. section .. ';', 'BYLEX', 'LIMIT', '0', most)
end

local function first_of(section)
  local member = members_of(section, '1')[1]
  if member then
    return number_and_item(member)
  end
end

-- `tags` is their digests, end to end. `item` is an entry's id, or an id and LEASED.
local TAG_LENGTH, LEASED = 8, 'l'
local function for_tags(change, tags, item)
  for first = 1, #tags, TAG_LENGTH do
    change(TAGS .. ':' .. string.sub(tags, first, first + TAG_LENGTH - 1) .. item)
  end
end
