-- Take the next steps towards new settings.
-- needs: records transaction settling

return run(function()
  return {(not state.unsettled or settle()) and 'done' or 'again'}
end)
