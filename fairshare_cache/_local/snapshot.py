"""The pickled form of a cache: plain lists and dicts, with a version.

Pickles name `new_cache`, `SHARED`, `Token` and `Frozen` by module. See `_released_names` before moving one.
"""

import copy
import time
from typing import Any, Final, TypeVar

from .._policy.auto import Account, AutoReserves, Grant
from .._policy.marking import MarkingPolicy
from .._policy.records import COUNTERS, HIT_ONCE, REVOKED, Entry, Tenant
from .scope import Scope
from .store import Store

C = TypeVar("C")

VERSION: Final = 1

_OWN_ATTRIBUTES: Final = {
    "_ttl",
    "_tenant_of",
    "_timer",
    "_on_remove",
    "_rounding",
    "_random",
    "_store",
    "_table",
}
_TENANT_FIELDS: Final = (
    *COUNTERS,
    "credit",
    "unmarked",
    "phase",
    "clock",
    "drawn_from",
    "probe",
    "probe_room",
    "probe_seen",
)
_ACCOUNT_FIELDS: Final = (
    "trust",
    "active",
    "due",
    "hits",
    "recent_hits",
    "recent_stores",
    "reviewed",
    "silent",
)
_AUTO_FIELDS: Final = ("clock", "window", "window_began", "stores", "entries", "clock_at_review")


def new_cache(cls: type[C]) -> C:
    return cls.__new__(cls)


def save(cache: Any) -> dict[str, Any]:
    store: Store = cache._store
    store.expire()
    attributes = {
        name: value
        for name, value in vars(cache).items()
        if name not in _OWN_ATTRIBUTES and not name.startswith("_Cache__")
    }
    with store.lock:
        state = {
            "version": VERSION,
            "options": {
                **store.roster.shares.given,
                "getsizeof": attributes.pop("getsizeof", None),
                "tenant_of": cache._tenant_of,
                "ttl": cache._ttl,
                "timer": cache._timer,
                "on_remove": cache._on_remove,
                "rounding": cache._rounding,
            },
            "attributes": attributes,
            "random": cache._random.getstate(),
            "saved_at": {"monotonic": time.monotonic(), "wall": time.time()},
        }
        busy, store.busy = store.busy, True  # holds off finalizers
        try:
            state |= _save_contents(store)
        finally:
            store.busy = busy
    store.announce([])
    return state


def options(state: dict[str, Any]) -> dict[str, Any]:
    if state.get("version") != VERSION:
        raise ValueError(
            f"this cache was pickled in format {state.get('version')!r}, and this release of "
            f"fairshare-cache reads only format {VERSION}"
        )
    return dict(state["options"])


def restore(cache: Any, state: dict[str, Any]) -> None:
    """Fill a new cache that was made with the state's `options`."""
    vars(cache).update(state["attributes"])
    store: Store = cache._store
    roster = store.roster
    store.policy.tenants.clear()
    tenants = []
    for saved in state["tenants"]:
        tenant = store.policy.tenants[saved["name"]] = Tenant(saved["name"])
        _set_fields(tenant, dict.fromkeys(COUNTERS, 0) | saved, _TENANT_FIELDS)
        tenants.append(tenant)
    roster.forgotten = dict.fromkeys(COUNTERS, 0) | state["forgotten"]
    roster.departed.update((tenants[number], None) for number in state["departed"])

    scopes = [Scope(token, name) for token, name in state["functions"]]
    names = [scope.name for scope in scopes]
    store.unclaimed = {scope.name: scope for scope in scopes if scope.name and names.count(scope.name) == 1}
    grants = [] if roster.auto is None else _restore_auto(roster.auto, state["auto"], tenants)
    shift = _clock_shift(state["saved_at"]) if cache._timer is time.monotonic else 0
    for key, value, size, owner, index, deadline, stamp, scope, grant in state["entries"]:
        entry = Entry()
        entry.key, entry.value, entry.size, entry.owner = key, value, size, tenants[owner]
        entry.deadline = None if deadline is None else [deadline + shift]
        entry.stamp = _stamps(entry.owner)[stamp]
        entry.scope = None if scope is None else scopes[scope]
        entry.grant = None if grant is None else grants[grant]
        if not store.link(entry):
            raise ValueError(f"cannot unpickle the cache: the key {key!r} is unhashable or appears twice")
        entry.index = index
    for tenant in tenants:
        tenant.entries.sort(key=lambda entry: entry.index)

    if isinstance(store.policy, MarkingPolicy):
        store.policy.phase = state["phase"]
        store.policy.spent = dict.fromkeys(tenants[number] for number in state["spent"])
    roster.apply(roster.shares)
    store.policy.resume()
    cache._random.setstate(state["random"])


