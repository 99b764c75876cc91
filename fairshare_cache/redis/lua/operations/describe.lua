-- Say what a shard holds, changing nothing. This is the one script that is safe on any layout.
-- needs: layout permission

-- The server's own refusal would not say which command it was.
local refused = {}
for _, call in ipairs({
  {'exists'}, {'hdel', ''}, {'hexists', ''}, {'hget', ''}, {'hmget', ''}, {'hset', '', ''}, {'type'},
  {'zadd', '0', ''}, {'zrange', '0', '0'}, {'zrem', ''},
}) do
  if not may_run(call[1], DATA, unpack(call, 2)) then
    refused[#refused + 1] = call[1]
  end
end
refused[#refused + 1] = not may_run('time') and 'time' or nil
if #refused > 0 then
  return refusal_of(table.concat(refused, "', '"))
end

local kind = redis.call('TYPE', DATA).ok
local layout, revision, settings, is_set_up = '', '0', '', 0
if kind == 'hash' then
  layout, revision, settings = unpack(redis.call('HMGET', DATA, 'layout', 'revision', 'settings'))
  is_set_up = redis.call('HEXISTS', DATA, 'state')
end
if kind ~= 'none' and (kind ~= 'hash' or not layout) then
  layout = 'foreign'
end

local policy = ''
if ARGV[4] == 'policy' then
  local memory = redis.pcall('INFO', 'memory') -- an account may be denied it
  if type(memory) == 'string' and not string.find(memory, '\nmaxmemory:0\r', 1, true) then
    local used, most = string.match(memory, 'used_memory:(%d+).*\nmaxmemory:(%d+)')
    policy = string.match(memory, 'maxmemory_policy:(%S+)') or ''
    if string.find(policy, '^volatile') and used and used / most < 0.9 then
      policy = '' -- harmless until the server is full
    end
  end
end
return {layout, revision or '0', settings or '', is_set_up, math.floor(now() * 1000), policy}
