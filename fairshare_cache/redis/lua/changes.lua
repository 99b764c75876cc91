-- The ring of a shard's last changes, from which processes learn which of their copies are out of date.
-- Changes are numbered, and each has a nonce that depends on all before it. So a server that has lost some,
-- and given their numbers to others, is found out. See _changes.py.

local CHANGES_KEPT, CHANGES_PER_FIELD = 1024, 4
-- Its nonce, its kind, the start of its tenant's ids, and the end of an id, a tag or a function.
local CHANGE_FORMAT, CHANGE_LENGTH = '>I6c1c4c8', 19
local ENTRY_CHANGE, TAG_CHANGE, CLEAR_CHANGE = 'e', 't', 'c' -- in upper case, they are every tenant's

function changes_field(number)
  return CHANGES .. struct.pack('>H', math.floor(number / CHANGES_PER_FIELD) % (CHANGES_KEPT / CHANGES_PER_FIELD + 1))
end

function note_change(kind, prefix, subject)
  if prefix == '' then
    kind, prefix = string.upper(kind), '\0\0\0\0'
  end
  local number = state.last_change + 1
  local field = changes_field(number)
  local earlier = number % CHANGES_PER_FIELD > 0 and (read(field) or damaged('its changes are missing')) or ''
  state.last_change, state.last_nonce = number, (31 * state.last_nonce + nonce) % 2 ^ 47
  written[field] = earlier .. struct.pack(CHANGE_FORMAT, state.last_nonce, kind, prefix, subject)
end

-- It is noted whether or not there is an entry, since a copy may outlive one.
function note_change_of(id)
  note_change(ENTRY_CHANGE, string.sub(id, 1, 4), string.sub(id, -8))
end

function start_changes()
  state.last_change, state.last_nonce = -1, 0
  note_change(CLEAR_CHANGE, '', NO_FUNCTION)
end

function changes_since(number, its_nonce, last, last_nonce)
  if number == last and its_nonce == last_nonce then
    return {'changes', last, last_nonce, ''}
  elseif number >= 0 and number < last and last - number <= CHANGES_KEPT then
    local fields, skipped = {}, number % CHANGES_PER_FIELD
    for first = number - skipped, last, CHANGES_PER_FIELD do
      fields[#fields + 1] = changes_field(first)
    end
    read_all(fields)
    for index, field in ipairs(fields) do
      fields[index] = found[field] or ''
    end
    local changes = string.sub(table.concat(fields), skipped * CHANGE_LENGTH + 1)
    if #changes == (last - number + 1) * CHANGE_LENGTH and struct.unpack('>I6', changes) == its_nonce then
      return {'changes', last, last_nonce, string.sub(changes, CHANGE_LENGTH + 1)}
    end
  end
  return {'broken', last, last_nonce, ''}
end

-- Return the changes after a position. It is not marked as read-only, so that a replica refuses it.
function script.catch_up()
  return run(function()
    return changes_since(tonumber(ARGV[3]), tonumber(ARGV[4]), state.last_change, state.last_nonce)
  end)
end
