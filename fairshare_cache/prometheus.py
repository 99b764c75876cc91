"""Per-tenant metrics for `prometheus_client`. Needs the `prometheus` extra."""

import hashlib
import inspect
import logging
import re
import threading
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from enum import Enum
from typing import Any, Protocol

try:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
    from prometheus_client.registry import Collector
except ImportError as error:
    raise ImportError(
        'fairshare_cache.prometheus needs the prometheus extra. In a clone, run: pip install ".[prometheus]"'
    ) from error

from fairshare_cache import Stats

__all__ = ["OTHER_TENANTS", "ReservedCacheCollector"]

OTHER_TENANTS = "(other)"
"""The `tenant` label of the series that sums all tenants without one of their own."""

_COUNTERS = {
    "hits": "Lookups that found an entry.",
    "misses": "Lookups that found no entry.",
    "evictions": "Entries evicted, for any tenant.",
    "evicted_by_others": "Entries evicted to make room for another tenant.",
    "expirations": "Entries that outlived their ttl.",
    "refusals": "Stores refused for lack of room.",
    "refreshes": "Entries loaded again because they were older than refresh_after.",
    "refresh_failures": "Refreshes that raised, and left the old value in place.",
}
_GAUGES = {
    "entries": "Entries held.",
    "size": "Room held, in the units of maxsize.",
    "reserve": "Current reserve, in the units of maxsize.",
}
_HEALTH: dict[str, tuple[type[CounterMetricFamily | GaugeMetricFamily], str]] = {
    "up": (GaugeMetricFamily, "Whether the cache's server answered."),
    "errors": (CounterMetricFamily, "This process's requests that failed or were refused."),
    "uncached_calls": (CounterMetricFamily, "This process's calls that ran uncached because of errors."),
}
_MAX_LABEL_LENGTH = 128
_LIFETIME_LABELS_PER_PLACE = 10
# Added to a scrape's lookups, so that a stray request to an idle cache is no large share.
_BACKGROUND_LOOKUPS = 100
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
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, not {name!r}")
        if isinstance(max_tenants, bool) or not isinstance(max_tenants, int) or max_tenants < 0:
            raise ValueError(f"max_tenants must be a whole number, 0 or more, not {max_tenants!r}")
        self._cache: Any = cache
        self._has_statistics = statistics
        self._name = _label(name) or "default"
        # The exposition formats allow each metric name once, so a label alone cannot separate caches.
        self._prefix = f"fairshare_cache_{re.sub(r'[^a-zA-Z0-9]', '_', name)}" if name else "fairshare_cache"
        self._places = _Places(max_tenants)
        self._lock = threading.Lock()
        self._is_new = True
        self._last_total = Stats()
        self._last_tenants: Mapping[Hashable, Stats] = {}
        # Sums of increases, because the cache may forget a tenant and count it from 0 again.
        self._counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._unlabelled: Counter[str] = Counter()

    def describe(self) -> Iterable[Metric]:
        return [*(self._empty_families().values() if self._has_statistics else ()), *self._health()]

    def collect(self) -> Iterable[Metric]:
        # In this order, so that the health is that of this very scrape.
        return [*(self._statistics() if self._has_statistics else ()), *self._health()]

    def _health(self) -> Iterable[Metric]:
        if hasattr(self._cache, "health"):
            report = self._cache.health()
            for field, (kind, meaning) in _HEALTH.items():
                family = kind(f"{self._prefix}_{field}", meaning, labels=["cache"])
                family.add_metric([self._name], float(getattr(report, field)))
                yield family

    def _statistics(self) -> Iterable[Metric]:
        with self._lock:
            try:
                tenants = dict(self._cache.tenant_stats())
                total = self._cache.stats()
            except Exception as error:
                # A cache server that is down must not take the service's other metrics with it.
                _logger.warning("No statistics for the cache %r in this scrape: %r", self._name, error)
                return []
            series = self._advance(total, tenants)
            is_first, self._is_new = self._is_new, False
        _warn_if_always_new(self._prefix, is_first and OTHER_TENANTS in series and len(series) > 1)
        families = self._empty_families()
        for label, values in series.items():
            for field, family in families.items():
                family.add_metric([self._name, label], values[field])
        return list(families.values())

    def _empty_families(self) -> dict[str, CounterMetricFamily | GaugeMetricFamily]:
        return {
            field: kind(f"{self._prefix}_{field}", meaning, labels=["cache", "tenant"])
            for kind, fields in ((CounterMetricFamily, _COUNTERS), (GaugeMetricFamily, _GAUGES))
            for field, meaning in fields.items()
        }

    def _advance(self, total: Stats, tenants: Mapping[Hashable, Stats]) -> dict[str, Counter[str]]:
        """Take in a snapshot, and return each series' values by field."""
        increases: defaultdict[str, Counter[str]] = defaultdict(Counter)
        levels: defaultdict[str, Counter[str]] = defaultdict(Counter)
        unexplained = _increase(self._last_total, total)
        self._unlabelled.update(unexplained)
        for tenant in sorted(tenants, key=lambda tenant: tenant not in self._last_tenants):
            label, stats = _label(tenant), tenants[tenant]
            increase = _increase(self._last_tenants.get(tenant, Stats()), stats)
            if tenant not in self._last_tenants:  # it may be back from a snapshot, with its old counts
                increase &= unexplained
            unexplained -= increase
            increases[label].update(increase)
            levels[label].update({field: getattr(stats, field) for field in _GAUGES})
        self._last_total, self._last_tenants = total, tenants

        self._places.reassign(_prominence(increases, levels))
        series = {}
        for label in sorted(self._places.holders):
            self._counts[label].update(increases[label])
            self._unlabelled.subtract(increases[label])
            series[label] = self._counts[label] + levels.pop(label, Counter())
        # The two snapshots are not of one instant, so their difference can dip. Keep its maximum.
        self._counts[OTHER_TENANTS] |= self._unlabelled
        if levels or self._counts[OTHER_TENANTS]:
            series[OTHER_TENANTS] = sum(levels.values(), self._counts[OTHER_TENANTS].copy())
        return series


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


def _prominence(increases: Mapping[str, Counter[str]], levels: Mapping[str, Counter[str]]) -> Counter[str]:
    """Each tenant's share of the latest lookups, plus its share of the room held or reserved."""
    lookups = {label: counts["hits"] + counts["misses"] for label, counts in increases.items()}
    room = {label: max(level["size"], level["reserve"]) for label, level in levels.items()}
    all_lookups = sum(lookups.values()) + _BACKGROUND_LOOKUPS
    all_room = sum(room.values()) or 1
    return Counter({label: lookups[label] / all_lookups + room[label] / all_room for label in lookups})


def _increase(before: Stats, now: Stats) -> Counter[str]:
    """A count that fell adds nothing: it may have gone back to a snapshot's, and not to zero."""
    return +Counter({field: getattr(now, field) - getattr(before, field) for field in _COUNTERS})


def _label(tenant: Hashable) -> str:
    """Tenants that read alike, such as 42 and "42", share a label, which is thus the same in every worker."""
    text = tenant.name if isinstance(tenant, Enum) and not isinstance(tenant, str | int) else str(tenant)
    encoded = text.encode(errors="backslashreplace")  # a lone surrogate would fail the whole scrape
    text = encoded.decode()
    if len(text) <= _MAX_LABEL_LENGTH:
        return text
    return f"{text[: _MAX_LABEL_LENGTH - 9]}~{hashlib.blake2s(encoded, digest_size=4).hexdigest()}"
