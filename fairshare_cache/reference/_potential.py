"""Section 3.3: the potential, and the bound that it gives on Algorithm 1's cost.

Logarithms are irrational, so this module alone of the analysis returns floats.
"""

from fractions import Fraction
from math import fsum, log1p

from ._fractional import FractionalMarking
from ._run import Run
from ._steps import Kind


def phi(h: Fraction | float, capacity: int) -> float:
    """What an unmarked page adds to the potential when a part h of it is evicted: 2h ln(1 + kh)."""
    if not 0 <= h <= 1:
        raise ValueError(f"h is the evicted part of a page, so it lies between 0 and 1, not at {h}")
    return 2 * h * log1p(capacity * h)


def potential(algorithm: FractionalMarking) -> float:
    """Ψ: the sum of `phi` over the unmarked pages."""
    x = algorithm.x
    return fsum(phi(1 - x[page], algorithm.instance.capacity) for page in algorithm.unmarked)


def cost_bound(run: Run) -> float:
    """2 ln(1 + k) (mk + pseudo-clean requests + dropped pages), which `run.cost` never exceeds."""
    k = run.instance.capacity
    pages = [*run.instance.initial, *(step.page for step in run.steps)]
    m = len({tenant for tenant, _ in pages})
    return phi(1, k) * (m * k + run.count(Kind.PSEUDO_CLEAN) + run.dropped)
