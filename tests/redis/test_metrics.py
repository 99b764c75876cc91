"""What Prometheus sees of a cache on a real server."""

import re

import httpx
import pytest
import redis
from prometheus_client import CollectorRegistry

from fairshare_cache import reserved_cache
from fairshare_cache.prometheus import ReservedCacheCollector
from fairshare_cache.redis import RedisReservedCache

from ..service import ROOT, fastapi_service
from ..support import PATIENCE, in_child
from .servers import Server, wait_until
from .tools import SECRET


@pytest.fixture
def name(request):
    """A process counts errors by the cache's name, so each test has its own."""
    return request.node.name


def scraper(cache, **options):
    registry = CollectorRegistry()
    registry.register(ReservedCacheCollector(cache, **options))

    def scrape():
        samples = (sample for family in registry.collect() for sample in family.samples)
        return {sample.name.removeprefix("fairshare_cache_"): sample.value for sample in samples}

    return scrape


def test_an_outage_shows_in_the_scrape(make, server, name):
    cache = make(name=name)
    load = reserved_cache(cache=cache, name="load")(lambda key: key)
    scrape = scraper(cache)
    load(0)
    assert [scrape()[metric] for metric in ("up", "errors_total", "misses_total")] == [1, 0, 1]
    with server.stopped():
        assert scrape()["up"] == 0, "the scrape finds out by itself"
        [load(key) for key in range(5)]
        during = scrape()
    assert during.pop("errors_total") >= 3
    assert during == {"up": 0, "uncached_calls_total": 5, "local_hits_total": 0}
    assert (scrape()["up"], scrape()["uncached_calls_total"]) == (1, 5)
    assert in_child(lambda: cache.health().errors == cache.health().uncached_calls == 0)


def test_a_full_server_is_up_with_errors(make, server, name):
    cache = make(name=name)
    cache.open()
    server.admin.config_set("maxmemory", 1)
    reserved_cache(cache=cache, name="load")(lambda: 1)()
    metrics = scraper(cache, name="full")()
    assert (metrics["full_up"], metrics["full_uncached_calls_total"]) == (1, 1)
    assert metrics["full_errors_total"] >= 1


def test_local_hits_are_exported_and_are_among_the_hits(make, name):
    cache = make(name=name, local_maxsize=1)
    cache["a", 1] = 1
    assert all(cache["a", 1] for _ in range(3))
    assert [scraper(cache)()[metric] for metric in ("local_hits_total", "hits_total")] == [2, 3]


async def test_an_observer_exports_the_errors_of_its_processs_async_cache(make_async, server, name):
    cache = make_async(name=name, timeout=0.2)

    @reserved_cache(cache=cache, name="load")
    async def load():
        return 1

    with server.hung():
        await load()
    observed = scraper(RedisReservedCache.observe(server.client(), name, timeout=PATIENCE))()
    assert (observed["up"], observed["errors_total"], observed["uncached_calls_total"]) == (1, 1, 1)
    assert scraper(cache, statistics=False)() == {
        "up": 0,
        "errors_total": 1,
        "uncached_calls_total": 1,
        "local_hits_total": 0,
    }
    with Server() as other:
        assert RedisReservedCache.observe(other.client(), name).health().errors == 0


def test_a_restart_from_a_snapshot_invents_no_hits(make, server):
    cache = make()
    scrape = scraper(cache)
    cache["a", 0] = 1
    [cache["a", 0] for _ in range(50)]
    server.admin.save()
    try:
        [cache["a", 0] for _ in range(10)]
        assert scrape()["hits_total"] == 60
        with server.stopped():
            pass
    finally:
        wait_until(lambda: not server.admin.info("persistence")["loading"])
        server.snapshot.unlink()
    assert (cache.stats().hits, scrape()["hits_total"]) == (50, 60)
    assert (cache["a", 0], scrape()["hits_total"]) == (1, 61)


def test_a_hit_that_is_taken_back_invents_no_hits(make):
    """The server counts a hit before the worker finds that it cannot verify the value."""
    cache, stranger = make(), make(secret="another")
    scrape = scraper(cache)
    cache["a", 0] = 1
    [cache["a", 0] for _ in range(50)]
    send, seen = stranger._driver.send, []

    def scraping(request, optional):
        seen.append(scrape()["hits_total"])
        return send(request, optional)

    stranger._driver.send = scraping
    assert stranger.get(("a", 0)) is None
    assert max(seen) == scrape()["hits_total"] <= 51


def test_the_documented_set_up_for_several_workers(make, server):
    cache = make(name="catalogue")
    cache["a", 0] = 1
    example = re.search(r"```py\n(.*?)```", (ROOT / "docs/metrics.md").read_text(), re.DOTALL)[1]
    entries = []
    for process in example.split("\n\n"):
        registry = CollectorRegistry()
        exec(process, globals() | {"REGISTRY": registry, "cache": cache, "url": server.url, "redis": redis})
        assert registry.get_sample_value("fairshare_cache_up", {"cache": "default"}) == 1
        entries.append(
            registry.get_sample_value("fairshare_cache_entries", {"cache": "default", "tenant": "a"})
        )
    assert entries == [None, 1]


@pytest.mark.slow
def test_the_fastapi_example_exports_shared_statistics_from_one_place(server):
    def get(url):
        return httpx.get(url, headers={"X-Tenant": "acme"}, trust_env=False, timeout=PATIENCE).text

    settings = {"REDIS_URL": server.url, "CACHE_SECRET": SECRET}
    with fastapi_service(**settings) as worker, fastapi_service(app="exporter", **settings) as exporter:
        assert get(f"{worker}/products/1") == get(f"{worker}/products/1")
        assert 'hits_total{cache="default",tenant="acme"} 1.0' in get(f"{exporter}/metrics")
        own = get(f"{worker}/metrics")
        assert 'fairshare_cache_up{cache="default"} 1.0' in own and "cache_hits_total" not in own
