"""Which tenants are loud: those that made over a quarter of the last period's stores, by size."""

from typing import Final

from .records import LOUD, QUIET, Holder

SHORTEST_PERIOD: Final = 32
MOST_WEIGHT: Final = 16


class Loudness:
    def __init__(self) -> None:
        self.loud: list[Holder] = []
        self.weight = 1.0  # how many times more the loud side stored than the quiet, lately
        self.period = 0
        self.left = SHORTEST_PERIOD
        self.stored: float = 0
        self.quiet: float = 0  # the part of that which went to the quiet side
        # Whoever ends up loud was over a quarter at its last store, and few can ever be.
        self.candidates: dict[Holder, None] = {}

    def count(self, tenant: Holder, size: float) -> int:
        """Note a store, and return how many are left of the period."""
        if tenant.period != self.period:
            tenant.period, tenant.stored = self.period, 0
        tenant.stored = own = tenant.stored + size
        self.stored = everybody = self.stored + size
        if 4 * own > everybody:
            self.candidates[tenant] = None
        self.left = left = self.left - 1
        return left

    def next_period(self, entries: int) -> list[Holder]:
        """Return the tenants that must change sides."""
        loud = [tenant for tenant in self.candidates if 4 * tenant.stored > self.stored]
        movers = [tenant for tenant in self.loud if tenant not in loud]
        movers += [tenant for tenant in loud if tenant.side == QUIET]
        if self.quiet:  # quiet tenants that only hit keep the weight that they had
            self.weight = float(min(MOST_WEIGHT, max(1, (self.stored - self.quiet) / self.quiet)))
        self.loud, self.candidates = loud, {}
        self.period += 1
        self.left = max(SHORTEST_PERIOD, entries // 2)
        self.stored = self.quiet = 0
        return movers

    def forget(self, tenant: Holder) -> None:
        self.candidates.pop(tenant, None)
        if tenant.side == LOUD:
            self.loud.remove(tenant)
