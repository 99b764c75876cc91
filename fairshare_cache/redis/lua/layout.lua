-- What a shard holds: its two keys, the fields of its hash, and the records in those.
-- _scripts.py makes a script of each `function script.NAME`, with whatever it uses from any of these files.
--
-- INDEX is a sorted set with the ordered lists: keys, tenants, clocks, deadlines, receipts and tags.
-- DATA is a hash with these fields. Tenants and keys appear only inside fields and members.
--   layout, migration   The version and the shard count, such as 3/6, and how far any migration has come.
--   settings, revision  The settings that apply, and their revision.
--   deployed            The settings that the last deploy opened the name with.
--   named, a:NUMBER     How many tenants the settings name, and each one's reserve and limit.
--   amendment, origin   The last change to one tenant's amounts, and the revision from which such changes began.
--   refitting           That tenant, until it has been brought within them.
--   shard, counts       The shard's amounts, totals and rooms, and its hits and misses.
--   t:TENANT, n:TENANT  A tenant's size, clock and counters, and its hits and misses.
--   E..., v:ID          An entry's record with its signed key and value, which have the second field if long.
--   p:..., q:...        The place of a proven entry in its tenant's list, and of a newcomer in its doorway.
--   g:..., h:...        The ghost of a recently evicted key, and the lists by which ghosts are forgotten.
--   L..., f:FUNCTION    A lease, and a decorated function's number of entries.
--   c:...               The shard's last 1,024 stores, removals and invalidations, as digests.
--   r:SENDER            A receipt, from which a repeated request is answered. A process has one for each such
--                       request that it has had under way at once. It holds no value, and later requests
--                       remove it once it has been unused for 20 minutes.

local DATA, INDEX = KEYS[1], KEYS[2]
local LAYOUT, HEADER = ARGV[1], ARGV[2] -- a script's own arguments follow
local HEADER_FORMAT, HEADER_LENGTH = '>I6I4I6', 16 -- the settings' revision, a seed and a nonce; then late hits

-- An id is 4 bytes from the tenant, 8 from the decorated function, and 16 from the whole key.
local NO_FUNCTION = '\0\0\0\0\0\0\0\0'
-- Fields are named after its last 13, which makes a name that Redis keeps in 16 bytes.
local ENTRY, LEASE, ID_ENDING = 'E', 'L', -13
local TENANT, TENANT_COUNTS, AMOUNTS, FUNCTION, VALUE = 't:', 'n:', 'a:', 'f:', 'v:'
local POSITION, SLOT, GHOST, GHOSTS, RECEIPT, CHANGES = 'p:', 'q:', 'g:', 'h:', 'r:', 'c:'
local LONGEST_INLINE_VALUE = 1024 -- a longer one has a field to itself, since its entry is rewritten at times

-- The rooms are numbered: a side's doorway has the side's number, and its proven room the next.
local QUIET, LOUD, PROVEN = 1, 3, 1
local BURSTS_PER_CACHE = 16 -- a burst lasts, and a doorway in use holds, this part of the cache

-- What a quick lookup changes is packed apart from the rest, so that it decodes nothing else.
local COUNTS_FORMAT, COUNTS_LENGTH = '>I6I6I4I6I6', 28 -- hits, misses, leases, the last change and its nonce
local TENANT_COUNTS_FORMAT, TENANT_COUNTS_LENGTH = '>I6I6I4', 16 -- hits, misses and unmarked entries

-- A record is stored as its values in MessagePack, with false for those that it lacks. Each of these lines
-- defines `decode_NAME` and `encode_NAME`. Braces are tables within it, which are numbered from 1.
-- What quick_store.lua needs comes first.
record('state', [[
  entries used time ghosts left stored quiet evictions evicted_by_others earliest_deadline
  {size target first last next} {size target phase last_spent}
  {size target first last next} {size target phase last_spent}
  capacity default_limit auto unsettled divided period candidates
  loud weight default_reserve reserved unreserved share share_fell serial protected holders departed
  refit_cursor holder_cursor lease_cursor last_exposed expirations refusals refreshes refresh_failures
]])
record('tenant', [[
  count size oldest newest stores_since_proof period stored evictions evicted_by_others fixed limit side
  serial named departed watched pages proven phase clock drawn_from queued spent
  expirations refusals refreshes refresh_failures
]])
-- `index` is a proven entry's position, or minus a newcomer's slot. A newcomer is `born` at its store.
record('entry', [[index deadline value size stored_at paused_until tags born owner id_start]])
record('ghosts', [[evictions start finish first next listed returned filling]])

local time
function now()
  if not time then
    local clock = redis.call('TIME')
    time = clock[1] + clock[2] / 1e6
  end
  return time
end

-- The client sends one random number, and Lehmer's generator stretches it. Doubles hold it exactly.
local revision, draw, nonce = struct.unpack(HEADER_FORMAT, HEADER)
function random()
  draw = draw * 48271 % 2147483647
  return draw / 2147483647
end
