"""Section 4.2: pair the pages whose share rose with the pages whose share fell."""

from collections.abc import Iterator, Mapping

from ._model import Page, owns


def match(before: Mapping[Page, int], after: Mapping[Page, int]) -> Iterator[tuple[Page, Page, int]]:
    """Yield `(p, q, copies)`: that many states are to gain p, and as many are to lose q.

    Pairs within a tenant come first. After them each tenant's total moves one way only, so it
    meets the reserve after every pair.
    """
    change = {page: after.get(page, 0) - before.get(page, 0) for page in {**before, **after}}
    rose = {page: amount for page, amount in change.items() if amount > 0}
    fell = {page: -amount for page, amount in change.items() if amount < 0}
    pairs = [(p, q) for p in rose for q in fell]
    for p, q in sorted(pairs, key=lambda pair: not owns(pair[0][0], pair[1])):
        if copies := min(rose[p], fell[q]):
            rose[p] -= copies
            fell[q] -= copies
            yield p, q, copies
