"""The paper behind the cache, executable, in exact fractions.

Ibrahimpur, Purohit, Svitkina, Vee and Wang, "Efficient Caching with Reserves via Marking", ICALP 2023.
A page is `(tenant, key)`, and the paper's agents are tenants. Only the two optima need SciPy.
"""

from ._classical import ClassicalFractionalMarking, ClassicalMarking
from ._discretize import discretize
from ._dual import DUAL_VIOLATION, FittedDual
from ._fractional import FractionalMarking
from ._model import Page
from ._optimum import fractional_optimum, printed_optimum
from ._potential import cost_bound, phi, potential
from ._rounded import RoundedMarking
from ._run import Run, record_run
from ._steps import Kind, LocalPhase, PhaseEnd, Step

__all__ = [
    "DUAL_VIOLATION",
    "ClassicalFractionalMarking",
    "ClassicalMarking",
    "FittedDual",
    "FractionalMarking",
    "Kind",
    "LocalPhase",
    "Page",
    "PhaseEnd",
    "RoundedMarking",
    "Run",
    "Step",
    "cost_bound",
    "discretize",
    "fractional_optimum",
    "phi",
    "potential",
    "printed_optimum",
    "record_run",
]
