"""Changing the settings of a cache that is in use."""

import functools
from collections.abc import Hashable, Iterable
from typing import Any

from .._core.keys import holds_still, unpinned
from .._core.shares import Amount, Shares, Terms, changed_terms, resolve_shares
from .contents import Entry
from .store import Store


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
    store.change_if(lambda: shares if roster.revision == revision else resolved(roster.settings()), apply)
    if roster.lookalikes.named_by_text:
        _warn_of_lookalikes(store, list(roster.tenants.values()))


def configure_tenant(store: Store, name: Hashable, reserve: Amount | None, limit: Amount | None) -> None:
    roster = store.roster

    def check() -> Terms:
        return changed_terms(roster.shares, name, roster.terms_of(name), roster.reserved, reserve, limit)

    store.change_if(check, functools.partial(roster.assign_one, name))
    _warn_of_lookalikes(store, filter(None, map(roster.tenants.get, roster.lookalikes.usual_spellings(name))))


def _warn_of_lookalikes(store: Store, tenants: Iterable[Any]) -> None:
    for tenant in tenants:
        if not tenant.is_named and holds_still(tenant.name):
            store.roster.lookalikes.check(unpinned(tenant.name))
