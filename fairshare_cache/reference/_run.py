"""The history of a run of Algorithm 1, which the potential bound and the dual are computed from."""

from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

from ._fractional import FractionalMarking
from ._model import Instance, Page, Reserves
from ._steps import Kind, PhaseEnd, Step


@dataclass(frozen=True)
class Run:
    """An instance, and one `Step` for each request. A time t is an index into `steps`."""

    instance: Instance
    steps: tuple[Step, ...]

    @property
    def cost(self) -> Fraction:
        return sum((step.fetched for step in self.steps), Fraction(0))

    def count(self, kind: Kind) -> int:
        return sum(step.kind is kind for step in self.steps)

    def phases(self) -> list[tuple[range, PhaseEnd]]:
        """The times and the end of each finished phase. The request that ends one belongs to the next."""
        phases, start = [], 0
        for t, step in enumerate(self.steps):
            if step.phase_end:
                phases.append((range(start, t), step.phase_end))
                start = t
        return phases

    @property
    def dropped(self) -> int:
        """The sum of |P(i, r - 1) - P(i, r)| over all finished local phases."""
        return sum(len(local.dropped) for _, end in self.phases() for local in end.local_phases.values())


def record_run(capacity: int, reserves: Reserves, initial: Iterable[Page], requests: Iterable[Page]) -> Run:
    """Run Algorithm 1 over the requests and keep every step."""
    algorithm = FractionalMarking(capacity, reserves, initial)
    return Run(algorithm.instance, tuple(map(algorithm.step, requests)))
