-- Remove a shard for good, whatever its layout.
-- needs: permission

return {'count', delete_shard()}
