-- What stores tell the automatic reserves, as in _auto.py.
-- needs: records trust review

-- At a key's third store, trust its tenant with the room that would have kept it.
local function probe_returned(tenant)
  local room = math.floor(state.pool / 2)
  local needed = room - tenant.probe_room + 1
  if not tenant.probe_seen then
    tenant.probe_room, tenant.probe_seen = room, true
    return
  end
  tenant.probe, tenant.probe_room = nil, nil
  if tenant.account then
    tenant.account.trust = needed
  elseif not tenant.fixed then
    open_account(tenant, needed)
  end
end

-- Note a new entry, before room is made for it.
local function note_store(tenant, entry)
  state.stores = state.stores + 1
  local account, size = tenant.account, entry.size
  if account then
    account.recent_stores = account.recent_stores + 1
    if account.trust >= size then
      account.trust = account.trust - size
      return grant_to_entry(tenant, entry)
    elseif account.trust > -2 * STORES_PER_REUSE * size then
      account.trust = account.trust - size
    end
  end
  -- A flood can evict an untrusted tenant's entries before any is hit, so watch one key come back.
  local probe, probe_room = string.sub(entry.id, -8), tenant.probe_room or 0
  if probe == tenant.probe then
    probe_returned(tenant)
  elseif probe_room >= size then
    tenant.probe_room = probe_room - size
  else
    tenant.probe, tenant.probe_room, tenant.probe_seen = probe, math.floor(state.pool / 2), nil
  end
  local lost = state.accounts > 0 and estimate_lost_hits(probe, size)
  if lost and not state.review then
    start_review(lost)
  end
  if state.review then
    continue_review()
  end
end
