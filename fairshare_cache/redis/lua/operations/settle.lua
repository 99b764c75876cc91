-- Take the next steps towards new settings.

return run(function()
  return {(not state.unsettled or settle()) and 'done' or 'again'}
end)
