-- What a shard says of itself: its statistics, its layout and its size.

-- In the order of the fields of `Stats`, with -1 for no limit.
function row(counters, population, size, reserve, limit)
  return {
    counters.hits, counters.misses, counters.evictions or 0, counters.evicted_by_others or 0,
    counters.expirations or 0, counters.refusals or 0, population, size, reserve,
    limit < math.huge and limit or -1, counters.refreshes or 0, counters.refresh_failures or 0,
  }
end

function row_of(tenant)
  local reserve = state.auto and not tenant.fixed and tenant.proven or math.min(reserve_of(tenant), limit_of(tenant))
  return row(tenant, tenant.count, tenant.size, reserve, limit_of(tenant))
end

function look_at(name)
  return tenants[name] or read_tenant(name)
end

function total_reserve()
  local total = state.reserved + state.holders * state.share
  if state.auto then
    total = total + state[QUIET + PROVEN].size + state[LOUD + PROVEN].size
  end
  for number = 1, (state.auto or state.share > 0) and named_count() or 0 do
    local tenant = look_at((name_and_amounts(number))) or damaged('a tenant is missing')
    if tenant.fixed and state.auto then
      total = total - surplus_of(tenant)
    elseif not tenant.fixed and tenant.count > 0 then
      total = total - math.max(state.share - tenant.limit, 0)
    end
  end
  return total
end

-- On the shard, a decorated function, one tenant, or the next batch of tenants.
function report(subject, argument)
  if subject == 'shard' then
    return {'row', row(state, state.entries, state.used, total_reserve(), state.capacity)}
  elseif subject == 'function' then
    return {'count', entries_of_function(argument)}
  elseif subject == 'tenant' then
    return {'row', row_of(look_at(argument) or {count = 0, size = 0, proven = 0, hits = 0, misses = 0})}
  end
  local batch, rows = members_of(ROSTER, BATCH, argument ~= '' and argument or nil), {}
  for index, member in ipairs(batch) do
    local _, name = number_and_item(member)
    rows[index] = {name, row_of(look_at(name) or damaged('a tenant is missing'))}
  end
  return {'page', batch[BATCH] or '', rows, state.default_limit < math.huge and state.default_limit or -1}
end

-- Drop the expired entries, and report on what is left.
function script.stats()
  return run(function()
    return expire_until() and report(ARGV[3], ARGV[4]) or {'again'}
  end)
end

-- Report on a shard as it is, changing nothing. One that is damaged or not set up is about to start empty.
function script.observe()
  read_all({'layout', 'shard', 'counts'})
  if found.layout ~= LAYOUT or not found.shard then
    return {'empty'}
  end
  local finished, reply = pcall(function()
    load_state()
    return report(ARGV[3], ARGV[4])
  end)
  return finished and reply or string.find(tostring(reply), '^DAMAGED') and {'empty'} or error(reply)
end

-- Estimate a shard's entries and bytes, changing nothing. The bytes are 0 where MEMORY cannot be run.
function script.weigh()
  read_all({'shard', 'counts'})
  local bytes = may_run('MEMORY', 'USAGE', DATA) and redis.call('MEMORY', 'USAGE', DATA, 'SAMPLES', '1024')
  return {'weight', pcall(load_state) and state.entries or 0, bytes or 0}
end

-- A shard's layout and how many there are, or 'foreign', or '' if it is empty. It is safe on any layout.
function label_of_shard()
  local kind = redis.call('TYPE', DATA).ok
  if kind ~= 'hash' then
    return kind == 'none' and '' or 'foreign'
  end
  local label = read('layout') or 'foreign'
  return string.find(label, '^3/') and read('migration') and '2>' .. label or label
end

function script.label()
  return label_of_shard()
end

-- The server's memory policy, if that could do harm.
function memory_policy()
  local memory = redis.pcall('INFO', 'memory') -- an account may be denied it
  if type(memory) ~= 'string' or string.find(memory, '\nmaxmemory:0\r', 1, true) then
    return ''
  end
  local used, most = string.match(memory, 'used_memory:(%d+).*\nmaxmemory:(%d+)')
  local policy = string.match(memory, 'maxmemory_policy:(%S+)') or ''
  return string.find(policy, '^volatile') and used and used / most < 0.9 and '' or policy -- harmless until it is full
end

-- Say what a worker needs to open a shard, changing nothing.
function script.describe()
  local refused = {} -- the server's own refusal would not say which command it was
  for _, call in ipairs({
    {'hdel', ''}, {'hexists', ''}, {'hget', ''}, {'hmget', ''}, {'hset', '', ''}, {'type'},
    {'zadd', '0', ''}, {'zrange', '0', '0'}, {'zrem', ''},
  }) do
    if not may_run(call[1], DATA, unpack(call, 2)) then
      refused[#refused + 1] = call[1]
    end
  end
  refused[#refused + 1] = not may_run('time') and 'time' or nil
  if #refused > 0 then
    return refusal_of(table.concat(refused, "', '"))
  end
  local label = label_of_shard()
  local is_ours = label == LAYOUT
  return {
    label, is_ours and read('revision') or '0', is_ours and read('shard') and 1 or 0, math.floor(now() * 1000),
    ARGV[3] == 'policy' and memory_policy() or '',
    is_ours and origin() or '0', is_ours and read('amendment') or '',
  }
end
