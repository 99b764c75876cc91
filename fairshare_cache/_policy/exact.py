"""`rounding="exact"`: the policy that follows one of the k³ cache states of the paper's Section 4."""

from collections.abc import Callable, Hashable
from typing import Any, Final

from .._core.shares import Shares, plain_number
from ..reference import RoundedMarking
from .policy import Policy
from .records import Page

LARGEST_MAXSIZE: Final = 24


class ExactPolicy(Policy):
    """Runs the paper's algorithm on the hits and stores, and evicts lazily what its state lacks.

    The model is never told of deletes, and it starts full, padded with pages that nobody asks for.
    A victim always exists: if every tenant above its reserve held only pages of the state, and the
    state gives every other tenant its reserve, the cache could hold no more than the state does.
    """

    def __init__(self, shares: Shares, sized: bool, random: Callable[[], float]) -> None:
        _check_supported(shares, sized)
        super().__init__(random)
        self.needs_every_hit = True
        self.model: RoundedMarking | None = None

    def admit(self, page: Page, old: Page | None = None) -> list[Any]:
        if old is not None:
            self.remove(old)
        state = self._request(page).cache
        self.adopt(page)
        if self.used <= self.capacity:
            return []
        victim = next(filter(lambda each: _name(each) not in state, self._unreserved()))
        self.remove(victim)
        return [victim]

    def hit(self, page: Page) -> None:
        self._request(page)

    def evict(self) -> Any:
        state = () if self.model is None else self.model.cache
        victim = min(self._unreserved(), key=lambda page: _name(page) in state, default=None)
        if victim is not None:
            self.remove(victim)
        return victim

    def restart(self) -> None:
        super().restart()
        self.model = None

    def _unreserved(self) -> list[Page]:
        tenants = self.tenants.values()
        return [page for tenant in tenants if tenant.size > tenant.fixed for page in tenant.pages]

    def _request(self, page: Page) -> RoundedMarking:
        if self.model is None:
            reserves = {name: int(tenant.fixed) for name, tenant in self.tenants.items() if tenant.fixed}
            self.model = RoundedMarking(
                int(self.capacity), reserves, self._initial_state(), seed=int(self.random() * 2**53)
            )
        self.model.request(_name(page))
        return self.model

    def _initial_state(self) -> list[tuple[Hashable, Hashable]]:
        """A full cache that meets the reserves, with as many of the present pages as that allows."""
        reserved, others = [], []
        for tenant in self.tenants.values():
            held, reserve = list(map(_name, tenant.pages)), int(tenant.fixed)
            reserved += (held + _padding(tenant.name, reserve))[:reserve]
            others += held[reserve:]
        capacity = int(self.capacity)
        return (reserved + others + _padding(object(), capacity))[:capacity]


def _name(page: Page) -> tuple[Hashable, Hashable]:
    return page.owner.name, page.key


def _padding(tenant: Hashable, count: int) -> list[tuple[Hashable, Hashable]]:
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
