"""Deleting, clearing and invalidating. Each also stops the loads that it concerns from being stored."""

import functools
from collections.abc import Callable
from typing import Any

from .._core.keys import Pin, holds_still, settled
from .._core.stats import Cause
from .contents import EVERYBODY, Entry, is_intact
from .store import Store, exclusive


def take(store: Store, key: object) -> Entry | None:
    """Remove a key's live entry."""
    while True:
        if store.leases or store.busy:
            store.locked(functools.partial(_beat_load, store, key))
        entry = store.peek(key)
        if entry is None or delete(store, [entry]) != 0:
            return entry


@exclusive
def delete(store: Store, entries: list[Entry]) -> int:
    """Remove those of the entries that are still there, and return their number."""
    return _delete(store, [entry for entry in entries if entry.index >= 0])


@exclusive
def take_next(store: Store) -> Entry | None:
    """Remove the entry that would be evicted next, or any if all are within reserves."""
    if not store.table:
        return None
    entry: Entry | None = store.policy.evict()
    if entry is None:
        key, entry = store.table.popitem()  # unlike next(iter()), constant time when repeated
        store.table[key] = entry
        store.policy.remove(entry)
    store.contents.release(entry, Cause.DELETED)
    return entry


@exclusive
def take_first_of(store: Store, tenant: object, matches: Callable[[Entry], bool]) -> Entry | None:
    owner = store.tenants.get(tenant)
    entry: Entry | None = None if owner is None else next(filter(matches, owner.all_pages()), None)
    if entry is not None:
        _delete(store, [entry])
    return entry


@exclusive
def clear(store: Store, tenant: object = EVERYBODY, function: Any = None) -> None:
    """Remove the entries of one tenant or all, and of one function's scope or all."""
    _retire_loads(store, tenant, lambda lease: function in (None, lease.scope.function))
    entries = store.contents.of(tenant)
    if function is not None:
        entries = [entry for entry in entries if entry.scope is not None and entry.scope.function is function]
    _delete(store, entries)
    if not store.table:
        store.table.clear()  # gives the dict's memory back


@exclusive
def clear_instance(store: Store, scope: Any) -> None:
    _delete(store, list(scope.members or ()))


@exclusive
def invalidate_tag(store: Store, tag: str, tenant: object = EVERYBODY) -> int:
    _retire_loads(store, tenant, lambda lease: tag in lease.tags)
    owners = None if tenant is EVERYBODY else store.roster.records_of(tenant)
    return _delete(store, store.contents.tags.entries_with(tag, owners))


def live_entries(store: Store, tenant: object = EVERYBODY) -> list[Entry]:
    """The entries at this moment. Any whose key or tenant has changed goes, as it would pass for another."""
    store.expire()
    entries = store.locked(lambda: store.contents.of(tenant))
    changed = {entry: None for entry in entries if not is_intact(entry)}
    if changed:
        delete(store, list(changed))
    return [entry for entry in entries if entry not in changed]


@exclusive
def forget_changed_tenants(store: Store) -> None:
    for tenant in [tenant for tenant in store.tenants.values() if not holds_still(tenant.name)]:
        _delete(store, list(tenant.all_pages()))
        if store.tenants.get(tenant.name) is tenant:
            store.roster.forget(tenant)


def _beat_load(store: Store, key: object) -> None:
    if store.busy:  # a finalizer, perhaps within a store of this key
        store.postponed.append(functools.partial(take, store, settled(key)))
    if (lease := store.leases.get(key)) is not None:
        store.retire(lease)


def _delete(store: Store, entries: list[Entry]) -> int:
    for entry in entries:
        store.contents.drop(entry, Cause.DELETED)
    return len(entries)


def _retire_loads(store: Store, tenant: object, matches: Callable[[Any], bool]) -> None:
    pin = None if tenant is EVERYBODY else Pin(tenant)  # comparing through it cannot raise
    store.retire_where(lambda lease: (pin is None or pin == lease.tenant) and matches(lease))
