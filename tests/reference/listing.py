"""Algorithm 1 once more, as plainly as it can be put: a y for every page, and no shortcuts.

`FractionalMarking` keeps one y per tenant, so it takes invariant (iii) for granted. This does not.
"""

from fractions import Fraction

from .cases import owned


class Listing:
    def __init__(self, case):
        self.case = case
        self.x = dict.fromkeys(case.initial, Fraction(1))
        self.marked, self.isolated, self.phase = set(), set(), 1

    def request(self, page):
        tenant = page[0]
        fetched = 1 - self.x.get(page, 0)
        if fetched and tenant not in self.isolated and not self._available(page, extra=fetched):
            self._end_phase()
        self.x[page] = Fraction(1)
        self.marked.add(page)
        while (excess := sum(self.x.values()) - self.case.capacity) > 0:
            self._evict_some(self._available(page), excess)
        if len(owned(tenant, self.marked)) >= self.case.reserve(tenant):
            self.isolated.discard(tenant)
        return fetched

    def _surplus(self, tenant):
        return sum(self.x[page] for page in owned(tenant, self.x)) - self.case.reserve(tenant)

    def _available(self, page, extra=0):
        tenant = page[0]
        owners = {tenant} if tenant in self.isolated else set(self.case.tenants) - self.isolated
        non_tight = {i for i in owners if self._surplus(i) + (extra if i == tenant else 0) > 0}
        return [q for q in self.x if q[0] in non_tight and q != page and q not in self.marked]

    def _evict_some(self, available, excess):
        fullest = max(self.x[q] for q in available)
        frontier = [q for q in available if self.x[q] == fullest]
        amount = min(
            excess / len(frontier),
            fullest - max((self.x[q] for q in available if q not in frontier), default=0),
            *(self._surplus(i) / len(owned(i, frontier)) for i in {i for i, _ in frontier}),
        )
        for q in frontier:
            self.x[q] -= amount
            if not self.x[q]:
                del self.x[q]

    def _end_phase(self):
        self.isolated = {i for i, k_i in self.case.reserves.items() if len(owned(i, self.marked)) < k_i}
        self.marked = {page for page in self.marked if page[0] in self.isolated}
        self.phase += 1
