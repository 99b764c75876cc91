"""The pickled form of a cache: plain lists and dicts, with a version.

Pickles name `new_cache`, `SHARED`, `Token` and `Frozen` by module. See `released_names` before moving one.
"""

import time
from typing import Any, Final, TypeVar

from .._core.keys import pinned, unpinned
from .._policy import saving
from .._policy.records import COUNTERS
from . import removal
from .contents import Entry, Scope
from .store import Store

C = TypeVar("C")

VERSION: Final = 2


def new_cache(cls: type[C]) -> C:
    return cls.__new__(cls)


def save(store: Store) -> dict[str, Any]:
    """A changed key or tenant is dropped first, or a copy would file its value under what it has become."""
    removal.live_entries(store)
    removal.forget_changed_tenants(store)

    def save_contents() -> dict[str, Any]:
        busy, store.busy = store.busy, True  # holds off finalizers
        try:
            return _save_contents(store)
        finally:
            store.busy = busy

    state = store.locked(save_contents)
    store.announce([])
    return state


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    if state.get("version") == 1:
        state = _from_version_1(state)
    if state.get("version") != VERSION:
        raise ValueError(
            f"this cache was pickled in format {state.get('version')!r}, and this release of "
            f"fairshare-cache reads formats 1 to {VERSION}"
        )
    return state


def restore(store: Store, state: dict[str, Any]) -> None:
    """Fill a new store that has the state's options."""
    roster = store.roster
    named = roster.named()
    for tenant in list(roster.tenants.values()):
        roster.forget(tenant)
    tenants = [roster.enrol(saved["name"]) for saved in state["tenants"]]
    if len(roster.tenants) < len(tenants):
        raise ValueError("cannot unpickle the cache: a tenant appears twice")
    for tenant, saved in zip(tenants, state["tenants"], strict=True):
        for counter in COUNTERS:
            setattr(tenant, counter, saved.get(counter, 0))
    roster.forgotten |= state["forgotten"]
    roster.assign(roster.shares, named)

    scopes = [Scope(token, name) for token, name in state["functions"]]
    names = [scope.name for scope in scopes]
    store.unclaimed = {scope.name: scope for scope in scopes if scope.name and names.count(scope.name) == 1}
    shift = _clock_shift(state["saved_at"]) if store.timer is time.monotonic else 0
    entries = []
    for key, value, size, owner, deadline, scope, tags in state["entries"]:
        entries.append(entry := Entry())
        entry.key, entry.value, entry.size, entry.owner = _pinned(key), value, size, tenants[owner]
        entry.deadline = None if deadline is None else [deadline + shift if shift else deadline]
        entry.scope = None if scope is None else scopes[scope]
        entry.stamp = None
        if store.table.setdefault(entry.key, entry) is not entry:
            raise ValueError(f"cannot unpickle the cache: the key {key!r} appears twice")
        store.contents.index(entry, tags)

    saving.restore(store.policy, state["policy"], tenants, entries)
    roster.departed.update((tenants[number], None) for number in state["departed"])
    roster.resume()


def _save_contents(store: Store) -> dict[str, Any]:
    roster, tags = store.roster, store.contents.tags.of
    tenants = {tenant: number for number, tenant in enumerate(roster.tenants.values())}
    entries = {entry: number for number, entry in enumerate(store.table.values())}
    functions: dict[Scope, int] = {}
    return {
        "version": VERSION,
        "options": roster.settings(),
        "saved_at": {"monotonic": time.monotonic(), "wall": time.time()},
        "tenants": [{"name": unpinned(tenant.name), **tenant.counts()} for tenant in tenants],
        "departed": [tenants[tenant] for tenant in roster.departed],
        "forgotten": dict(roster.forgotten),
        "entries": [
            (
                unpinned(entry.key),
                entry.value,
                entry.size,
                tenants[entry.owner],
                None if entry.deadline is None else entry.deadline[0],
                None if entry.scope is None else functions.setdefault(entry.scope.function, len(functions)),
                tags.get(entry, ()),
            )
            for entry in entries
        ],
        "functions": [(scope.token, scope.name) for scope in functions],
        "policy": saving.save(store.policy, tenants, entries),
    }


def _from_version_1(state: dict[str, Any]) -> dict[str, Any]:
    """That format had one room, so its entries are all proven, with the marks that they had."""
    tenants = [
        saved | {"hits": saved["hits"] + 255 - saved["credit"], "pages": []} for saved in state["tenants"]
    ]
    for number, entry in sorted(enumerate(state["entries"]), key=lambda numbered: numbered[1][4]):
        tenants[entry[3]]["pages"].append(number)
    entries = [(*entry[:4], entry[5], entry[7], ()) for entry in state["entries"]]
    policy = saving.of_one_room(tenants, state["phase"], state["spent"])
    return state | {"version": 2, "tenants": tenants, "entries": entries, "policy": policy}


def _pinned(key: object) -> Any:
    try:
        return pinned(key)
    except TypeError as error:
        raise ValueError(f"cannot unpickle the cache: {key!r} is unhashable") from error


def _clock_shift(saved_at: dict[str, float]) -> float:
    """`time.monotonic` means nothing after a reboot or on another host, so bridge it with the wall clock."""
    elapsed = max(0.0, time.time() - saved_at["wall"])
    return time.monotonic() - elapsed - saved_at["monotonic"]
