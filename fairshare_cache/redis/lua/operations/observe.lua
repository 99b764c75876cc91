-- Report on a shard as it is, changing nothing. One that is damaged or not set up is about to start empty.
-- needs: layout records reports

if read('layout') ~= LAYOUT or not read('state') then
  return {'empty'}
end
local finished, reply = pcall(function()
  load_state()
  return report(ARGV[4], ARGV[5])
end)
if finished then
  return reply
end
return type(reply) == 'table' and reply.damage and {'empty'} or error(reply)
