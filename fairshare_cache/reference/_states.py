"""Section 4.2: N valid cache states, and how one pair of the matching changes them.

The paper changes one state at a time. Here a *group* of states is an int with one bit per state, and
each of the paper's steps is applied to as many states at once as it fits.
"""

from collections import Counter
from typing import TypeAlias

from ._model import Instance, Page, Tenant, owns

Group: TypeAlias = int


class CacheStates:
    """The paper's X. It counts what it does, so that the cost lemma can be checked."""

    def __init__(self, instance: Instance, count: int) -> None:
        self.count = count
        self.removals = 0  # pages removed, over all states
        self.detours = 0  # pairs that no single state could take
        self.repairs = 0  # states brought back to a reserve
        self._instance = instance
        self._all: Group = (1 << count) - 1
        self._holders: dict[Page, Group] = dict.fromkeys(instance.initial, self._all)

    def counts(self) -> dict[Page, int]:
        """How many states hold each page."""
        return {page: group.bit_count() for page, group in self._holders.items()}

    def state(self, index: int) -> frozenset[Page]:
        return frozenset(self._pages(1 << index))

    def all_states(self) -> tuple[frozenset[Page], ...]:
        states: list[frozenset[Page]] = []
        while len(states) < self.count:
            index = len(states)
            different = ~self._copies_of_first(1 << index) >> index
            states += [self.state(index)] * ((different & -different).bit_length() - 1)
        return tuple(states)

    def swap(self, p: Page, q: Page, copies: int) -> None:
        """Put p in `copies` more states and q in as many fewer, and leave every state valid."""
        while copies:
            lacking_p, holding_q = self._all & ~self._holders.get(p, 0), self._holders[q]
            if direct := lacking_p & holding_q:
                # Any of these states may be chosen, so start with those that will need no repair.
                s = _first(copies, direct & self._above_reserve(q[0]) or direct)
                self._replace(s, q, p)
            else:
                s, t = self._pair_up(lacking_p, holding_q, copies)
                r = self._only_in(s, t)[0]
                self._replace(s, r, p)
                self._replace(t, q, r)
                self.detours += s.bit_count()
                self._repair(r[0])
            self._repair(q[0])
            copies -= s.bit_count()

    def _repair(self, tenant: Tenant) -> None:
        """Trade a page between each state V that is short of the reserve and a state W that exceeds it."""
        while short := self._all & ~self._holding_at_least(tenant, self._instance.reserve(tenant)):
            v, w = self._pair_up(short, self._above_reserve(tenant), self.count)
            needed = next(page for page in self._only_in(w, v) if owns(tenant, page))
            # The paper takes any tenant with a surplus in V, but W may hold all that tenant's pages.
            held = Counter(owner for owner, _ in self._pages(v))
            spare = next(page for page in self._only_in(v, w) if self._exceeds_reserve(page[0], held))
            self._replace(v, spare, needed)
            self._replace(w, needed, spare)
            self.repairs += v.bit_count()

    def _exceeds_reserve(self, tenant: Tenant, held: Counter[Tenant]) -> bool:
        return held[tenant] > self._instance.reserve(tenant)

    def _replace(self, group: Group, old: Page, new: Page) -> None:
        self._holders[new] = self._holders.get(new, 0) | group
        self._holders[old] &= ~group
        if not self._holders[old]:
            del self._holders[old]
        self.removals += group.bit_count()

    def _pair_up(self, left: Group, right: Group, most: int) -> tuple[Group, Group]:
        """Equally many copies of one state from `left` and of one state from `right`."""
        left, right = self._copies_of_first(left), self._copies_of_first(right)
        size = min(most, left.bit_count(), right.bit_count())
        return _first(size, left), _first(size, right)

    def _copies_of_first(self, group: Group) -> Group:
        """All the states that are equal to the first one in `group`."""
        first, copies = group & -group, self._all
        for holders in self._holders.values():
            if holders & first:  # all states have k pages, so holding these k is being equal
                copies &= holders
        return copies

    def _pages(self, equal_states: Group) -> list[Page]:
        return [page for page, holders in self._holders.items() if holders & equal_states]

    def _only_in(self, these: Group, those: Group) -> list[Page]:
        return [page for page in self._pages(these) if not self._holders[page] & those]

    def _above_reserve(self, tenant: Tenant) -> Group:
        return self._holding_at_least(tenant, self._instance.reserve(tenant) + 1)

    def _holding_at_least(self, tenant: Tenant, pages: int) -> Group:
        at_least = [self._all] + [0] * pages
        for page, holders in self._holders.items():
            if owns(tenant, page):
                for n in range(pages, 0, -1):
                    at_least[n] |= at_least[n - 1] & holders
        return at_least[pages]


def _first(size: int, group: Group) -> Group:
    """The first `size` states of a group, or all of a smaller one."""
    low, high = 0, group.bit_length()
    while low < high:
        middle = (low + high) // 2
        if (group & ((1 << middle) - 1)).bit_count() < size:
            low = middle + 1
        else:
            high = middle
    return group & ((1 << low) - 1)
