import itertools
import random
from enum import Enum

import pytest
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.openmetrics import exposition, parser
from prometheus_client.parser import text_string_to_metric_families

from fairshare_cache import SHARED, FairSemaphore, ReservedCache, Stats
from fairshare_cache.prometheus import OTHER_TENANTS, FairSemaphoreCollector, ReservedCacheCollector

from . import loads
from .slots.tools import ask


class Scripted:
    """Only the two methods that a collector may use."""

    def __init__(self):
        self.total, self.tenants = Stats(), {}

    def stats(self):
        return self.total

    def tenant_stats(self):
        return self.tenants


def registered(cache, **options):
    registry = CollectorRegistry()
    registry.register(ReservedCacheCollector(cache, **options))
    return registry


def scrape(registry):
    """Values by metric and tenant, through the text format as a server would get them."""
    metrics = {}
    for family in text_string_to_metric_families(generate_latest(registry).decode()):
        for sample in family.samples:
            series = metrics.setdefault(sample.name.removeprefix("fairshare_cache_"), {})
            assert sample.labels["tenant"] not in series
            series[sample.labels["tenant"]] = sample.value
    return metrics


def request(cache, tenant, key):
    if cache.get((tenant, key)) is None:
        cache[tenant, key] = "value"


def test_series_are_the_tenants_statistics():
    cache = ReservedCache(4, reserves={"acme": 2}, default_reserve=0, seed=0)
    for tenant, key in [("acme", 0), *(("acme", key) for key in range(4)), ("globex", 0), ("globex", 1)]:
        request(cache, tenant, key)
    metrics = scrape(registered(cache))
    assert metrics["hits_total"] == {"acme": 1, "globex": 0}
    assert metrics["misses_total"] == {"acme": 4, "globex": 2}
    assert metrics["evicted_by_others_total"] == {"acme": 2, "globex": 0}
    assert metrics["size"] == {"acme": 2, "globex": 2}
    assert metrics["reserve"] == {"acme": 2, "globex": 0}


@pytest.mark.parametrize("max_tenants", [0, 1, 3])
def test_the_rest_are_summed(max_tenants):
    cache = ReservedCache(1_000)
    for tenant in range(10):
        for key in range(tenant + 1):
            request(cache, tenant, key)
    metrics = scrape(registered(cache, max_tenants=max_tenants))
    assert set(metrics["size"]) == {*"987"[:max_tenants], OTHER_TENANTS}
    assert sum(metrics["size"].values()) == sum(metrics["misses_total"].values()) == 55


def test_under_churn_counters_only_rise_and_count_each_lookup_once():
    draw = random.Random(0)
    cache = ReservedCache(20, seed=0)
    registry = registered(cache, max_tenants=2)
    latest = {}
    for turn in range(120):
        busy = draw.randrange(6) if turn < 60 else turn
        for _ in range(100):
            request(cache, busy if draw.random() < 0.7 else draw.randrange(100_000), draw.randrange(15))
        for name, series in scrape(registry).items():
            assert len(series) <= 3
            if name.endswith("_total"):
                seen = latest.setdefault(name, {})
                assert all(value >= seen.get(tenant, 0) for tenant, value in series.items())
                seen.update(series)
    assert 3 < len(latest["hits_total"]) <= 21
    assert sum(latest["hits_total"].values()) == cache.stats().hits
    assert sum(latest["misses_total"].values()) == cache.stats().misses


def test_a_late_flood_gets_a_series_and_an_idle_reserve_keeps_its_own():
    cache = ReservedCache(100, reserves={"idle": 60}, default_reserve=0, seed=0)
    registry = registered(cache, max_tenants=2)
    request(cache, "early", 0)
    assert set(scrape(registry)["size"]) == {"idle", "early"}
    for key in range(500):
        request(cache, "flood", key)
    assert scrape(registry)["misses_total"] == {"idle": 0, "flood": 500, OTHER_TENANTS: 0}


