-- Every ordered list of a shard, as sections of one sorted set.
-- All scores are 0, so members sort as bytes, and a big-endian double of 0 or more sorts as its value.

local MEMBERS = 'm' -- the ids of all entries; every other section holds a number and then an item
local CLOCKS, SPENT, DEADLINES, LEASES = 'c', 's', 'd', 'l'
local ROSTER, DEPARTED, WATCHED = 'r', 'x', 'w'
local ACCOUNTS, GRANTS, IDLE_CHECKS, SAMPLES = 'a', 'g', 'i', 'k'

local function enqueue(section, number, item)
  redis.call('ZADD', INDEX, '0', section .. ':' .. struct.pack('>d', number) .. item)
end

local function dequeue(section, number, item)
  redis.call('ZREM', INDEX, section .. ':' .. struct.pack('>d', number) .. item)
end

local function number_and_item(member)
  return struct.unpack('>d', member, 3), string.sub(member, 11)
end

-- Up to `count` members of a section, from its start or from after the member `cursor`.
local function members_of(section, count, cursor)
  local start = '(' .. (cursor or section .. ':')
  return redis.call('ZRANGE', INDEX, start, '(' .. section .. ';', 'BYLEX', 'LIMIT', '0', count)
end

local function first_of(section)
  local member = members_of(section, '1')[1]
  if member then
    return number_and_item(member)
  end
end
