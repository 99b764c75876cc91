"""Section 3.1, Algorithm 1: fractional marking with reserves."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from fractions import Fraction

from ._model import Page, Reserves, Tenant, checked_instance, checked_page
from ._steps import Kind, LocalPhase, PhaseEnd, Step

ZERO, ONE = Fraction(0), Fraction(1)


class Shares(dict[Page, Fraction]):
    """Page to its share in the cache. A page that is not listed reads as 0."""

    def __missing__(self, page: Page) -> Fraction:
        return ZERO


@dataclass(eq=False)
class _Agent:
    """One tenant. Its sets of pages are dicts, whose order is the same in every process."""

    reserve: int  # k_i
    phase: int  # r_i
    stale: tuple[Page, ...] = ()  # P(i, r_i - 1)
    marked: dict[Page, None] = field(default_factory=dict)  # M(i, t)
    unmarked: dict[Page, None] = field(default_factory=dict)  # U(i, t)
    y: Fraction = ZERO  # the evicted part of each unmarked page: all are equal, by invariant (iii)
    isolated: bool = False

    @property
    def held(self) -> Fraction:
        return len(self.marked) + len(self.unmarked) * (1 - self.y)

    @property
    def max_y(self) -> Fraction:
        """The y at which the agent is tight or its unmarked pages are gone, whichever is first."""
        if len(self.marked) >= self.reserve:
            return ONE
        return Fraction(len(self.marked) + len(self.unmarked) - self.reserve, len(self.unmarked))

    def kind_of(self, page: Page) -> Kind:
        if page in self.marked:
            return Kind.MARKED
        if page not in self.unmarked:
            return Kind.CLEAN
        return Kind.STALE if self.y < 1 else Kind.PSEUDO_CLEAN

    def y_of(self, page: Page) -> Fraction:
        if page in self.marked:
            return ZERO
        return self.y if page in self.unmarked else ONE

    def mark(self, page: Page) -> None:
        self.unmarked.pop(page, None)
        self.marked[page] = None
        # The listing checks this only after a miss. The prose, and the lemmas, need it after a hit too.
        if len(self.marked) >= self.reserve:
            self.isolated = False

    def next_local_phase(self) -> LocalPhase:
        ended = LocalPhase(frozenset(self.stale), frozenset(self.marked))
        self.stale = tuple(self.marked)
        self.marked, self.unmarked, self.y = {}, self.marked, ZERO
        self.phase += 1
        return ended


class FractionalMarking:
    """Algorithm 1, in exact fractions.

    A page is `(tenant, key)`, and `initial` is a full cache that meets the reserves. A tenant that
    `reserves` does not name has a reserve of 0. No history is kept: see `record_run` for that.
    """

    def __init__(self, capacity: int, reserves: Reserves, initial: Iterable[Page]) -> None:
        self.instance = checked_instance(capacity, reserves, initial)
        self.phase = 1  # r_0
        self._agents: dict[Tenant, _Agent] = {}
        for page in self.instance.initial:
            agent = self._agent(page[0])
            agent.stale += (page,)
            agent.unmarked[page] = None

    def request(self, page: Page) -> Fraction:
        """Serve a request, and return how much of the page had to be fetched."""
        return self.step(page).fetched

    def step(self, page: Page) -> Step:
        """Serve a request, and return all that the analysis needs to know about it."""
        tenant, _ = checked_page(page)
        agent = self._agent(tenant)
        phase_end = None
        if agent.y_of(page) == 1 and not agent.isolated and not self._can_evict_for(agent):
            phase_end = self._end_phase()
            agent = self._agent(tenant)

        step = Step(page, agent.kind_of(page), agent.y_of(page), agent.isolated, phase_end)
        agent.mark(page)
        if step.fetched:
            _evict(step.fetched, [agent] if step.by_isolated else self._agents.values())
        return step

    @property
    def x(self) -> Shares:
        """A snapshot of each page's share in the cache, with each tenant's pages next to each other."""
        shares = Shares()
        for agent in self._agents.values():
            if agent.y < 1:
                shares.update(dict.fromkeys(agent.unmarked, 1 - agent.y))
            shares.update(dict.fromkeys(agent.marked, ONE))
        return shares

    @property
    def marked(self) -> frozenset[Page]:
        return frozenset(page for agent in self._agents.values() for page in agent.marked)

    @property
    def unmarked(self) -> frozenset[Page]:
        """The stale pages not yet requested in their tenant's local phase, wholly evicted ones included."""
        return frozenset(page for agent in self._agents.values() for page in agent.unmarked)

    @property
    def isolated(self) -> frozenset[Tenant]:
        return frozenset(tenant for tenant, agent in self._agents.items() if agent.isolated)

    def is_tight(self, tenant: Tenant) -> bool:
        """Whether the tenant holds exactly its reserve."""
        agent = self._agents.get(tenant)
        return agent is None or agent.held == agent.reserve

    def local_phase(self, tenant: Tenant) -> int:
        """r_i. It falls behind `phase` by one for each phase that the tenant ends isolated."""
        agent = self._agents.get(tenant)
        return self.phase if agent is None else agent.phase

    def _agent(self, tenant: Tenant) -> _Agent:
        if tenant not in self._agents:
            self._agents[tenant] = _Agent(self.instance.reserve(tenant), self.phase)
        return self._agents[tenant]

    def _can_evict_for(self, requester: _Agent) -> bool:
        """The third branch's test: the page must be unmarked, and the requester counts as non-tight."""
        return any(
            agent.unmarked and agent.y < (1 if agent is requester else agent.max_y)
            for agent in self._agents.values()
        )

    def _end_phase(self) -> PhaseEnd:
        local_phases = {}
        for tenant, agent in list(self._agents.items()):
            if len(agent.marked) < agent.reserve:
                agent.isolated = True
                continue
            local_phases[tenant] = agent.next_local_phase()
            if not agent.stale:
                del self._agents[tenant]  # no pages and no reserve, so the same as one never seen
        self.phase += 1
        return PhaseEnd(self.isolated, local_phases)


def _evict(amount: Fraction, agents: Iterable[_Agent]) -> None:
    """Raise the least y among the available pages, all at the same rate, until `amount` has left."""
    available = {agent: agent.max_y for agent in agents if agent.unmarked}
    while amount:
        available = {agent: max_y for agent, max_y in available.items() if agent.y < max_y}
        level = min(agent.y for agent in available)
        rising = [agent for agent in available if agent.y == level]
        pages = sum(len(agent.unmarked) for agent in rising)
        # Rise until the work is done, an agent drops out, or the level of other pages is reached.
        next_event = min(max_y if agent.y == level else agent.y for agent, max_y in available.items())
        new_level = min(level + amount / pages, next_event)
        for agent in rising:
            agent.y = new_level
        amount -= (new_level - level) * pages