def test_a_cache_that_starts_counting_again_does_not_lower_a_counter():
    cache = Scripted()
    registry = registered(cache)
    values = []
    for hits in 10, None, 3, 5, 1:
        cache.total = Stats(hits=hits or 0)
        cache.tenants = {"acme": cache.total} if hits else {}
        values.append(scrape(registry)["hits_total"])
    assert values == [{"acme": hits} for hits in (10, 10, 13, 15, 15)]


def exported_hits(*snapshots):
    """The last scrape, after one for each mapping of tenants to hits."""
    cache = Scripted()
    registry = registered(cache)
    for hits in snapshots:
        cache.tenants = {tenant: Stats(hits=count) for tenant, count in hits.items()}
        cache.total = Stats(hits=sum(hits.values()))
        metrics = scrape(registry)
    return metrics["hits_total"]


def test_a_count_that_falls_a_little_invents_nothing():
    assert exported_hits({"a": 5010}, {"a": 5000}, {"a": 5003}) == {"a": 5013}


def test_a_tenant_that_returns_with_its_old_count_invents_nothing():
    snapshots = {"a": 10, "gone": 500}, {"a": 600}, {"a": 10, "gone": 500}, {"a": 11, "gone": 502}
    assert exported_hits(*snapshots) == {"a": 601, "gone": 502}


def test_refreshes_are_exported():
    cache = Scripted()
    cache.tenants["a"] = cache.total = Stats(refreshes=3, refresh_failures=2)
    metrics = scrape(registered(cache))
    assert (metrics["refreshes_total"], metrics["refresh_failures_total"]) == ({"a": 3}, {"a": 2})


def test_traffic_between_the_two_snapshots_does_not_lower_a_counter():
    cache = Scripted()
    registry = registered(cache, max_tenants=1)
    others = []
    for acme, total in (10, 15), (20, 22), (20, 26):
        cache.tenants, cache.total = {"acme": Stats(hits=acme), "b": Stats()}, Stats(hits=total)
        others.append(scrape(registry)["hits_total"][OTHER_TENANTS])
    assert others == [5, 5, 6]


def test_any_tenant_makes_a_valid_label():
    long = "x" * 1_000
    cache = ReservedCache(100)
    odd = [42, "42", SHARED, Enum("Plan", "FREE").FREE, 'a"} 1\n# b\\', "\ud800", OTHER_TENANTS]
    for tenant in [*odd, long + "a", long + "b"]:
        request(cache, tenant, 0)
    misses = scrape(registered(cache))["misses_total"]
    short = {label: count for label, count in misses.items() if not label.startswith("xxx")}
    assert short == {"42": 2, "SHARED": 1, "FREE": 1, 'a"} 1\n# b\\': 1, "\\ud800": 1, OTHER_TENANTS: 1}
    assert [len(label) for label in misses.keys() - short] == [128, 128]


def test_named_caches_share_a_registry():
    registry = CollectorRegistry()
    for count, name in enumerate(["", "profiles", "price-list"], 1):
        cache = ReservedCache(10)
        for key in range(count):
            request(cache, "acme", key)
        registry.register(ReservedCacheCollector(cache, name=name))
    # The strict parser refuses a metric that is announced twice.
    families = parser.text_string_to_metric_families(exposition.generate_latest(registry).decode())
    samples = [family.samples[0] for family in families if family.name.endswith("_size")]
    assert [(sample.name, sample.labels["cache"], sample.value) for sample in samples] == [
        ("fairshare_cache_size", "default", 1),
        ("fairshare_cache_profiles_size", "profiles", 2),
        ("fairshare_cache_price_list_size", "price-list", 3),
    ]
    with pytest.raises(ValueError, match="Duplicate"):
        registry.register(ReservedCacheCollector(cache, name="profiles"))


