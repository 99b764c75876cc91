-- Doing a request only once, though a client that lost the reply may send it again. See _server.py.

-- Return the operation's reply, and keep it for a repeat. No value is kept, since it would outlast its
-- removal: an operation whose reply has any returns a second, which is for the repeat.
function once(stamp, operation)
  local seconds_kept = 600 -- at least
  local sender, number, its_nonce = struct.unpack('>c8dc8', stamp)
  local deadline, last_number, last_nonce, kept
  if read(RECEIPT .. sender) then
    deadline, last_number, last_nonce, kept = select(2, pcall(cmsgpack.unpack, read(RECEIPT .. sender)))
    if not kept then
      damaged('a receipt cannot be read')
    elseif number <= last_number then
      return its_nonce == last_nonce and kept or {'lost'}
    end
  end

  local reply, for_repeat = operation()
  if not deadline or deadline < now() + seconds_kept then
    if deadline then
      dequeue(RECEIPTS, deadline, sender)
    end
    for _, member in ipairs(members_of(RECEIPTS, '4')) do
      local end_of_other, other = number_and_item(member)
      if end_of_other < now() then
        unlist(member)
        written[RECEIPT .. other] = false
      end
    end
    deadline = now() + 2 * seconds_kept
    enqueue(RECEIPTS, deadline, sender)
  end
  written[RECEIPT .. sender] = cmsgpack.pack(deadline, number, its_nonce, for_repeat or reply)
  return reply
end

-- A request that may be repeated has no stamp.
function run_once(stamp, operation, wanted)
  return run(stamp == '' and operation or function()
    return once(stamp, operation)
  end, wanted)
end
