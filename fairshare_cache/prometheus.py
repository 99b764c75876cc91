"""Per-tenant metrics for `prometheus_client`. Needs the `prometheus` extra."""

import hashlib
import inspect
import logging
import re
import threading
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from enum import Enum
from typing import Any, NamedTuple, Protocol

try:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError as error:
    raise ImportError(
        'fairshare_cache.prometheus needs the prometheus extra. In a clone, run: pip install ".[prometheus]"'
    ) from error

from fairshare_cache import FairSemaphore, Stats

__all__ = ["OTHER_TENANTS", "FairSemaphoreCollector", "ReservedCacheCollector"]

OTHER_TENANTS = "(other)"
"""The `tenant` label of the series that sums all tenants without one of their own."""


class _Kind(NamedTuple):
    """What is exported of a cache, or of a semaphore."""

    label: str
    infix: str
    counters: dict[str, str]
    gauges: dict[str, str]
    requests: tuple[str, ...]  # the counters whose sum says how busy a tenant is
    room: tuple[str, ...]  # the gauges whose greatest says how large it is


_CACHE = _Kind(
    label="cache",
    infix="",
    counters={
        "hits": "Lookups that found an entry.",
        "misses": "Lookups that found no entry.",
        "evictions": "Entries evicted, for any tenant.",
        "evicted_by_others": "Entries evicted to make room for another tenant.",
        "expirations": "Entries that outlived their ttl.",
        "refusals": "Stores refused for lack of room.",
        "refreshes": "Entries loaded again because they were older than refresh_after.",
        "refresh_failures": "Refreshes that raised, and left the old value in place.",
    },
    gauges={
        "entries": "Entries held.",
        "size": "Room held, in the units of maxsize.",
        "reserve": "Current reserve, in the units of maxsize.",
    },
    requests=("hits", "misses"),
    room=("size", "reserve"),
)
_SEMAPHORE = _Kind(
    label="semaphore",
    infix="slots",
    counters={
        "acquired": "Slots taken or borrowed.",
        "rejected": "Requests for a slot that ended in BusyError.",
        "wait_seconds": "Time spent waiting for a slot, in waits that have ended.",
        "held_seconds": "Time for which slots were held, once they have been freed.",
    },
    gauges={"running": "Slots held.", "waiting": "Callers waiting for a slot."},
    requests=("acquired", "rejected"),
    room=("running", "waiting"),
)
_HEALTH: dict[str, tuple[type[CounterMetricFamily | GaugeMetricFamily], str]] = {
    "up": (GaugeMetricFamily, "Whether the cache's server answered."),
    "errors": (CounterMetricFamily, "This process's requests that failed or were refused."),
    "uncached_calls": (CounterMetricFamily, "This process's calls that ran uncached because of errors."),
    "local_hits": (CounterMetricFamily, "This process's hits that were served from local copies."),
}
_MAX_LABEL_LENGTH = 128
_LIFETIME_LABELS_PER_PLACE = 10
# Added to a scrape's requests, so that a stray one to an idle service is no large share.
_BACKGROUND_REQUESTS = 100
# Two may be the lasting collectors of two registries.
_SUSPICIOUS_FIRST_SCRAPES = 3

_logger = logging.getLogger("fairshare_cache")
_first_scrapes_in_a_row: Counter[str] = Counter()  # by prefix, since an observer may be new each time too


class _HasStats(Protocol):
    def stats(self) -> Stats: ...

    def tenant_stats(self) -> Mapping[Any, Stats]: ...


class _HasHealth(Protocol):
    def health(self) -> object: ...


