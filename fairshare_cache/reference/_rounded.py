"""Section 4: the randomized integral algorithm."""

from collections.abc import Iterable
from fractions import Fraction
from random import Random

from ._discretize import discretize
from ._fractional import FractionalMarking
from ._matching import match
from ._model import Page, Reserves
from ._states import CacheStates


class RoundedMarking:
    """Keeps k³ cache states in step with Algorithm 1, and follows one that is drawn at the start.

    The arguments are those of `FractionalMarking`. Only the choice of that state is random: `states`
    depends on the requests alone.
    """

    def __init__(
        self,
        capacity: int,
        reserves: Reserves,
        initial: Iterable[Page],
        seed: int | float | str | bytes | None = None,
    ) -> None:
        self.fractional = FractionalMarking(capacity, reserves, initial)
        self._states = CacheStates(self.fractional.instance, capacity**3)
        self._snapshot: tuple[frozenset[Page], ...] | None = None
        self.followed = Random(seed).randrange(capacity**3)
        self.cache = self._states.state(self.followed)

    def request(self, page: Page) -> int:
        """Serve a request, and return how many pages the followed state fetched, asked for or not."""
        if not self.fractional.request(page):
            return 0
        target = discretize(self.fractional.x, self._states.count)
        for p, q, copies in match(self._states.counts(), target):
            self._states.swap(p, q, copies)
        self._snapshot = None
        before, self.cache = self.cache, self._states.state(self.followed)
        return len(self.cache - before)

    @property
    def states(self) -> tuple[frozenset[Page], ...]:
        """A snapshot of the k³ states. `cache` is the one at index `followed`."""
        if self._snapshot is None:
            self._snapshot = self._states.all_states()
        return self._snapshot

    @property
    def cost(self) -> Fraction:
        """The removals so far per state, as the paper counts them. The expected fetches are no more."""
        return Fraction(self._states.removals, self._states.count)

    @property
    def detours(self) -> int:
        """How many pairs so far needed two states, because none held q without p."""
        return self._states.detours

    @property
    def repairs(self) -> int:
        """How often so far a state fell below a reserve and was repaired."""
        return self._states.repairs
