-- The store that floods are made of, in half the time: a new key waits in a doorway, and at most one
-- newcomer leaves. It does just what store.lua would, on the first values of each record, and changes nothing
-- until it has seen that there is no more to do. If there is, it returns nothing, and the long way is taken.

-- Places in a record as `unpack_limit` returns it, after the length of what it read.
local T_COUNT, T_SIZE, T_OLDEST, T_NEWEST, T_SINCE_PROOF, T_PERIOD, T_STORED = 2, 3, 4, 5, 6, 7, 8
local T_EVICTIONS, T_BY_OTHERS, T_FIXED, T_LIMIT, T_SIDE = 9, 10, 11, 12, 13
local R_SIZE, R_TARGET, R_FIRST, R_LAST, R_NEXT = 0, 1, 2, 3, 4 -- from the start of a room

function repacked(values, text)
  return cmsgpack.pack(unpack(values, 2)) .. string.sub(text, values[1] + 1)
end

function store_quickly(condition, id, name, value, details)
  local call, pack, unpack_limit, sub = redis.call, cmsgpack.pack, cmsgpack.unpack_limit, string.sub
  local size, ttl, waiters, attempt, load, expected, tags_from = struct.unpack(DETAILS_FORMAT, details)
  if size == 0 or ttl <= 0 or waiters > 0 or attempt ~= FIRST_ATTEMPT or load == REFRESH or tags_from <= #details
    or value == 'offered' or value == 'too long' then
    return
  end
  local ending, digest = sub(id, ID_ENDING), sub(id, 5, 12)
  local layout, its_revision, old, ghost, lease, shard, counts, own, of_function = unpack(call('HMGET', DATA, 'layout',
    'revision', ENTRY .. ending, GHOST .. sub(id, -HASH_LENGTH), LEASE .. ending, 'shard', 'counts', TENANT .. name,
    FUNCTION .. digest))
  local epoch, _, _, leased_tags = cmsgpack.unpack(lease or '\192')
  if layout ~= LAYOUT or old or ghost or not own or tonumber(its_revision) < revision or leased_tags
    or epoch ~= (condition == 'leased' and expected or nil) then
    return
  end

  local hits, misses, leases, last_change, last_nonce = struct.unpack(COUNTS_FORMAT, counts)
  local at, population, used, clock, ghosts, left, stored, quiet, evictions, by_others, earliest =
    unpack_limit(shard, 10)
  local rooms, starts = {unpack_limit(shard, 18, at)}, {2, 7, 11, 16}
  local _, capacity, default_limit, auto, unsettled, divided, period, candidates = unpack_limit(shard, 7, rooms[1])
  local tenant = {unpack_limit(own, 12)}
  local is_scanning = tenant[T_SINCE_PROOF] >= SCANNING_AFTER
  local side = is_scanning and LOUD or tenant[T_SIDE]
  local doorway, own_stored = starts[side], (tenant[T_PERIOD] == period and tenant[T_STORED] or 0) + size
  local is_ending = left == 1 or rooms[10] or rooms[19] -- a period, or either side's phase
  if not auto or unsettled or is_ending or (earliest and earliest <= now())
    or tenant[T_COUNT] == 0 or tenant[T_FIXED] or tenant[T_SIZE] + size > (tenant[T_LIMIT] or default_limit)
    or rooms[doorway + R_TARGET] < divided / BURSTS_PER_CACHE or (leases > 1 and nonce % SWEPT == 0)
    or (4 * own_stored > stored + size and not index_of(candidates, name)) then
    return
  end

  local from, most -- the fullest room, if anything must go
  for number = 1, used + size > capacity and 4 or 0 do
    local held = rooms[starts[number] + R_SIZE]
    if held > 0 and (not from or held - rooms[starts[number] + R_TARGET] > most) then
      from, most = number, held - rooms[starts[number] + R_TARGET]
    end
  end
  if from and is_scanning and rooms[starts[LOUD]] > divided / BURSTS_PER_CACHE and rooms[2] + rooms[7] > 0 then
    from = LOUD
  elseif used + size > capacity and from ~= QUIET and from ~= LOUD then
    return
  end
  local first, ring = from and rooms[starts[from] + R_FIRST] or 0, changes_field(last_change + 1)
  local first_field, newest_field = slot_field(first), slot_field(tenant[T_NEWEST] or 0)
  local ghosts_field = GHOSTS .. (from == LOUD and '3' or '1')
  local first_slot, newest_slot, of_ghosts, changes =
    unpack(call('HMGET', DATA, first_field, newest_field, ghosts_field, ring))
  found[newest_field], found[ghosts_field] = newest_slot, of_ghosts
  local set, deleted, listed, unlisted, replaced = {}, {}, {}, {}, NO_FUNCTION

  if from then
    local _, behind, older, younger, field = cmsgpack.unpack(first_slot)
    local record, its_lease = unpack(call('HMGET', DATA, field, LEASE .. sub(field, 2)))
    local _, deadline, is_inline, freed, _, _, tags, _, owner_name, id_start = cmsgpack.unpack(record)
    local owners = owner_name == name and own or call('HGET', DATA, TENANT .. owner_name)
    local owner = owner_name == name and tenant or {unpack_limit(owners, 12)}
    if tags or its_lease or used + size - freed > capacity or owner[T_FIXED] or owner[T_COUNT] == 1 then
      return
    end
    local victim, room = id_start .. sub(field, 2), starts[from]
    rooms[room + R_SIZE], rooms[room + R_FIRST] = rooms[room + R_SIZE] - freed, first + behind
    owner[T_OLDEST], owner[T_NEWEST] = ends_without(first, older, younger, owner[T_OLDEST], owner[T_NEWEST])
    owner[T_COUNT] = owner[T_COUNT] - 1
    owner[T_SIZE], owner[T_EVICTIONS] = owner[T_SIZE] - freed, (owner[T_EVICTIONS] or 0) + 1
    state = {ghosts = ghosts}
    add_ghost(from, victim, population)
    set = {ghosts_field, encode_ghosts(ghost_records[ghosts_field])}
    population, used, ghosts, evictions = population - 1, used - freed, state.ghosts, (evictions or 0) + 1
    deleted = {field, first_field, not is_inline and VALUE .. victim or nil}
    unlisted = {MEMBERS .. ':' .. victim, deadline and DEADLINES .. ':' .. struct.pack('>d', deadline) .. victim or nil}
    if owner ~= tenant then
      owner[T_BY_OTHERS], by_others = (owner[T_BY_OTHERS] or 0) + 1, (by_others or 0) + 1
      set[3], set[4] = TENANT .. owner_name, repacked(owner, owners)
    end
    replaced = sub(victim, 5, 12)
  end

  local number, newest, deadline = rooms[doorway + R_NEXT], tenant[T_NEWEST], ttl < math.huge and now() + ttl
  local slot = pack(rooms[doorway + R_LAST] - number, 2, (newest or number) - number, 0, ENTRY .. ending)
  if newest then
    relink(newest, YOUNGER, number)
  end
  rooms[doorway + R_SIZE] = rooms[doorway + R_SIZE] + size
  rooms[doorway + R_LAST], rooms[doorway + R_NEXT] = number, number + 2
  tenant[T_COUNT], tenant[T_SIZE] = tenant[T_COUNT] + 1, tenant[T_SIZE] + size
  tenant[T_OLDEST], tenant[T_NEWEST] = tenant[T_OLDEST] or number, number
  tenant[T_SINCE_PROOF], tenant[T_PERIOD], tenant[T_STORED] = tenant[T_SINCE_PROOF] + 1, period, own_stored
  if deadline then
    listed = {'0', DEADLINES .. ':' .. struct.pack('>d', deadline) .. id}
    earliest = math.min(earliest or deadline, deadline)
  end
  if #value > LONGEST_INLINE_VALUE then
    set[#set + 1], set[#set + 2], value = VALUE .. id, value, false
  end
  if lease then
    deleted[#deleted + 1], leases = LEASE .. ending, leases - 1
  else
    listed[#listed + 1], listed[#listed + 2] = '0', MEMBERS .. ':' .. id
  end
  last_change, last_nonce = last_change + 1, (31 * last_nonce + nonce) % 2 ^ 47
  changes = (last_change % CHANGES_PER_FIELD > 0 and assert(changes) or '')
    .. struct.pack(CHANGE_FORMAT, last_nonce, ENTRY_CHANGE, id, sub(id, -8))
  shard = pack(population + 1, used + size, clock + 1, ghosts, left - 1, stored + size,
    quiet + (side == QUIET and size or 0), evictions, by_others, earliest) .. repacked(rooms, shard)
  local entry = pack(-number, deadline, value, size, load ~= UNTIMED and now(), false, false, clock + 1, name,
    sub(id, 1, ID_ENDING - 1))

  if not refused_write() then
    if replaced ~= digest then
      count_entry(digest, 1)
      count_entry(replaced, -1)
      of_function = written[FUNCTION .. digest]
    end
    for field, text in pairs(written) do
      local into = text and set or deleted
      into[#into + 1], into[#into + 2] = field, text or nil
    end
    _ = listed[1] and call('ZADD', INDEX, unpack(listed))
    _ = unlisted[1] and call('ZREM', INDEX, unpack(unlisted))
    _ = deleted[1] and call('HDEL', DATA, unpack(deleted))
    call('HSET', DATA, 'shard', shard, ENTRY .. ending, entry, slot_field(number), slot, ring, changes,
      'counts', struct.pack(COUNTS_FORMAT, hits, misses, leases, last_change, last_nonce),
      TENANT .. name, repacked(tenant, own), unpack(set))
    return {'each', tonumber(of_function) or 0}
  end
end
