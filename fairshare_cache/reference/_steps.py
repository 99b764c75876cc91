"""What Algorithm 1 reports about a request, for the analysis to read."""

from dataclasses import dataclass
from enum import Enum
from fractions import Fraction

from ._model import Page, Tenant


class Kind(Enum):
    """What a page was when it was served, which is after any phase end that its request caused."""

    MARKED = "marked"
    STALE = "stale"  # unmarked, and at least partly in the cache
    PSEUDO_CLEAN = "pseudo-clean"  # unmarked, and wholly evicted
    CLEAN = "clean"  # neither marked nor in the cache when its tenant's local phase began


@dataclass(frozen=True)
class LocalPhase:
    """The pages that a tenant began and ended a local phase with: P(i, r - 1) and P(i, r)."""

    began_with: frozenset[Page]
    ended_with: frozenset[Page]

    @property
    def dropped(self) -> frozenset[Page]:
        return self.began_with - self.ended_with

    @property
    def pages(self) -> frozenset[Page]:
        return self.began_with | self.ended_with


@dataclass(frozen=True)
class PhaseEnd:
    """The end of a global phase: I(r_0), and the local phases that ended with it."""

    isolated: frozenset[Tenant]
    local_phases: dict[Tenant, LocalPhase]


@dataclass(frozen=True)
class Step:
    """One request. `phase_end` is the phase that had to end before it could be served, if any."""

    page: Page
    kind: Kind
    fetched: Fraction
    by_isolated: bool
    phase_end: PhaseEnd | None