def test_a_cache_that_is_down_fails_neither_registration_nor_the_scrape(caplog):
    class Down(Scripted):
        def stats(self):
            raise ConnectionError("refused")

    registry = registered(Down())
    assert not caplog.records
    assert scrape(registry) == {}
    assert "refused" in caplog.text


@pytest.mark.parametrize(
    ("collectors", "max_tenants", "warnings"), [(6, 1, 1), (2, 1, 0), (1, 1, 0), (6, 0, 0), (6, 2, 0)]
)
def test_a_new_collector_for_each_scrape_is_warned_of_if_counts_can_move(
    caplog, collectors, max_tenants, warnings
):
    def same_cache_by_another_object():
        cache = Scripted()
        cache.total, cache.tenants = Stats(hits=6), {"a": Stats(hits=1), "b": Stats(hits=5)}
        return cache

    options = {"name": f"by {collectors} of {max_tenants}", "max_tenants": max_tenants}
    registries = [registered(same_cache_by_another_object(), **options) for _ in range(collectors)]
    for turn in range(6):
        scrape(registries[turn % collectors])
    assert caplog.text.count("Make one collector, and keep it") == warnings


def test_mistakes_are_named():
    class Awaited(Scripted):
        async def tenant_stats(self):
            return {}

    with pytest.raises(TypeError, match=r"pass its \.cache"):
        ReservedCacheCollector(lambda: None)
    with pytest.raises(TypeError, match="cannot await"):
        ReservedCacheCollector(Awaited())
    with pytest.raises(ValueError, match="max_tenants"):
        ReservedCacheCollector(Scripted(), max_tenants=-1)
    with pytest.raises(TypeError, match="nothing to export"):
        ReservedCacheCollector(ReservedCache(1), statistics=False)


async def test_a_semaphores_series_are_its_tenants_statistics(monkeypatch, clock):
    loads.use_clock(monkeypatch, clock)
    semaphore = FairSemaphore(1, max_waiting=2)
    registry = registered(ReservedCache(1), name="db")
    registry.register(FairSemaphoreCollector(semaphore, name="db", max_tenants=1))
    callers = await ask(semaphore, "abbb")
    clock.now += 1.5
    await callers[0].leave()
    assert scrape(registry) == {
        "db_slots_running": {"b": 1, OTHER_TENANTS: 0},
        "db_slots_waiting": {"b": 1, OTHER_TENANTS: 0},
        "db_slots_acquired_total": {"b": 1, OTHER_TENANTS: 1},
        "db_slots_rejected_total": {"b": 1, OTHER_TENANTS: 0},
        "db_slots_wait_seconds_total": {"b": 1.5, OTHER_TENANTS: 0},
        "db_slots_held_seconds_total": {"b": 0, OTHER_TENANTS: 1.5},
    }
    assert registry.get_sample_value("fairshare_cache_db_slots_running", {"semaphore": "db", "tenant": "b"})
    for each in callers:
        await each.leave()


def test_sums_of_seconds_leave_nothing_over_for_other_tenants(monkeypatch):
    rng, semaphore, registry = random.Random(0), FairSemaphore(1), CollectorRegistry()
    loads.use_clock(monkeypatch, itertools.accumulate(rng.random() / 3 for _ in range(10_000)).__next__)
    registry.register(FairSemaphoreCollector(semaphore))
    for _ in range(20):
        for tenant in "abcde":
            with semaphore.slot(tenant):
                pass
        held = {tenant: each.held_seconds for tenant, each in semaphore.tenant_stats().items()}
        assert scrape(registry)["slots_held_seconds_total"] == pytest.approx(held)


def test_a_collector_of_the_wrong_kind_says_what_to_use():
    for wrong in None, ReservedCache(1):
        with pytest.raises(TypeError, match=r"max_loads, pass its \.semaphore"):
            FairSemaphoreCollector(wrong)
    with pytest.raises(TypeError, match="FairSemaphoreCollector"):
        ReservedCacheCollector(FairSemaphore(1))
