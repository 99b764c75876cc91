-- Say what a shard holds, changing nothing. This is the one script that is safe on any layout.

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
    policy = string.match(memory, 'maxmemory_policy:(%S+)') or ''
  end
end
return {layout, revision or '0', settings or '', is_set_up, math.floor(now() * 1000), policy}
