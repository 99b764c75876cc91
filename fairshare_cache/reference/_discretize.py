"""Section 4.1: shares become multiples of 1/N."""

from collections.abc import Mapping
from fractions import Fraction
from math import floor

from ._model import Page, Tenant


def discretize(x: Mapping[Page, Fraction], states: int) -> dict[Page, int]:
    """For each page, N times its discretized share: how many of the N `states` are to hold it.

    Running sums are rounded down, one tenant after another, so that neither a page's share nor a
    tenant's total moves by as much as 1/N.
    """
    if states < 1:
        raise ValueError(f"the number of states must be at least 1, not {states}")
    by_tenant: dict[Tenant, list[Page]] = {}
    for page in x:
        by_tenant.setdefault(page[0], []).append(page)

    counts = {}
    total, rounded = Fraction(0), 0
    for pages in by_tenant.values():
        for page in pages:
            total += x[page]
            counts[page] = floor(total * states) - rounded
            rounded += counts[page]
    return counts
