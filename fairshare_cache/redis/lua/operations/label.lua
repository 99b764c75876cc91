-- Say which layout a shard is in and how many there are, or 'foreign', changing nothing.
-- needs: layout

local kind = redis.call('TYPE', DATA).ok
return kind == 'none' and '' or kind == 'hash' and redis.call('HGET', DATA, 'layout') or 'foreign'
