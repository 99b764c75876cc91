-- Commands that a user's ACL may lack, or the server itself.
-- needs: layout

local function refusal_of(command)
  return redis.error_reply("NOPERM the cache needs '" .. command .. "', which this user may not run")
end

local function may_run(...)
  local is_known, is_allowed = pcall(redis.acl_check_cmd, ...)
  return is_known and is_allowed
end

local function delete_shard()
  local command = may_run('UNLINK', DATA, INDEX) and 'UNLINK' or may_run('DEL', DATA, INDEX) and 'DEL'
  if not command then
    error(refusal_of('unlink'))
  end
  return redis.call(command, DATA, INDEX)
end
