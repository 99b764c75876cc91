-- Running a script briefly, and whole or not at all. Redis serves nobody else meanwhile, and rolls nothing back.
-- The hash is written only at the end, and changes to the index can be undone.

local BATCH = 128
local STEPS_PER_ITEM = 4

-- Loops count their turns here, and leave what is over to a later script.
local steps_left = 2 * BATCH
function take_step()
  steps_left = steps_left - 1
  return steps_left >= 0
end

-- Reply to each item of a request, which is `width` arguments, until too few steps are left for the next.
-- The client sends a few hundred at most, and sends those again that get no reply.
function for_items(first, width, answer)
  local replies = {'each'}
  steps_left = steps_left + STEPS_PER_ITEM * ((#ARGV - first + 1) / width - 1)
  for index = first, #ARGV, width do
    replies[#replies + 1] = answer(unpack(ARGV, index, index + width - 1))
    if steps_left < BATCH then
      break
    end
  end
  return replies
end

function refusal_of(command)
  return redis.error_reply("NOPERM the cache needs '" .. command .. "', which this user may not run")
end

-- A user's ACL may lack a command, or the server itself.
function may_run(...)
  local is_known, is_allowed = pcall(redis.acl_check_cmd, ...)
  return is_known and is_allowed
end

function delete_shard()
  local command = may_run('UNLINK', DATA, INDEX) and 'UNLINK' or may_run('DEL', DATA, INDEX) and 'DEL'
  if not command then
    error(refusal_of('unlink'))
  end
  return redis.call(command, DATA, INDEX)
end

-- Drop all but the settings, from which the next client to call sets the shard up again.
function start_empty()
  written = {}
  local kept = settings_fields()
  delete_shard()
  if found.revision and found.settings then
    written.layout = LAYOUT
    for _, field in ipairs(kept) do
      written[field] = found[field]
    end
    found = {}
    write_fields()
  end
end

-- This is asked first, because a user who is refused one of these could neither finish nor undo.
function refused_write()
  local may = redis.acl_check_cmd
  return not may('ZADD', INDEX, '0', '') and 'zadd' or not may('ZREM', INDEX, '') and 'zrem'
    or not may('HSET', DATA, '', '') and 'hset' or not may('HDEL', DATA, '') and 'hdel'
end

function guarded(operation)
  if refused_write() then
    return refusal_of(refused_write())
  end
  local finished, reply = pcall(operation)
  if finished then
    return reply
  end
  local failure = type(reply) == 'table' and reply.err or tostring(reply)
  local damage = string.match(failure, '^DAMAGED (.*)')
  if damage or string.find(failure, 'WRONGTYPE', 1, true) then
    start_empty()
    return {'damaged', damage or 'its index holds something else'}
  end
  for member, command in pairs(undoing) do
    if command == 'ZADD' then
      redis.call('ZADD', INDEX, '0', member)
    else
      redis.call('ZREM', INDEX, member)
    end
  end
  local preface = string.find(failure, '^NOPERM') and '' or 'ERR a script of the cache failed, and changed nothing: '
  return redis.error_reply(preface .. failure)
end

-- `wanted` is any fields that the operation is sure to read.
function run(operation, wanted)
  wanted = wanted or {}
  local last = #wanted
  wanted[last + 1], wanted[last + 2], wanted[last + 3], wanted[last + 4] = 'layout', 'revision', 'shard', 'counts'
  read_all(wanted)
  if found.layout ~= LAYOUT or not found.shard or (tonumber(found.revision) or -1) < revision then
    return {'unopened'}
  end
  return guarded(function()
    load_state()
    if #HEADER > HEADER_LENGTH then
      count_late_hits()
    end
    local reply = operation()
    write_back()
    return reply
  end)
end

-- The fields that an operation on an id begins with.
function want_id(wanted, id, name)
  local last, ending = #wanted, string.sub(id, ID_ENDING)
  wanted[last + 1], wanted[last + 2] = ENTRY .. ending, LEASE .. ending
  if name and not wanted[name] then
    wanted[name], wanted[last + 3], wanted[last + 4] = true, TENANT .. name, TENANT_COUNTS .. name
  end
end

-- The same for items that begin with an id and a tenant.
function wanted_by_items(first, width)
  local wanted = {}
  for index = first, #ARGV, width do
    want_id(wanted, ARGV[index], ARGV[index + 1])
  end
  return wanted
end
