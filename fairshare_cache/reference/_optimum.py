"""Section 3.4: the offline linear program, as it was meant and as it is printed.

Both have a variable y(q, a) for the part of page q that is given up between two requests for it.
The printed one takes that part out for the whole interval, so a tenant cannot meet its reserve with a
page that it drops halfway. A real schedule can, and may therefore cost less than the printed program.
"""

from collections import Counter
from collections.abc import Iterable

from ._model import Page, Reserves, Tenant, checked_instance, checked_page
from ._program import LinearProgram


def fractional_optimum(
    capacity: int, reserves: Reserves, initial: Iterable[Page], requests: Iterable[Page]
) -> float:
    """The fewest fetches of any schedule that knows the requests and may hold parts of pages.

    A tenant takes up the larger of its reserve and what it keeps for later requests. Pages that it has
    given up fill any gap until they are needed no more. Needs the `lp` extra.
    """
    instance = checked_instance(capacity, reserves, initial)
    pages = [checked_page(page) for page in requests]
    requests_left = Counter(pages)
    program = LinearProgram()
    zero, one = program.variable(0, 0), program.variable(1, 1)

    def open_interval(page: Page) -> int:
        return program.variable(0, 1, cost=1) if requests_left[page] else one

    def total(constant: int, *terms: tuple[int, int], low: int = 0) -> int:
        """A variable that is at least `low` and at least the sum. Running totals keep the rows short."""
        variable = program.variable(low)
        row = Counter({variable: 1})
        for coefficient, term in terms:
            row[term] -= coefficient
        program.at_least(row, constant)
        return variable

    y = {page: open_interval(page) for page in instance.initial}
    kept: dict[Tenant, int] = {}  # the sum of 1 - y over the tenant's pages
    for page in instance.initial:
        kept[page[0]] = total(1, (1, kept.get(page[0], zero)), (-1, y[page]))
    room = {i: total(0, (1, kept[i]), low=instance.reserve(i)) for i in kept}
    used = total(0, *((1, variable) for variable in room.values()))

    for page in pages:
        i, reserve = page[0], instance.reserve(page[0])
        others = total(0, (1, used), (-1, room.get(i, zero)))
        fetched = y[page] if page in y else program.variable(1, 1, cost=1)
        while_served = total(0, (1, kept.get(i, zero)), (1, fetched))
        program.at_most({others: 1, while_served: 1}, capacity)
        program.at_most({others: 1}, capacity - reserve)

        requests_left[page] -= 1
        y[page] = open_interval(page)
        kept[i] = total(0, (1, while_served), (-1, y[page]))
        room[i] = total(0, (1, kept[i]), low=reserve)
        used = total(0, (1, others), (1, room[i]))
    return program.minimum()


def printed_optimum(
    capacity: int, reserves: Reserves, initial: Iterable[Page], requests: Iterable[Page]
) -> float:
    """The value of the primal program exactly as printed. It is not a lower bound on the optimum.

    It counts evictions after a page's first request, so `initial` only adds to the universe of pages.
    Its size is the number of requests times the number of pages. Needs the `lp` extra.
    """
    instance = checked_instance(capacity, reserves, initial)
    pages = [checked_page(page) for page in requests]
    program = LinearProgram()
    y = {q: program.variable(0, 1) for q in dict.fromkeys([*instance.initial, *pages])}
    n = Counter(tenant for tenant, _ in y)

    for page in pages:
        y[page] = program.variable(0, 1, cost=1)
        evicted: dict[Tenant, dict[int, int]] = {tenant: {} for tenant in n}
        for q in y.keys() - {page}:
            evicted[q[0]][y[q]] = 1
        program.at_least({variable: 1 for row in evicted.values() for variable in row}, len(y) - capacity)
        for tenant, row in evicted.items():
            program.at_most(row, n[tenant] - instance.reserve(tenant))
    return program.minimum()
