-- Estimate a shard's entries and bytes, changing nothing. The bytes are 0 for a user who may not ask.
-- needs: layout records

fields.state, fields.tally = unpack(redis.call('HMGET', DATA, 'state', 'tally'))
local bytes = 0
if redis.acl_check_cmd('MEMORY', 'USAGE', DATA) then
  bytes = redis.call('MEMORY', 'USAGE', DATA, 'SAMPLES', '1024') or 0
end
return {'weight', pcall(load_state) and state.entries or 0, bytes}
