-- Drop the expired entries, and report on what is left.
-- needs: transaction entries reports

return run(function()
  return expire_until() and report(ARGV[4], ARGV[5]) or {'again'}
end)
