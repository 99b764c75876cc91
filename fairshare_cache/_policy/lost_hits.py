"""Noticing that reserves held by silent tenants are costing the others their hits."""

from typing import Final

SAMPLES: Final = 64


class LostHits:
    """Samples the keys being stored. One that is stored again within `span` would have hit in an LRU.

    `span`, like every distance here, is in the units of `maxsize`. A period is a quarter of it.
    """

    def __init__(self) -> None:
        self.samples: dict[int, float] = {}  # a key's hash, and the position when it was stored
        self.position: float = 0
        self.next_sample: float = 0
        self.period_began: float = 0
        self.stores = self.sampled = self.returned = 0  # in this period

    def stored(self, key_hash: int, size: float, span: float) -> float | None:
        """Note a store. If it ends a period, return an estimate of the hits that were lost in it."""
        self.stores += 1
        self.position = position = self.position + size
        if key_hash in self.samples:
            self.returned += position - self.samples.pop(key_hash) <= span
        if position < self.next_sample:
            return None
        self.next_sample = position + span // SAMPLES
        self.sampled += 1
        self.samples[key_hash] = position
        if len(self.samples) > 2 * SAMPLES:
            del self.samples[next(iter(self.samples))]
        if 4 * (position - self.period_began) < span:
            return None
        lost = self.returned * self.stores / self.sampled
        self.period_began = position
        self.stores = self.sampled = self.returned = 0
        return lost
