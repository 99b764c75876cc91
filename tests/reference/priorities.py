"""The default policy as it is defined, with a stored priority for every unmarked page."""

from collections import Counter

from .cases import owned


class ExplicitPriorities:
    """`priority(page, phase)` is asked whenever a page is unmarked. The available page of least goes."""

    def __init__(self, case, priority):
        self.case, self._draw = case, priority
        self.cache, self.marked, self.isolated, self.phase = set(case.initial), set(), set(), 1
        self.priority = {page: priority(page, 1) for page in case.initial}  # of every unmarked page

    @property
    def holes(self):
        return self.priority.keys() - self.cache

    def request(self, page):
        """Return the page evicted, or None for a hit."""
        tenant, victim = page[0], None
        if page not in self.cache:
            if not self._available(tenant):
                self._end_phase()
            victim = min(self._available(tenant), key=self.priority.get)
            self.cache.remove(victim)
            self.cache.add(page)
        self.priority.pop(page, None)
        self.marked.add(page)
        if tenant in self.isolated and len(owned(tenant, self.marked)) >= self.case.reserve(tenant):
            self.isolated.remove(tenant)
        return victim

    def _available(self, requester):
        unmarked = self.cache - self.marked
        if requester in self.isolated:
            return owned(requester, unmarked)
        held = Counter([requester, *(tenant for tenant, _ in self.cache)])
        return [page for page in unmarked if held[page[0]] > self.case.reserve(page[0])]

    def _end_phase(self):
        self.phase += 1
        self.isolated = {i for i, k_i in self.case.reserves.items() if len(owned(i, self.marked)) < k_i}
        released = {page for page in self.marked if page[0] not in self.isolated}
        self.marked -= released
        self.priority = {page: value for page, value in self.priority.items() if page[0] in self.isolated}
        self.priority.update((page, self._draw(page, self.phase)) for page in sorted(released))
