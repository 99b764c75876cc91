-- What every script starts with: a shard's two keys, and the names of the fields in its hash.
-- _scripts.py makes a script of each operation, by putting files in place of the lines that need them.

local DATA, INDEX = KEYS[1], KEYS[2]
local LAYOUT, REVISION, SEED = ARGV[1], ARGV[2], ARGV[3] -- an operation's own arguments follow

local ENTRY, VALUE, TENANT, POSITION, LEASE, FUNCTION, SAMPLE = 'e:', 'v:', 't:', 'p:', 'l:', 'f:', 's:'

-- What a quick hit needs is packed apart from the rest, so that it decodes nothing else.
local TALLY = '>dd' -- the shard's window and hits
local TENANT_HEAD = '>ddddB' -- stamp, the window that ends it, unmarked entries, hits, unreported hits
local NEVER_HIT, HIT_ONCE = 0, -1 -- an entry's stamps, besides its owner's
local NO_WINDOW = -1
local MOST_UNREPORTED = 255

local fields = {} -- the fields of DATA as this script has read or changed them; false if absent

local time
local function now()
  if not time then
    local clock = redis.call('TIME')
    time = clock[1] + clock[2] / 1e6
  end
  return time
end
