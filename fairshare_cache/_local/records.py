"""What the cache keeps for each entry and each tenant, beyond what the policy needs."""

from collections.abc import Hashable
from types import FunctionType
from typing import Any, Final

from .._policy.records import Holder, Page

# How many hits a tenant may take without the lock before one reports them. Counting down from
# here stays among CPython's preallocated ints, so that a hit allocates nothing.
CREDIT: Final = 255

COUNTERS: Final = (
    *("hits", "misses", "evictions", "evicted_by_others"),
    *("expirations", "refusals", "refreshes", "refresh_failures"),
)


class Entry(Page):
    """Its `key` is pinned, as is a tenant's `name`. Hits need no lock, as value and deadline never change."""

    __slots__ = ("deadline", "scope", "value")

    owner: "Tenant"
    value: Any
    deadline: list[Any] | None  # its item in `Deadlines`; the time is first
    scope: Any  # the `Scope` of the decorated function or instance that stored it, or None


class Tenant(Holder):
    __slots__ = (*COUNTERS, "credit", "is_named")

    def __init__(self, name: Hashable) -> None:
        super().__init__(name)
        self.is_named = False
        self.credit = CREDIT
        self.hits = 0  # without those taken on credit
        self.misses = 0
        self.evictions = 0
        self.evicted_by_others = 0
        self.expirations = 0
        self.refusals = 0
        self.refreshes = 0
        self.refresh_failures = 0

    def counts(self) -> dict[str, int]:
        counts = {counter: getattr(self, counter) for counter in COUNTERS}
        counts["hits"] += CREDIT - self.credit
        return counts


COMPILED: Final = not isinstance(Tenant.counts, FunctionType)
"""Whether the compiled build is in use."""
