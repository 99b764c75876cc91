"""The appendix: randomized marking without tenants, and its fractional form.

Pages have the same shape as elsewhere, so that runs can be compared, but their tenants are ignored.
"""

from collections.abc import Iterable
from fractions import Fraction
from math import fsum
from random import Random

from ._fractional import Shares
from ._model import Page, checked_instance, checked_page
from ._potential import phi


class ClassicalMarking:
    """RM: a miss evicts an unmarked page, chosen uniformly. With none left, all are unmarked first."""

    def __init__(
        self, capacity: int, initial: Iterable[Page], seed: int | float | str | bytes | None = None
    ) -> None:
        self._unmarked = list(checked_instance(capacity, {}, initial).initial)
        self._marked: dict[Page, None] = {}
        self._random = Random(seed)

    @property
    def cache(self) -> frozenset[Page]:
        return frozenset([*self._unmarked, *self._marked])

    def request(self, page: Page) -> int:
        """Serve a request, and return 1 for a miss or 0 for a hit."""
        missed = checked_page(page) not in self.cache
        if missed:
            if not self._unmarked:
                self._unmarked, self._marked = list(self._marked), {}
            self._unmarked.pop(self._random.randrange(len(self._unmarked)))
        elif page in self._unmarked:
            self._unmarked.remove(page)
        self._marked[page] = None
        return int(missed)


class ClassicalFractionalMarking:
    """FM: each page's share is the probability that `ClassicalMarking` holds it."""

    def __init__(self, capacity: int, initial: Iterable[Page]) -> None:
        self._unmarked = dict.fromkeys(checked_instance(capacity, {}, initial).initial)
        self._marked: dict[Page, None] = {}
        self._capacity = capacity
        self.clean_requests = 0

    @property
    def x(self) -> Shares:
        room = self._capacity - len(self._marked)
        shares = Shares({page: Fraction(room, len(self._unmarked)) for page in self._unmarked if room})
        shares.update(dict.fromkeys(self._marked, Fraction(1)))
        return shares

    @property
    def potential(self) -> float:
        x = self.x
        return fsum(phi(1 - x[page], self._capacity) for page in self._unmarked)

    @property
    def cost_bound(self) -> float:
        """2k ln(1 + k) + (1 + 2 ln(1 + k)) clean requests, which the cost so far never exceeds."""
        full = phi(1, self._capacity)
        return self._capacity * full + (1 + full) * self.clean_requests

    def request(self, page: Page) -> Fraction:
        """Serve a request, and return how much of the page had to be fetched."""
        fetched = 1 - self.x[checked_page(page)]
        if fetched and len(self._marked) == self._capacity:
            self._unmarked, self._marked = self._marked, {}
        self.clean_requests += fetched == 1
        self._unmarked.pop(page, None)
        self._marked[page] = None
        return fetched
