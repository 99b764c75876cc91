"""The paper behind the cache, executable, in exact fractions."""

from ._discretize import discretize
from ._fractional import FractionalMarking
from ._rounded import RoundedMarking

__all__ = ["FractionalMarking", "RoundedMarking", "discretize"]
