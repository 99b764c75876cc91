"""Changing the settings of a cache that is in use."""

import functools
from collections.abc import Callable, Hashable, Iterable
from typing import Any, TypeVar

from .._core.keys import holds_still, unpinned
from .._core.shares import Amount, Shares, Terms, changed_terms, resolve_shares
from .contents import Entry
from .store import Store

T = TypeVar("T")


def configure(store: Store, changes: dict[str, Any]) -> None:
    roster = store.roster

    def resolved(settings: dict[str, Any]) -> Shares:
        return resolve_shares(**settings | changes, sized=roster.shares.sized)

    def apply(shares: Shares) -> list[Entry]:
        roster.apply(shares)
        return store.policy.shrink()

    # Checking every tenant is slow, so it is done under the lock only if another change came first.
    revision, settings = store.locked(lambda: (roster.revision, roster.settings()))
    shares = resolved(settings)
    _change(store, lambda: shares if roster.revision == revision else resolved(roster.settings()), apply)
    if roster.lookalikes.named_by_text:
        _warn_of_lookalikes(store, list(roster.tenants.values()))


def configure_tenant(store: Store, name: Hashable, reserve: Amount | None, limit: Amount | None) -> None:
    roster = store.roster

    def check() -> Terms:
        return changed_terms(roster.shares, name, roster.terms_of(name), roster.reserved, reserve, limit)

    _change(store, check, functools.partial(roster.assign_one, name))
    _warn_of_lookalikes(store, filter(None, map(roster.tenants.get, roster.lookalikes.usual_spellings(name))))


def _change(store: Store, check: Callable[[], T], apply: Callable[[T], list[Entry]]) -> None:
    """`exclusive` written out, so that a change that `check` refuses does not count as cut short."""
    store.expire()
    with store.lock:
        if store.busy and not store.repair():
            store.postponed.append(functools.partial(_change, store, check, apply))
            return
        changing = False
        try:
            store.busy = True
            checked = check()
            changing = True
            victims = apply(checked)  # held, so that their values are freed outside the lock
            store.contents.release_victims(victims, None)
        except BaseException:
            store.damaged = changing
            raise
        finally:
            store.busy = store.damaged
        removed, store.contents.removed = store.contents.removed, []
    store.announce(removed)


def _warn_of_lookalikes(store: Store, tenants: Iterable[Any]) -> None:
    for tenant in tenants:
        if not tenant.is_named and holds_still(tenant.name):
            store.roster.lookalikes.check(unpinned(tenant.name))
