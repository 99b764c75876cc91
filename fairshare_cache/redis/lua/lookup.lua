-- Reading entries, and counting hits and misses.

-- A lookup's options. A decorated function gives a token and a lease's seconds, with which a miss also asks for
-- the lease. Few need the rest: `takeover_after`, `refresh_after`, whether the client keeps a copy, and whether
-- it has queued for a slot. If so it was counted before, and others may be waiting for it.
local CLAIM_FORMAT, CLAIM_LENGTH, OPTIONS_FORMAT = '>c8d', 16, '>c8dddBB'
local QUEUED_TO_REFRESH = 2 -- then it put the refresh off itself. Otherwise that is 0 or 1
-- An entry's size, the seconds until it expires and until it is due, and the last change with its nonce.
local COPY_FORMAT = '>dddI6I6'
local MOST_BYTES = 2 ^ 20 -- of values in a reply, before the last

-- Tell the policy of so many hits.
function protect(tenant, entry, hits)
  if entry.index >= 0 then
    return mark(tenant, entry)
  end
  -- A hit does not prove an entry if it is part of the burst that stored it.
  local needed = math.max(1, math.ceil(state.entries / BURSTS_PER_CACHE) - (state.time - entry.born))
  state.time = state.time + math.min(hits, needed)
  if hits >= needed then
    prove(tenant, entry)
    tenant.stores_since_proof = 0
  end
end

-- Hits that a process served from its copies. They come after the header of any request.
function count_late_hits()
  local at = HEADER_LENGTH + 1
  while at <= #HEADER do
    local id, hits, name
    id, hits, name, at = struct.unpack('>c28I4I4c0', HEADER, at)
    local entry = live_entry(id)
    count(find_tenant(name), 'hits', hits)
    if entry then
      protect(tenant_named(entry.owner), entry, hits)
    end
  end
end

function miss(id, name, token, seconds, takeover_after, queued)
  local lease = lease_on(id)
  local is_counted = queued > 0 or lease and lease.runs[token] -- a request that is sent again counts once
  local epoch, holder
  if seconds > 0 then
    epoch, holder = start_run(id, lease, token, seconds, takeover_after, queued > 0)
  end
  if not (holder or is_counted) then
    count(find_tenant(name), 'misses', 1)
  end
  return epoch and {'lead', epoch} or holder and {'wait', holder, lease.epoch} or {'miss'}
end

function options_in(packed)
  if #packed > CLAIM_LENGTH then
    return struct.unpack(OPTIONS_FORMAT, packed)
  elseif packed ~= '' then
    local token, seconds = struct.unpack(CLAIM_FORMAT, packed)
    return token, seconds, math.huge, math.huge, 0, 0
  end
  return '', 0, math.huge, math.huge, 0, 0
end

function look_up_each()
  local token, seconds, takeover_after, refresh_after, copies, queued = options_in(ARGV[3])
  local bytes = 0
  return for_items(4, 2, function(id, name)
    local entry = live_entry(id)
    if not entry then
      return miss(id, name, token, seconds, nil, queued)
    end
    local tenant, value = tenant_named(entry.owner), value_of(entry)
    if queued ~= QUEUED_TO_REFRESH then
      count(tenant, 'hits', 1)
      protect(tenant, entry, 1)
    end
    bytes = bytes + #value
    if bytes > MOST_BYTES then
      steps_left = 0
    end
    if refresh_after == math.huge and copies == 0 then
      return value
    end
    local left, due = (entry.deadline or math.huge) - now(), math.huge
    if refresh_after < math.huge then -- an entry of unknown age is old
      local paused_until = queued ~= QUEUED_TO_REFRESH and entry.paused_until or 0
      due = math.max(entry.stored_at and entry.stored_at + refresh_after or 0, paused_until) - now()
    end
    local epoch = due <= 0 and start_run(id, lease_on(id), token, seconds, takeover_after)
    if epoch then
      return {'refresh', epoch, value, tostring(left)}
    elseif copies == 1 then
      local details = struct.pack(COPY_FORMAT, entry.size, left, due, state.last_change, state.last_nonce)
      return {'copy', value, details .. (entry.tags or '')}
    end
    return value
  end)
end