class ReservedCacheCollector(Collector):
    """Exports a cache's statistics by tenant: `REGISTRY.register(ReservedCacheCollector(cache))`.

    Metrics are called `fairshare_cache_hits_total` and so on, or `fairshare_cache_<name>_hits_total`
    with a `name`, which lets several caches share a registry. At most `max_tenants` tenants have series
    of their own, and the rest are summed under `tenant="(other)"`.

    A cache on Redis also has metrics of its health. With `statistics=False` those are all, and the server
    is not asked. That suits workers, when another process exports the statistics that they share.
    """

    def __init__(
        self,
        cache: _HasStats | _HasHealth,
        name: str = "",
        max_tenants: int = 100,
        *,
        statistics: bool = True,
    ) -> None:
        if not hasattr(cache, "tenant_stats"):
            raise TypeError(
                f"cache must have tenant_stats(), and a {type(cache).__name__} does not. "
                "For a decorated function, pass its .cache"
            )
        if statistics and inspect.iscoroutinefunction(cache.tenant_stats):
            raise TypeError("A scrape cannot await. Pass RedisReservedCache.observe(client, name) instead")
        if not statistics and not hasattr(cache, "health"):
            raise TypeError("statistics=False leaves nothing to export, unless the cache is on Redis")
        if isinstance(cache, FairSemaphore):
            raise TypeError("A FairSemaphore is exported by a FairSemaphoreCollector")
        self._cache: Any = cache
        self._has_statistics = statistics
        self._series = _TenantSeries(cache, _CACHE, name, max_tenants)

    def describe(self) -> Iterable[Metric]:
        return [*(self._series.empty_families().values() if self._has_statistics else ()), *self._health()]

    def collect(self) -> Iterable[Metric]:
        # In this order, so that the health is that of this very scrape.
        return [*(self._series.collect() if self._has_statistics else ()), *self._health()]

    def _health(self) -> Iterable[Metric]:
        if hasattr(self._cache, "health"):
            report = self._cache.health()
            for field, (kind, meaning) in _HEALTH.items():
                family = kind(f"{self._series.prefix}_{field}", meaning, labels=["cache"])
                family.add_metric([self._series.name], float(getattr(report, field)))
                yield family


class FairSemaphoreCollector(Collector):
    """Exports a semaphore's statistics by tenant: `REGISTRY.register(FairSemaphoreCollector(semaphore))`.

    Metrics are called `fairshare_cache_slots_running` and so on, or `fairshare_cache_<name>_slots_running`
    with a `name`. `max_tenants` is as for `ReservedCacheCollector`.
    """

    def __init__(self, semaphore: FairSemaphore, name: str = "", max_tenants: int = 100) -> None:
        if not isinstance(semaphore, FairSemaphore):
            raise TypeError(
                f"semaphore must be a FairSemaphore, not {semaphore!r}. "
                "For a function that has max_loads, pass its .semaphore"
            )
        self._series = _TenantSeries(semaphore, _SEMAPHORE, name, max_tenants)

    def describe(self) -> Iterable[Metric]:
        return list(self._series.empty_families().values())

    def collect(self) -> Iterable[Metric]:
        return self._series.collect()


class _TenantSeries:
    """Turns successive statistics into a bounded number of series, whose counters never fall."""

    def __init__(self, source: Any, kind: _Kind, name: str, max_tenants: int) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}")
        if isinstance(max_tenants, bool) or not isinstance(max_tenants, int) or max_tenants < 0:
            raise ValueError(f"max_tenants must be a whole number, 0 or more, not {max_tenants!r}")
        self._source = source
        self._kind = kind
        self.name = _label(name) or "default"
        # The exposition formats allow each metric name once, so a label alone cannot separate caches.
        self.prefix = "_".join(
            filter(None, ["fairshare_cache", re.sub(r"[^a-zA-Z0-9]", "_", name), kind.infix])
        )
        self._places = _Places(max_tenants)
        self._lock = threading.Lock()
        self._is_new = True
        self._last_total: object = None
        self._last_tenants: Mapping[Hashable, object] = {}
        # Sums of increases, because the cache may forget a tenant and count it from 0 again.
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._unlabelled: Counter[str] = Counter()

    def collect(self) -> list[Metric]:
        with self._lock:
            try:
                tenants = dict(self._source.tenant_stats())
                total = self._source.stats()
            except Exception as error:
                # A cache server that is down must not take the service's other metrics with it.
                _logger.warning(
                    "No statistics for the %s %r in this scrape: %r", self._kind.label, self.name, error
                )
                return []
            series = self._advance(total, tenants)
            is_first, self._is_new = self._is_new, False
        _warn_if_always_new(self.prefix, is_first and OTHER_TENANTS in series and len(series) > 1)
        families = self.empty_families()
        for label, values in series.items():
            for field, family in families.items():
                family.add_metric([self.name, label], values[field])
        return list(families.values())

    def empty_families(self) -> dict[str, CounterMetricFamily | GaugeMetricFamily]:
        return {
            field: kind(f"{self.prefix}_{field}", meaning, labels=[self._kind.label, "tenant"])
            for kind, fields in (
                (CounterMetricFamily, self._kind.counters),
                (GaugeMetricFamily, self._kind.gauges),
            )
            for field, meaning in fields.items()
        }

    def _advance(self, total: object, tenants: Mapping[Hashable, object]) -> dict[str, Counter[str]]:
        """Take in a snapshot, and return each series' values by field."""
        increases: defaultdict[str, Counter[str]] = defaultdict(Counter)
        levels: defaultdict[str, Counter[str]] = defaultdict(Counter)
        unexplained = self._increase(self._last_total, total)
        self._unlabelled.update(unexplained)
        for tenant in sorted(tenants, key=lambda tenant: tenant not in self._last_tenants):
            label, stats = _label(tenant), tenants[tenant]
            increase = self._increase(self._last_tenants.get(tenant), stats)
            if tenant not in self._last_tenants:  # it may be back from a snapshot, with its old counts
                increase &= unexplained
            unexplained -= increase
            increases[label].update(increase)
            levels[label].update({field: getattr(stats, field) for field in self._kind.gauges})
        self._last_total, self._last_tenants = total, tenants

        self._places.reassign(self._prominence(increases, levels))
        series = {}
        for label in sorted(self._places.holders):
            self._counts[label].update(increases[label])
            self._unlabelled.subtract(increases[label])
            series[label] = self._counts[label] + levels.pop(label, Counter())
        # The two snapshots are not of one instant, so their difference can dip. Keep its maximum.
        # Rounding drops what is left over from subtracting seconds.
        self._counts[OTHER_TENANTS] |= Counter({field: round(n, 3) for field, n in self._unlabelled.items()})
        if levels or self._counts[OTHER_TENANTS]:
            series[OTHER_TENANTS] = sum(levels.values(), self._counts[OTHER_TENANTS].copy())
        return series

    def _increase(self, before: object, now: object) -> Counter[str]:
        """A count that fell adds nothing: it may have gone back to a snapshot's, and not to zero."""
        fields = self._kind.counters
        return +Counter({field: getattr(now, field) - getattr(before, field, 0) for field in fields})

    def _prominence(
        self, increases: Mapping[str, Counter[str]], levels: Mapping[str, Counter[str]]
    ) -> Counter[str]:
        """Each tenant's share of the latest requests, plus its share of what is held or claimed."""
        requests = {
            label: sum(map(each.__getitem__, self._kind.requests)) for label, each in increases.items()
        }
        room = {label: max(map(each.__getitem__, self._kind.room)) for label, each in levels.items()}
        all_requests = sum(requests.values()) + _BACKGROUND_REQUESTS
        all_room = sum(room.values()) or 1
        return Counter({label: requests[label] / all_requests + room[label] / all_room for label in requests})


