-- Drop the next expired entries, and say how many went. Unlike a store, this runs on a full server.
-- needs: records transaction entries

return run(function()
  local before = state.entries
  expire_until()
  return {'count', before - state.entries}
end)
