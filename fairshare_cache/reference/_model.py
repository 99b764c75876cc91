"""Section 2: what an instance of caching with reserves is, and which ones are allowed."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

Tenant: TypeAlias = Hashable
Page: TypeAlias = tuple[Tenant, Hashable]
# Mapping is invariant in its key, so Mapping[Tenant, int] would refuse a dict[str, int].
Reserves: TypeAlias = Mapping[Any, int]


@dataclass(frozen=True)
class Instance:
    """Everything but the requests: k, each k_i, and the pages that the cache starts with."""

    capacity: int
    reserves: dict[Tenant, int]
    initial: tuple[Page, ...]

    def reserve(self, tenant: Tenant) -> int:
        """k_i, which is 0 for a tenant that is not named."""
        return self.reserves.get(tenant, 0)


def checked_instance(capacity: int, reserves: Reserves, initial: Iterable[Page]) -> Instance:
    """Copy the arguments into an `Instance`, or say why the model does not allow them."""
    _check_count("capacity", capacity, least=1)
    if not isinstance(reserves, Mapping):
        raise TypeError(f"reserves must map each tenant to a number of pages, not be {reserves!r}")
    for tenant, reserve in reserves.items():
        _check_count(f"the reserve of {tenant!r}", reserve, least=0)
    if (reserved := sum(reserves.values())) >= capacity:
        raise ValueError(
            f"the reserves add up to {reserved}, but the model needs "
            f"at least one of the {capacity} slots to be unreserved"
        )

    pages = tuple(map(checked_page, initial))
    for page, copies in Counter(pages).items():
        if copies > 1:
            raise ValueError(f"the initial cache lists {page!r} {copies} times")
    if len(pages) != capacity:
        raise ValueError(
            f"the initial cache must be exactly full: it has {len(pages)} pages for a capacity of {capacity}"
        )
    held = Counter(tenant for tenant, _ in pages)
    for tenant, reserve in reserves.items():
        if held[tenant] < reserve:
            raise ValueError(
                f"the initial cache misses the reserve of {tenant!r}: "
                f"it has {held[tenant]} of {reserve} pages"
            )
    if isinstance(initial, set | frozenset):
        # The order of pages steers the rounding, and a set's own order differs between processes.
        pages = tuple(sorted(pages, key=repr))
    return Instance(capacity, dict(reserves), pages)


def checked_page(page: Page) -> Page:
    if not isinstance(page, tuple) or len(page) != 2:
        raise TypeError(f"a page is a (tenant, key) tuple, not {page!r}")
    try:
        hash(page)
    except TypeError as error:
        raise TypeError(f"the page {page!r} is not hashable") from error
    return page


def owns(tenant: Tenant, page: Page) -> bool:
    """Compare tenants as a dict does, so that one which is unequal to itself, like NaN, still works."""
    return page[0] is tenant or page[0] == tenant


def _check_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int):
        raise TypeError(f"{name} must be a whole number of pages, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
