-- The keys that were evicted lately, as in _policy/ghosts.py. A ghost is a field named after the end of its id,
-- which holds its batch's name: a number made of its room and that room's evictions when the batch began.

local LARGEST_BATCH, REPRIEVE_CHANCE, HASH_LENGTH = 16, 0.25, 8

function ghosts_of(number)
  local field = GHOSTS .. string.sub('1234', number, number)
  ghost_records[field] = ghost_records[field] or read(field) and decode_ghosts(read(field)) or {
    evictions = 0, start = 0, finish = 1, filling = '', first = 0, next = 0, listed = 0, returned = 0,
  }
  return ghost_records[field]
end

function has_too_many(ghosts, of_doorway, population)
  if not of_doorway then
    return 4 * ghosts.listed > population
  end
  local live = ghosts.listed - math.min(ghosts.returned, math.floor(population / 4))
  return 2 * live > population or (4 * live > population and state.ghosts > population)
end

function push_batch(number, ghosts, batch)
  written[GHOSTS .. number .. ':' .. ghosts.next] = batch
  ghosts.next = ghosts.next + 1
end

function forget_oldest_batch(number, ghosts)
  local field = GHOSTS .. number .. ':' .. ghosts.first
  local batch = read(field) or damaged('a batch of ghosts is missing')
  written[field] = false
  ghosts.first = ghosts.first + 1
  if number % 2 == 1 and random() < REPRIEVE_CHANCE then -- or no key of a long loop would ever be proven
    return push_batch(number, ghosts, batch)
  end
  local name, listed = string.sub(batch, 1, 6), {}
  for first = 7, #batch, HASH_LENGTH do
    listed[#listed + 1] = GHOST .. string.sub(batch, first, first + HASH_LENGTH - 1)
  end
  read_all(listed)
  for _, ghost in ipairs(listed) do
    if read(ghost) == name then
      written[ghost] = false
      state.ghosts = state.ghosts - 1
    elseif ghosts.returned > 0 then
      ghosts.returned = ghosts.returned - 1
    end
  end
  ghosts.listed = ghosts.listed - #listed
end

-- Its key has no ghost yet, since the store that brought it in took any.
function add_ghost(number, id, population)
  local ghosts, hash = ghosts_of(number), string.sub(id, -HASH_LENGTH)
  local name = struct.pack('>I6', 4 * ghosts.start + number - 1)
  written[GHOST .. hash] = name
  state.ghosts = state.ghosts + 1
  ghosts.evictions, ghosts.filling = ghosts.evictions + 1, ghosts.filling .. hash
  if ghosts.evictions == ghosts.finish then
    push_batch(number, ghosts, name .. ghosts.filling)
    ghosts.listed, ghosts.filling = ghosts.listed + ghosts.finish - ghosts.start, ''
    ghosts.start = ghosts.finish
    ghosts.finish = ghosts.finish + math.min(LARGEST_BATCH, math.floor(population / 32) + 1)
    for _ = 1, 4 do -- if the cache has shrunk, later evictions go on with it
      if has_too_many(ghosts, number % 2 == 1, population) then
        forget_oldest_batch(number, ghosts)
      end
    end
  end
end

-- Remove a key's ghost, if it has one. Return its room, and the evictions from there since.
function take_ghost(id)
  local field = GHOST .. string.sub(id, -HASH_LENGTH)
  if read(field) then
    local name = struct.unpack('>I6', read(field))
    local number = name % 4 + 1
    local ghosts = ghosts_of(number)
    written[field] = false
    state.ghosts, ghosts.returned = state.ghosts - 1, ghosts.returned + 1
    return number, ghosts.evictions - math.floor(name / 4)
  end
end