def _save_contents(store: Store) -> dict[str, Any]:
    policy, roster = store.policy, store.roster
    tenants = {tenant: number for number, tenant in enumerate(policy.tenants.values())}
    grants = {grant: number for number, grant in enumerate(_live_grants(roster.auto))}
    functions: dict[Scope, int] = {}
    entries = [
        (
            entry.key,
            entry.value,
            entry.size,
            tenants[entry.owner],
            entry.index,
            None if entry.deadline is None else entry.deadline[0],
            _stamps(entry.owner).index(entry.stamp) if entry.stamp in _stamps(entry.owner) else 2,
            None if entry.scope is None else functions.setdefault(entry.scope.function, len(functions)),
            None if entry.grant is None else grants.get(entry.grant),
        )
        for entry in list(store.table.values())
    ]
    marking = policy if isinstance(policy, MarkingPolicy) else None
    return {
        "tenants": [{"name": tenant.name, **_fields(tenant, _TENANT_FIELDS)} for tenant in tenants],
        "departed": [tenants[tenant] for tenant in roster.departed],
        "forgotten": dict(roster.forgotten),
        "entries": entries,
        "functions": [(scope.token, scope.name) for scope in functions],
        "phase": marking.phase if marking else 0,
        "spent": [tenants[tenant] for tenant in marking.spent if tenant in tenants] if marking else [],
        "auto": None if roster.auto is None else _save_auto(roster.auto, tenants),
    }


def _stamps(tenant: Tenant) -> tuple[object, ...]:
    return None, HIT_ONCE, REVOKED, tenant.stamp


def _live_grants(auto: AutoReserves | None) -> list[Grant]:
    return [] if auto is None else [grant for grant in auto.grants if grant.account.is_open()]


def _save_auto(auto: AutoReserves, tenants: dict[Tenant, int]) -> dict[str, Any]:
    largest = auto.largest
    return {
        **_fields(auto, _AUTO_FIELDS),
        "lost_hits": copy.deepcopy(vars(auto.lost_hits)),
        "accounts": [
            {"tenant": tenants[account.tenant], **_fields(account, _ACCOUNT_FIELDS)}
            for account in auto.idle_checks
            if account.is_open()
        ],
        "grants": [
            (tenants[grant.account.tenant], grant.window, grant.amount) for grant in _live_grants(auto)
        ],
        "largest": tenants[largest.tenant] if largest is not None and largest.is_open() else None,
    }


def _restore_auto(auto: AutoReserves, state: dict[str, Any], tenants: list[Tenant]) -> list[Grant]:
    _set_fields(auto, state, _AUTO_FIELDS)
    vars(auto.lost_hits).update(copy.deepcopy(state["lost_hits"]))
    for saved in state["accounts"]:
        tenant = tenants[saved["tenant"]]
        account = auto.accounts[tenant] = Account(tenant, 0)
        _set_fields(account, saved, _ACCOUNT_FIELDS)
        auto.idle_checks.append(account)
        if account.active == auto.window:
            auto.active.append(tenant)
    for number, window, amount in state["grants"]:
        account = auto.accounts[tenants[number]]
        grant = Grant(account, window)
        grant.amount = amount
        account.amount += amount
        auto.spare -= amount
        account.grants.append(grant)
        auto.grants.append(grant)
    if state["largest"] is not None:
        auto.largest = auto.accounts[tenants[state["largest"]]]
    return list(auto.grants)


def _clock_shift(saved_at: dict[str, float]) -> float:
    """`time.monotonic` means nothing after a reboot or on another host, so bridge it with the wall clock."""
    elapsed = max(0.0, time.time() - saved_at["wall"])
    return time.monotonic() - elapsed - saved_at["monotonic"]


def _fields(record: object, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}


def _set_fields(record: object, saved: dict[str, Any], names: tuple[str, ...]) -> None:
    for name in names:
        setattr(record, name, saved[name])
