-- Running an operation so that it happens whole or not at all, since Redis does not roll a script back.
-- The hash is written only at the end, and changes to the index can be undone.
-- needs: layout records index permission

-- Drop all but the settings, from which the next client to call sets the shard up again.
local function start_empty()
  local revision, settings = unpack(redis.call('HMGET', DATA, 'revision', 'settings'))
  delete_shard()
  if revision and settings then
    redis.call('HSET', DATA, 'layout', LAYOUT, 'revision', revision, 'settings', settings)
  end
end

local function guarded(operation)
  -- Asked first, because a user who is refused one of these could neither finish nor undo.
  local may = redis.acl_check_cmd
  local refused = not may('ZADD', INDEX, '0', '') and 'zadd' or not may('ZREM', INDEX, '') and 'zrem'
    or not may('HSET', DATA, '', '') and 'hset' or not may('HDEL', DATA, '') and 'hdel'
  if refused then
    return refusal_of(refused)
  end
  local finished, reply = pcall(operation)
  if finished then
    return reply
  end
  local failure = type(reply) == 'table' and reply or {err = tostring(reply)}
  if failure.damage or string.find(failure.err, 'WRONGTYPE', 1, true) then
    start_empty()
    return {'damaged', failure.damage or 'its index holds something else'}
  end
  for member, command in pairs(undoing) do
    if command == 'ZADD' then
      redis.call('ZADD', INDEX, '0', member)
    else
      redis.call('ZREM', INDEX, member)
    end
  end
  if string.find(failure.err, '^NOPERM') then
    return failure
  end
  return redis.error_reply('ERR a script of the cache failed, and changed nothing: ' .. failure.err)
end

local function run(operation)
  local layout, revision
  layout, revision, fields.state, fields.tally =
    unpack(redis.call('HMGET', DATA, 'layout', 'revision', 'state', 'tally'))
  if layout ~= LAYOUT or not fields.state or (tonumber(revision) or -1) < tonumber(REVISION) then
    return {'unopened'}
  end
  return guarded(function()
    load_state()
    local reply = operation()
    write_back()
    return reply
  end)
end
