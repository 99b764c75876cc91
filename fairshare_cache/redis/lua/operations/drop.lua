-- Remove a shard for good, whatever its layout.
-- needs: layout

return {'count', redis.call('UNLINK', DATA, INDEX)}
