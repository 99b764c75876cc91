-- The error for a user whose ACL lacks a command.

local function refusal_of(command)
  return redis.error_reply("NOPERM the cache needs '" .. command .. "', which this user may not run")
end
