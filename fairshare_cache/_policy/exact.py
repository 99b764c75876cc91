"""`rounding="exact"`: the policy that follows one of the k³ cache states of the paper's Section 4."""

from collections.abc import Callable, Hashable
from typing import Final

from .._shares import Shares, plain_number
from ..reference import Page, RoundedMarking
from .base import Policy
from .records import Entry, Tenant

LARGEST_MAXSIZE: Final = 24


class ExactPolicy(Policy):
    """Runs the paper's algorithm on the hits and stores, and evicts lazily what its state lacks.

    The model is never told of deletes, and it starts full, padded with pages that nobody asks for.
    A victim always exists: if every tenant above its reserve held only pages of the state, and the
    state gives every other tenant its reserve, the cache could hold no more than the state does.
    """

    def __init__(self, shares: Shares, sized: bool, random: Callable[[], float]) -> None:
        _check_supported(shares, sized)
        super().__init__(shares.maxsize)
        self.reserves = {tenant: int(reserve) for tenant, reserve in shares.reserves.items()}
        self.random = random
        self.model: RoundedMarking | None = None

    def admit(self, entry: Entry) -> list[Entry]:
        tenant = entry.owner
        state = self._request(entry).cache
        self.charge(tenant, 1)
        victims = []
        if self.used > self.capacity:
            victims.append(next(each for each in self._unreserved() if _page(each) not in state))
            self.remove(victims[0])
        entry.index = len(tenant.entries)
        tenant.entries.append(entry)
        return victims

    def mark(self, entry: Entry) -> bool:
        self._request(entry)
        return False

    def evict(self) -> Entry | None:
        state = () if self.model is None else self.model.cache
        victim = min(self._unreserved(), key=lambda entry: _page(entry) in state, default=None)
        if victim is not None:
            self.remove(victim)
        return victim

    def reconsider(self, tenant: Tenant) -> None:
        """Reserves never change here, and holdings are read afresh at each eviction."""

    def forget(self, tenant: Tenant) -> None:
        """Nothing is kept by tenant."""

    def shrink(self) -> list[Entry]:
        return []

    def resume(self) -> None:
        self.model = None

    def _unreserved(self) -> list[Entry]:
        return [
            entry
            for tenant in self.tenants.values()
            if tenant.size > tenant.fixed
            for entry in tenant.entries
        ]

    def _request(self, entry: Entry) -> RoundedMarking:
        if self.model is None:
            self.model = RoundedMarking(
                int(self.capacity), self.reserves, self._initial_pages(), seed=int(self.random() * 2**53)
            )
        self.model.request(_page(entry))
        return self.model

    def _initial_pages(self) -> list[Page]:
        """A full cache that meets the reserves, with as many of the present entries as that allows."""
        pages: list[Page] = []
        for name, reserve in self.reserves.items():
            held = [_page(entry) for entry in self.tenants[name].entries]
            pages += (held + _padding(name, reserve))[:reserve]
        others = [
            _page(entry) for tenant in self.tenants.values() for entry in tenant.entries[int(tenant.fixed) :]
        ]
        capacity = int(self.capacity)
        return (pages + others + _padding(object(), capacity))[:capacity]


def _page(entry: Entry) -> Page:
    return entry.owner.name, entry.key


def _padding(tenant: Hashable, count: int) -> list[Page]:
    return [(tenant, object()) for _ in range(count)]


def _check_supported(shares: Shares, sized: bool) -> None:
    maxsize = shares.given["maxsize"]
    if sized:
        problem = "needs unit sizes, so it cannot take getsizeof"
    elif shares.default_reserve != 0:
        problem = "needs fixed reserves, so default_reserve must be 0"
    elif shares.given["limits"] or shares.given["default_limit"] is not None:
        problem = "cannot honour limits or default_limit, which the paper's model lacks"
    elif not 1 <= maxsize <= LARGEST_MAXSIZE or maxsize != int(maxsize):
        problem = (
            f"keeps maxsize³ cache states, so maxsize must be a whole number "
            f"from 1 to {LARGEST_MAXSIZE}, not {maxsize!r}"
        )
    elif shares.unreserved < 1:
        problem = f"needs an unreserved entry, but the reserves fill the maxsize of {plain_number(maxsize)}"
    else:
        return
    raise ValueError(f'rounding="exact" {problem}')
