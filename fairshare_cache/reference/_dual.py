"""Section 3.4: the two-stage dual fitting, which turns a run into a lower bound on the optimum."""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from itertools import accumulate

from ._model import Page, Tenant
from ._run import Run
from ._steps import LocalPhase, PhaseEnd

#: No dual constraint's left side exceeds this. The paper prints 5, but 6 is reached.
DUAL_VIOLATION = 6


class FittedDual:
    """The dual solution that the finished phases of a run give.

    `alpha` is keyed by t, `beta` by (t, i) and `gamma` by (q, a). A missing key stands for 0.
    """

    def __init__(self, run: Run) -> None:
        self.alpha: dict[int, Fraction] = {}
        self.beta: dict[tuple[int, Tenant], Fraction] = {}
        self.gamma: dict[tuple[Page, int], Fraction] = {}
        self._run = run
        self._request_times: dict[Page, list[int]] = {page: [] for page in run.instance.initial}
        for t, step in enumerate(run.steps):
            self._request_times.setdefault(step.page, []).append(t)
        self._pages_of: dict[Tenant, list[Page]] = defaultdict(list)
        for page in self._request_times:
            self._pages_of[page[0]].append(page)

        previous_phase = range(0)
        for phase, end in run.phases():
            self._first_stage(phase, end)
            self._second_stage(previous_phase, end)
            previous_phase = phase

    @property
    def objective(self) -> Fraction:
        instance = self._run.instance
        beyond_capacity = len(self._request_times) - instance.capacity
        beyond_reserve = {i: len(pages) - instance.reserve(i) for i, pages in self._pages_of.items()}
        return Fraction(
            beyond_capacity * sum(self.alpha.values())
            - sum(beyond_reserve[i] * beta for (_, i), beta in self.beta.items())
            - sum(self.gamma.values())
        )

    def loads(self) -> dict[tuple[Page, int], Fraction]:
        """The left side of the dual constraint of each interval I(q, a). A feasible dual has at most 1."""
        return {(q, a): load - self.gamma.get((q, a), 0) for q, a, load in self._prices_by_interval()}

    @property
    def violation(self) -> Fraction:
        """The largest of `loads`, which is at most `DUAL_VIOLATION`."""
        return max(self.loads().values())

    @property
    def lower_bound(self) -> Fraction:
        """A number of fetches that no schedule beats, not even a fractional one that knows the future.

        Any schedule has `objective` <= the sum of each interval's load times the most that its page is
        evicted in it, because `beta` never exceeds `alpha`. That part is fetched again, except in two
        kinds of interval, which are taken out here at their full load: a page's last, and the one before
        a new page's first request. Each new page costs one fetch more.
        """
        new_pages = self._request_times.keys() - set(self._run.instance.initial)
        paid_for, largest = self.objective, Fraction(1)
        for (q, a), load in self.loads().items():
            if a == len(self._request_times[q]) or (a == 0 and q in new_pages):
                paid_for -= load
            else:
                largest = max(largest, load)
        return len(new_pages) + max(paid_for, Fraction(0)) / largest

    def _first_stage(self, phase: range, end: PhaseEnd) -> None:
        steps = self._run.steps
        full_fetches = [t for t in phase if steps[t].fetched == 1 and not steps[t].by_isolated]  # C(r_0)
        for t in full_fetches:  # the first phase may have none
            self.alpha[t] = share = Fraction(1, len(full_fetches))
            for tenant in self._pages_of:
                if tenant in end.isolated:
                    self.beta[t, tenant] = share
                else:
                    self._raise_gamma(t, tenant, end.local_phases.get(tenant), share)

    def _second_stage(self, previous_phase: range, end: PhaseEnd) -> None:
        for tenant, local_phase in end.local_phases.items():
            for t in previous_phase:
                if (t, tenant) in self.beta:  # isolated then, and no longer
                    self._raise_gamma(t, tenant, local_phase, self.beta.pop((t, tenant)))

    def _raise_gamma(self, t: int, tenant: Tenant, local_phase: LocalPhase | None, amount: Fraction) -> None:
        """Raise gamma at time t for the tenant's pages that had no part in its local phase."""
        took_part = local_phase.pages if local_phase else frozenset()
        for q in self._pages_of[tenant]:
            if q not in took_part:
                interval = q, bisect_right(self._request_times[q], t)
                self.gamma[interval] = self.gamma.get(interval, 0) + amount

    def _prices_by_interval(self) -> Iterator[tuple[Page, int, Fraction]]:
        """For each interval I(q, a), the sum of alpha - beta over its times."""
        end = len(self._run.steps)
        for tenant, pages in self._pages_of.items():
            prices = (self.alpha.get(t, 0) - self.beta.get((t, tenant), 0) for t in range(end))
            before = list(accumulate(prices, initial=0))
            for q in pages:
                times = self._request_times[q]
                for a, (opened, closed) in enumerate(zip([-1, *times], [*times, end], strict=True)):
                    yield q, a, Fraction(before[closed] - before[opened + 1])
