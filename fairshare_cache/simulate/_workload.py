"""A trace held as arrays of numbers, to be replayed and looked ahead in, and the floods to mix into one."""

import random
from array import array
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import compress, count, islice, repeat

from ._requests import FOREVER, Event, Request

_WARMUP_DIVISOR = 5

Step = tuple[int, int, float, float, float, int]
"""An `Event` whose tenant and key are numbers: owner, entry, size, time, ttl and is_lookup."""

FLOOD_KINDS = ("scan", "twice", "burst", "loop", "hog")
FLOOD_TENANT = "flood"
FLOOD_RATE = 4
"""The flood's requests before each of the trace's own."""


@dataclass
class Workload:
    """Step i is for entry `entries[i]`, whose tenant is `tenants[owners[entries[i]]]`.

    A column stays empty for as long as it has nothing to say. The length counts only the lookups.
    """

    has_sizes: bool
    tenants: list[Hashable] = field(default_factory=list)
    owners: "array[int]" = field(default_factory=lambda: array("I"))
    entries: "array[int]" = field(default_factory=lambda: array("I"))
    sizes: "array[float]" = field(default_factory=lambda: array("d"))
    times: "array[float]" = field(default_factory=lambda: array("d"))
    ttls: "array[float]" = field(default_factory=lambda: array("d"))
    is_lookup: bytearray = field(default_factory=bytearray)
    flood_start: int | None = None
    """How many lookups come before the flood. Its tenant is the last of `tenants`."""

    def __len__(self) -> int:
        return self.is_lookup.count(1)

    def __iter__(self) -> Iterator[Step]:
        return zip(
            map(self.owners.__getitem__, self.entries),
            self.entries,
            self.sizes or repeat(1),
            self.times or repeat(0),
            self.ttls or repeat(FOREVER),
            self.is_lookup,
            strict=False,
        )

    @property
    def warmup(self) -> int:
        return len(self) // _WARMUP_DIVISOR if self.flood_start is None else self.flood_start

    @property
    def mean_size(self) -> float:
        return sum(self.sizes) / len(self.sizes) if self.sizes else 1

    @property
    def flood_owner(self) -> int | None:
        return None if self.flood_start is None else len(self.tenants) - 1

    def append(self, entry: int, size: float, time: float, ttl: float, is_lookup: int) -> None:
        if self.ttls or ttl != FOREVER:
            if not self.ttls:  # until now, time made no difference
                self.times = array("d", [time]) * len(self.entries)
                self.ttls = array("d", [FOREVER]) * len(self.entries)
            self.times.append(time)
            self.ttls.append(ttl)
        if self.has_sizes:
            self.sizes.append(size)
        self.entries.append(entry)
        self.is_lookup.append(is_lookup)

    def part(self, start: int, end: int | None = None) -> "Workload":
        """The steps from lookup number `start` to just before number `end`."""
        steps = slice(self._position(start), None if end is None else self._position(end))
        return replace(
            self,
            entries=self.entries[steps],
            sizes=self.sizes[steps],
            times=self.times[steps],
            ttls=self.ttls[steps],
            is_lookup=self.is_lookup[steps],
        )

    def only(self, is_kept: bytes | bytearray) -> "Workload":
        """The steps for some of the entries."""
        steps = bytes([is_kept[entry] for entry in self.entries])
        return replace(
            self,
            entries=array("I", compress(self.entries, steps)),
            sizes=array("d", compress(self.sizes, steps)),
            times=array("d", compress(self.times, steps)),
            ttls=array("d", compress(self.ttls, steps)),
            is_lookup=bytearray(compress(self.is_lookup, steps)),
        )

    def _position(self, lookups: int) -> int:
        return next(islice(compress(count(), self.is_lookup), lookups, None), len(self.entries))


def load(events: Iterable[Event | Request], *, sizes: bool, ttl: float | None = None) -> Workload:
    """With `ttl`, all that is stored lives that long."""
    workload = Workload(sizes)
    owners = workload.owners
    numbering: dict[Hashable, tuple[int, dict[Hashable, int]]] = {}
    for event in events:
        tenant, key, size, time, own_ttl, is_lookup = event if isinstance(event, Event) else Event(*event)
        if tenant not in numbering:
            numbering[tenant] = len(numbering), {}
        owner, known = numbering[tenant]
        entry = known.setdefault(key, len(owners))
        if entry == len(owners):
            owners.append(owner)
        workload.append(entry, size, time, own_ttl if ttl is None or not own_ttl else ttl, is_lookup)
    workload.tenants = list(numbering)
    return workload


def with_flood(calm: Workload, kind: str, maxsize: int, seed: int, start: int) -> Workload:
    """The flood's entries have the trace's mean size, and the lifetime of its latest entry."""
    flood_size = max(1, round(calm.mean_size))
    names = (FLOOD_TENANT if number == 1 else f"{FLOOD_TENANT}-{number}" for number in count(1))
    name = next(name for name in names if name not in calm.tenants)
    flooded = Workload(calm.has_sizes, [*calm.tenants, name], flood_start=start)
    keys = flood_keys(kind, int(maxsize / flood_size), seed)
    if kind == "hog":
        # Numbered as they come, since in a huge cache it draws from more keys than it ever asks for.
        numbers: dict[int, int] = {}
        keys = (numbers.setdefault(key, len(numbers)) for key in keys)
    first_flood_entry, lookups, flood_ttl = len(calm.owners), 0, FOREVER
    for _, entry, size, time, ttl, is_lookup in calm:
        flood_ttl = ttl or flood_ttl
        lookups += is_lookup
        if is_lookup and lookups > start:
            for key in islice(keys, FLOOD_RATE):
                flooded.append(first_flood_entry + key, flood_size, time, flood_ttl, True)
        flooded.append(entry, size, time, ttl, is_lookup)
    flood_entries = max(flooded.entries) + 1 - first_flood_entry
    flooded.owners = calm.owners + array("I", [len(calm.tenants)]) * flood_entries
    return flooded


def flood_keys(kind: str, entries: int, seed: int | None) -> Iterator[int]:
    """The endless keys of a flood against a cache with room for `entries` of them."""
    if kind == "scan":
        return count()
    if kind == "twice":
        return (number // 2 for number in count())
    if kind == "burst":
        return (number // 4 for number in count())
    if kind == "loop":
        return (number % max(1, 3 * entries) for number in count())
    if kind == "hog":
        draw = random.Random(seed).randrange
        return (draw(max(1, 2 * entries)) for _ in count())
    raise ValueError(f"kind must be one of {', '.join(FLOOD_KINDS)}, not {kind!r}")


def flooded(
    requests: Iterable[Request],
    kind: str,
    maxsize: float,
    warmup: int,
    seed: int | None = 0,
    *,
    size: float = 1,
    tenant: Hashable = FLOOD_TENANT,
) -> Iterator[Request]:
    """`requests`, with four from a flood before each one after the first `warmup`.

    The keys of a "scan" never repeat. Those of "twice" come twice in a row, and those of a "burst" four
    times. A "loop" goes round three times as many keys as the cache holds, and a "hog" draws uniformly
    from twice as many.
    """
    flood = (Request(tenant, key, size) for key in flood_keys(kind, int(maxsize / size), seed))
    return _interleave(requests, flood, warmup)


def _interleave(requests: Iterable[Request], flood: Iterator[Request], warmup: int) -> Iterator[Request]:
    for position, request in enumerate(requests):
        if position >= warmup:
            yield from islice(flood, FLOOD_RATE)
        yield request
