"""Checks every internal link and total of a cache."""

from collections import Counter

from fairshare_cache._policy.marking import MarkingPolicy
from fairshare_cache._policy.roster import DEPARTED_KEPT


def audit(store):
    policy, roster = store.policy, store.roster
    tenants = policy.tenants.values()
    entries = list(store.table.values())
    assert not store.busy
    assert all(entry.key == key or entry.key is key for key, entry in store.table.items())
    assert Counter(entry for tenant in tenants for entry in tenant.entries) == Counter(entries)
    assert policy.used == sum(entry.size for entry in entries) <= policy.capacity
    assert policy.protected == sum(min(tenant.size, tenant.fixed) for tenant in tenants)
    assert store.deadlines.live == sum(entry.deadline is not None for entry in entries)
    assert len(roster.departed) <= DEPARTED_KEPT
    for function, count in Counter(entry.scope.function for entry in entries if entry.scope).items():
        assert function.entries == count

    for tenant in tenants:
        assert [entry.index for entry in tenant.entries] == list(range(len(tenant.entries)))
        assert all(entry.owner is tenant for entry in tenant.entries)
        assert tenant.size == sum(entry.size for entry in tenant.entries) <= tenant.limit
        assert 0 <= tenant.unmarked <= len(tenant.entries)
        assert all(entry.stamp is not tenant.stamp for entry in tenant.entries[: tenant.unmarked])
        assert (tenant in roster.departed) == (not tenant.entries and not roster._is_named(tenant))
    assert sum(tenant.reserve.amount for tenant in tenants if tenant.entries) <= policy.capacity

    if isinstance(policy, MarkingPolicy):
        _audit_marking(policy)
    if roster.equal_share is not None:
        holders = [tenant for tenant in tenants if tenant.entries and tenant.reserve is roster.equal_share]
        assert roster.equal_share.holders == len(holders)
    if roster.auto is not None:
        _audit_auto(roster.auto)


def _audit_marking(policy):
    queued = Counter(tenant for _, tenant in policy.clocks)
    for tenant in policy.tenants.values():
        assert queued[tenant] == tenant.queued
        if tenant.size > tenant.reserve.amount:
            assert tenant.queued if tenant.unmarked else tenant in policy.spent
        if tenant.queued:
            assert tenant.drawn_from >= tenant.unmarked


def _audit_auto(auto):
    assert 0 <= auto.spare == auto.pool - sum(account.amount for account in auto.accounts.values())
    assert sum(grant.amount for grant in auto.grants) == auto.pool - auto.spare
    for tenant, account in auto.accounts.items():
        assert tenant.reserve is account
        assert auto.policy.tenants[tenant.name] is tenant
        assert account.amount == sum(grant.amount for grant in account.grants) <= tenant.limit
        assert all(grant.amount >= 0 for grant in account.grants)
