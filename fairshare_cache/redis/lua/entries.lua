-- Adding and dropping an entry's records, and lifetimes.
-- needs: layout records index ledger roster

local EXPIRY_BATCH = 32 -- an operation drops this many expired entries, and more only if it needs to
local TAGS_PER_STEP = 4
local NO_FUNCTION = string.rep('\0', 8)

-- An id is 4 bytes from the tenant, 8 from the decorated function, and 16 from the whole key.
local function function_of(id)
  return string.sub(id, 5, 12)
end

local function entries_of_function(digest)
  return tonumber(read(FUNCTION .. digest)) or 0
end

local function count_entry(id, change)
  local digest = function_of(id)
  if digest ~= NO_FUNCTION then
    local total = entries_of_function(digest) + change
    write(FUNCTION .. digest, total > 0 and tostring(total))
  end
end

-- A value that is missing reads as an empty one, which no client accepts.
local function value_of(entry)
  return read(VALUE .. entry.id) or ''
end

local function link(entry, value)
  entries[entry.id] = entry
  write(VALUE .. entry.id, value)
  list(MEMBERS .. ':' .. entry.id)
  if entry.extras and entry.extras.tags then
    for_tags(list, entry.extras.tags, entry.id)
  end
  if entry.deadline then
    enqueue(DEADLINES, entry.deadline, entry.id)
    state.mortal = state.mortal + 1
  end
  count_entry(entry.id, 1)
end

local function unlink(entry)
  entries[entry.id] = false
  write(VALUE .. entry.id, false)
  unlist(MEMBERS .. ':' .. entry.id)
  if entry.extras and entry.extras.tags then
    for_tags(unlist, entry.extras.tags, entry.id)
    steps_left = steps_left - math.floor(#entry.extras.tags / TAG_LENGTH / TAGS_PER_STEP)
  end
  if entry.deadline then
    dequeue(DEADLINES, entry.deadline, entry.id)
    state.mortal = state.mortal - 1
  end
  count_entry(entry.id, -1)
end

local function drop(entry)
  local tenant = tenant_named(entry.owner)
  remove(tenant, entry)
  unlink(entry)
  if tenant.count == 0 then
    depart(tenant)
  end
end

local function expire(entry)
  count(tenant_named(entry.owner), 'expirations', 1)
  drop(entry)
end

local function has_expired(entry)
  return entry.deadline and entry.deadline <= now()
end

local function next_expired()
  if state.mortal > 0 then
    local deadline, id = first_of(DEADLINES)
    return (deadline or damaged('a deadline is missing')) <= now() and entry_with(id)
  end
end

local function expire_some()
  for _ = 1, EXPIRY_BATCH do
    local entry = next_expired()
    if not entry then
      return true
    end
    expire(entry)
  end
  return false
end

-- Return whether no expired entry is left. `enough` may say that the rest can wait.
local function expire_until(enough)
  while not (enough and enough()) do
    local entry = next_expired()
    if not entry then
      break
    elseif not take_step() then
      return false
    end
    expire(entry)
  end
  return true
end

local function live_entry(id)
  local entry = stored_entry(id)
  if entry and has_expired(entry) then
    expire_some()
    if stored_entry(id) then
      expire(entry)
    end
  end
  return stored_entry(id)
end
