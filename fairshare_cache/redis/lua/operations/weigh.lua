-- Estimate a shard's entries and bytes, changing nothing. The bytes are 0 where MEMORY cannot be run.
-- needs: layout records permission

fields.state, fields.tally = unpack(redis.call('HMGET', DATA, 'state', 'tally'))
local bytes = 0
if may_run('MEMORY', 'USAGE', DATA) then
  bytes = redis.call('MEMORY', 'USAGE', DATA, 'SAMPLES', '1024') or 0
end
return {'weight', pcall(load_state) and state.entries or 0, bytes}