-- Look keys up. The first to find an entry that is due also gets the lease to refresh it.
-- Most lookups are of one key and have nothing to tell the policy: the entry is proven and marked, or is absent
-- with no lease. Those are answered first, with nothing of ours defined. If anything is amiss, the long way
-- finds out why.
function script.lookup()
  if #ARGV == 5 and #HEADER == HEADER_LENGTH then
    local options, id, unpack_counts, pack = ARGV[3], ARGV[4], struct.unpack, struct.pack
    local ending, counts_field = string.sub(id, ID_ENDING), TENANT_COUNTS .. ARGV[5]
    local fields = redis.pcall('HMGET', DATA, 'layout', 'counts', counts_field, ENTRY .. ending)
    local shard, own, entry = fields[2], fields[3], fields[4]
    if fields[1] == LAYOUT and shard and own and #shard == COUNTS_LENGTH and #own == TENANT_COUNTS_LENGTH then
      local hits, misses, leases, last_change, last_nonce = unpack_counts(COUNTS_FORMAT, shard)
      local own_hits, own_misses, unmarked = unpack_counts(TENANT_COUNTS_FORMAT, own)
      local reply, lease
      if entry then
        local _, _, index, deadline, value, size, stored_at, paused_until, tags =
          pcall(cmsgpack.unpack_limit, entry, #options > CLAIM_LENGTH and 7 or 3)
        if type(index) == 'number' and index >= unmarked then
          local clock = (deadline or #options > CLAIM_LENGTH) and redis.call('TIME')
          local moment = clock and clock[1] + clock[2] / 1e6
          reply = not (deadline and deadline <= moment) and (value or redis.call('HGET', DATA, VALUE .. id))
          if reply and #options > CLAIM_LENGTH then
            local _, _, _, refresh_after, copies, queued = unpack_counts(OPTIONS_FORMAT, options)
            local due = refresh_after == math.huge and math.huge
              or math.max(stored_at and stored_at + refresh_after or 0, paused_until or 0) - moment
            local details = pack(COPY_FORMAT, size, (deadline or math.huge) - moment, due, last_change, last_nonce)
            reply = due > 0 and queued == 0
              and (copies == 0 and reply or {'each', {'copy', reply, details .. (tags or '')}})
          end
          hits, own_hits = hits + 1, own_hits + 1
        end
      elseif #options <= CLAIM_LENGTH or string.byte(options, -1) == 0 then
        local token, seconds = '', 0
        if options ~= '' then
          token, seconds = unpack_counts(CLAIM_FORMAT, options)
        end
        if seconds == 0 then
          reply = {'each', {'miss'}}
        elseif redis.pcall('HEXISTS', DATA, LEASE .. ending) == 0 and redis.acl_check_cmd('HSET', DATA, '', '') then
          local clock = redis.call('TIME')
          lease, leases = cmsgpack.pack(token, {[token] = clock[1] + clock[2] / 1e6 + seconds}), leases + 1
          reply = redis.pcall('ZADD', INDEX, '0', MEMBERS .. ':' .. id) == 1 and {'each', {'lead', token}}
        end
        misses, own_misses = misses + 1, own_misses + 1
      end
      if reply then
        shard = pack(COUNTS_FORMAT, hits, misses, leases, last_change, last_nonce)
        own = pack(TENANT_COUNTS_FORMAT, own_hits, own_misses, unmarked)
        if lease then
          redis.call('HSET', DATA, 'counts', shard, counts_field, own, LEASE .. ending, lease)
          return reply
        elseif redis.pcall('HSET', DATA, 'counts', shard, counts_field, own) == 0 then
          return reply
        end
      end
    end
  end
  -- The shared definitions go here.
  return run(look_up_each, wanted_by_items(4, 2))
end

-- Tell each waiter whether the load that it waits for is over, or that it is to run the body too.
function script.poll()
  local token, seconds, takeover_after, _, _, queued = options_in(ARGV[3])
  return run(function()
    return for_items(4, 3, function(id, name, epoch)
      local lease = lease_on(id)
      if not (lease and lease.epoch == epoch and holder_at(now(), lease)) then
        return {'over'}
      end
      return miss(id, name, token, seconds, takeover_after, queued)
    end)
  end, wanted_by_items(4, 3))
end

-- Return a key's value and its seconds left, without counting or marking. A 'touch' of none is still a change.
function script.peek()
  local id, purpose, wanted = ARGV[3], ARGV[4], {}
  want_id(wanted, id)
  return run(function()
    local entry = live_entry(id)
    if not entry and purpose == 'touch' then
      note_change_of(id)
    end
    local left = entry and entry.deadline and tostring(entry.deadline - now()) or 'inf'
    return entry and {'present', value_of(entry), left} or {'absent', '', '0'}
  end, wanted)
end

-- Return the next live entries of one tenant or all, as ids and values, without counting or marking.
function script.scan()
  local cursor, prefix, name = ARGV[3], ARGV[4], ARGV[5] -- '' stands for the start, or for all
  return run(function()
    local batch = members_of(MEMBERS, BATCH, cursor ~= '' and cursor or MEMBERS .. ':' .. prefix)
    local rows, bytes = {}, 0
    for _, member in ipairs(batch) do
      local id = string.sub(member, 3)
      if string.sub(id, 1, #prefix) ~= prefix then
        return {'page', '', rows}
      end
      local entry = stored_entry(id)
      if entry and not has_expired(entry) and (name == '' or entry.owner == name) then
        rows[#rows + 1] = {id, value_of(entry)}
        bytes = bytes + #value_of(entry)
        if bytes > MOST_BYTES then
          return {'page', member, rows}
        end
      end
    end
    return {'page', batch[BATCH] or '', rows}
  end)
end