class _Places:
    """Decides which tenants have series of their own. Changes are rare: each one costs a new series."""

    def __init__(self, count: int) -> None:
        self.holders: set[str] = set()
        self._count = count
        self._ever_held: set[str] = set()

    def reassign(self, prominence: Counter[str]) -> None:
        if not self._count:
            return
        weakest_last = sorted(self.holders, key=lambda label: (prominence[label], label), reverse=True)
        for label, score in prominence.most_common():
            if label in self.holders or not self._may_hold(label):
                continue
            if len(self.holders) == self._count:
                if not weakest_last or score < max(0.5 / self._count, 2 * prominence[weakest_last[-1]]):
                    return
                self.holders.remove(weakest_last.pop())
            self.holders.add(label)
            self._ever_held.add(label)

    def _may_hold(self, label: str) -> bool:
        has_spare_labels = len(self._ever_held) < _LIFETIME_LABELS_PER_PLACE * self._count
        return label != OTHER_TENANTS and (has_spare_labels or label in self._ever_held)


def _warn_if_always_new(prefix: str, is_first_split: bool) -> None:
    """A collector's first scrape splits the tenants afresh, and so moves whole counts between series."""
    _first_scrapes_in_a_row[prefix] = _first_scrapes_in_a_row[prefix] + 1 if is_first_split else 0
    if _first_scrapes_in_a_row[prefix] == _SUSPICIOUS_FIRST_SCRAPES:
        _logger.warning(
            "A new collector of %s is made for each scrape, so the counters of %s can jump and fall, "
            "which shows as traffic that did not happen. Make one collector, and keep it",
            prefix,
            OTHER_TENANTS,
        )


def _label(tenant: Hashable) -> str:
    """Tenants that read alike, such as 42 and "42", share a label, which is thus the same in every worker."""
    text = tenant.name if isinstance(tenant, Enum) and not isinstance(tenant, str | int) else str(tenant)
    encoded = text.encode(errors="backslashreplace")  # a lone surrogate would fail the whole scrape
    text = encoded.decode()
    if len(text) <= _MAX_LABEL_LENGTH:
        return text
    return f"{text[: _MAX_LABEL_LENGTH - 9]}~{hashlib.blake2s(encoded, digest_size=4).hexdigest()}"
