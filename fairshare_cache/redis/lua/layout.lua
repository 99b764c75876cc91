-- What every script starts with: a shard's two keys, and the names of the fields in its hash.
-- _linking.py makes a script of each operation, by putting files in place of the lines that need them.

local DATA, INDEX = KEYS[1], KEYS[2]
local LAYOUT, REVISION, SEED = ARGV[1], ARGV[2], ARGV[3] -- an operation's own arguments follow

local ENTRY, VALUE, TENANT, LEASE, FUNCTION = 'e:', 'v:', 't:', 'l:', 'f:'
local POSITION, SLOT, GHOST, GHOSTS, RECEIPT = 'p:', 'q:', 'g:', 'h:', 'r:'

-- What a quick hit needs is packed apart from the rest, so that it decodes nothing else.
local TALLY = '>d' -- the shard's hits
local TENANT_HEAD = '>dd' -- a tenant's unmarked entries and hits

-- The rooms are numbered: a side's doorway has the side's number, and its proven room the next.
local QUIET, LOUD, PROVEN = 1, 3, 1
local BURSTS_PER_CACHE = 16 -- a burst lasts, and a doorway in use holds, this part of the cache

local fields = {} -- the fields of DATA as this script has read or changed them; false if absent

local time
local function now()
  if not time then
    local clock = redis.call('TIME')
    time = clock[1] + clock[2] / 1e6
  end
  return time
end
