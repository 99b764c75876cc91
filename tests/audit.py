"""Checks every internal link and total of a cache, and is the tests' window on its state."""

from collections import Counter

import pytest

from fairshare_cache._core.stats import IDLE_TENANTS_KEPT


def is_changing(cache):
    """Whether some thread is in the middle of a change, under the lock."""
    return cache._store.busy


def rebuild(cache):
    """Repair it, as if a change had been cut short."""
    with cache._store.lock:
        cache._store.contents.rebuild()


def audit(cache):
    audit_store(cache._store)


def audit_store(store):
    with store.lock:
        store.repair()
    policy, roster, contents = store.policy, store.roster, store.contents
    tenants = policy.tenants.values()
    entries = list(store.table.values())
    assert not store.busy
    assert all(entry.key is key for key, entry in store.table.items())
    assert all(tenant.name is name for name, tenant in policy.tenants.items())
    assert Counter(entry for tenant in tenants for entry in tenant.all_pages()) == Counter(entries)
    assert policy.count == len(entries)
    assert policy.used == sum(entry.size for entry in entries) <= policy.capacity
    assert policy.protected == sum(min(tenant.size, tenant.fixed) for tenant in tenants)
    assert roster.reserved >= sum(tenant.fixed for tenant in tenants)  # and those of tenants that changed
    assert contents.deadlines.live == sum(entry.deadline is not None for entry in entries)
    assert len(roster.departed) <= IDLE_TENANTS_KEPT
    for function, count in Counter(entry.scope.function for entry in entries if entry.scope).items():
        assert function.entries == count
        assert set(function.due or ()) <= set(entries)
    timed = [item[2] for item in (*contents.deadlines._heap, *contents.deadlines._draining) if item[2]]
    assert set(timed) == {entry for entry in entries if entry.deadline is not None}

    for tenant in tenants:
        held = list(tenant.all_pages())
        assert [entry.index for entry in tenant.pages] == list(range(len(tenant.pages)))
        assert all(entry.owner is tenant for entry in held) and tenant.count == len(held)
        assert tenant.size == sum(entry.size for entry in held) <= tenant.limit
        assert tenant.proven == sum(entry.size for entry in tenant.pages)
        assert tenant.oldest is None or (policy.automatic and tenant.proven >= tenant.fixed)
        assert 0 <= tenant.unmarked <= len(tenant.pages)
        stamps = tenant.stamp, tenant.timed_stamp
        assert all(entry.stamp not in stamps for entry in tenant.pages[: tenant.unmarked])
        assert all(entry.stamp is not stamps[entry.deadline is None] for entry in held)
        assert (tenant in roster.departed) == (not held and not tenant.is_named)
    assert sum(tenant.reserve.amount for tenant in tenants if tenant.count) <= policy.capacity

    _audit_rooms(policy, entries)
    _audit_tags(contents.tags, set(entries))
    if roster.equal_share is not None:
        holders = [tenant for tenant in tenants if tenant.count and tenant.reserve is roster.equal_share]
        assert roster.equal_share.holders == len(holders)


def _audit_rooms(policy, entries):
    rooms, tenants = policy.rooms, policy.tenants.values()
    assert {tenant for tenant in tenants if tenant.side} == set(rooms.loudness.loud)
    assert len(rooms.loudness.loud) <= 3 * policy.automatic
    for side, marking in enumerate(rooms.proven):
        members = [tenant for tenant in tenants if tenant.side == side]
        items = {id(item) for item in (*marking.clocks, *marking.unsorted)}
        watched = _watched_sizes(marking.default_reserve)
        assert marking.size == sum(max(tenant.proven - tenant.fixed, 0) for tenant in members)
        assert {*marking.spent, *marking.unvisited} <= set(members)
        for tenant in members:
            assert tenant.queued is None or (
                id(tenant.queued) in items and tenant.drawn_from >= tenant.unmarked
            )
            if tenant.proven > tenant.reserve.amount:
                is_spent = tenant in marking.spent or tenant in marking.unvisited
                is_listed = tenant.queued is not None if tenant.unmarked else is_spent
                assert is_listed or watched.get(tenant, 0) >= tenant.proven
    for doorway in rooms.doorways:
        waiting = [None]
        while (entry := doorway.first if waiting[-1] is None else waiting[-1].behind) is not None:
            assert entry.ahead is waiting[-1] and entry.size > 0
            waiting.append(entry)
        assert doorway.last is waiting[-1] and doorway.size == sum(entry.size for entry in waiting[1:])
        assert set(waiting[1:]) == {entry for entry in entries if entry.stamp is doorway}
    assert sum(room.target for room in rooms.all) == pytest.approx(rooms.capacity)
    assert min(room.target for room in rooms.all) >= 0
    batches = [batch for ghosts in rooms.ghosts for batch in (*ghosts.batches, ghosts.filling)]
    assert set(rooms.ghost_of.values()) <= set(batches)


def _watched_sizes(reserve):
    if not reserve.shared:
        return {}
    items = (*reserve._this_lap, *reserve._next_lap)
    return {item[1]: -item[0] for item in items if reserve._watched.get(item[1]) is item}


def _audit_tags(index, entries):
    assert index.of.keys() <= entries
    listed = {(tag, entry) for tag in index._entries for entry in index.entries_with(tag, None)}
    assert listed == {(tag, entry) for entry, tags in index.of.items() for tag in tags}
    assert all(by_tenant and all(by_tenant.values()) for by_tenant in index._entries.values())
