"""A trace held as arrays of numbers, so that it can be replayed and looked ahead in."""

from array import array
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count, repeat

from ._floods import FLOOD_TENANT, flooded
from ._requests import Request

_WARMUP_DIVISOR = 5


@dataclass(frozen=True)
class Workload:
    """Request i is for entry `entries[i]`, whose tenant is `tenants[owners[entries[i]]]`."""

    tenants: list[Hashable]
    owners: "array[int]"
    entries: "array[int]"
    sizes: "array[float] | None"
    flood_start: int | None = None
    """Where the flood begins. Its tenant is the last of `tenants`."""

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[tuple[int, int, float]]:
        """Each request's owner, entry and size."""
        sizes = repeat(1) if self.sizes is None else self.sizes
        return zip(map(self.owners.__getitem__, self.entries), self.entries, sizes, strict=False)

    @property
    def warmup(self) -> int:
        return len(self) // _WARMUP_DIVISOR if self.flood_start is None else self.flood_start


def load(requests: Iterable[Request], *, sizes: bool) -> Workload:
    owners, entries, all_sizes = array("I"), array("I"), array("d")
    numbering: dict[Hashable, tuple[int, dict[Hashable, int]]] = {}
    for tenant, key, size in requests:
        if tenant not in numbering:
            numbering[tenant] = len(numbering), {}
        owner, known = numbering[tenant]
        entry = known.setdefault(key, len(owners))
        if entry == len(owners):
            owners.append(owner)
        entries.append(entry)
        if sizes:
            all_sizes.append(size)
    return Workload(list(numbering), owners, entries, all_sizes if sizes else None)


def with_flood(calm: Workload, kind: str, maxsize: int, seed: int) -> Workload:
    """The flood's entries have the mean size of the trace's requests."""
    size = max(1, round(sum(calm.sizes) / len(calm))) if calm.sizes else 1
    flood_owner, first_flood_entry = len(calm.tenants), len(calm.owners)
    entries, sizes = array("I"), array("d")
    # Numbered as they come, since a hog in a huge cache draws from more keys than it ever asks for.
    hog_keys: dict[Hashable, int] = {}
    own = map(Request._make, calm)
    for owner, key, request_size in flooded(own, kind, maxsize, calm.warmup, seed, size=size, tenant=None):
        assert isinstance(key, int)
        if owner is None:
            key = first_flood_entry + (hog_keys.setdefault(key, len(hog_keys)) if kind == "hog" else key)
        entries.append(key)
        if calm.sizes:
            sizes.append(request_size)
    owners = calm.owners + array("I", [flood_owner]) * (max(entries) + 1 - first_flood_entry)
    names = (FLOOD_TENANT if number == 1 else f"{FLOOD_TENANT}-{number}" for number in count(1))
    name = next(name for name in names if name not in calm.tenants)
    return Workload([*calm.tenants, name], owners, entries, sizes or None, calm.warmup)
