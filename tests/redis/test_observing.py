import dataclasses
import enum

import pytest
import redis

from fairshare_cache.redis import (
    AsyncRedisReservedCache,
    LayoutError,
    RedisReservedCache,
    _encoding,
    _statistics,
)

from ..support import fill
from .tools import snapshot


@pytest.fixture
def observer(server):
    observer = RedisReservedCache.observe(server.client(), "test", timeout=30)
    yield observer
    observer.close()


@pytest.mark.parametrize("shards", [1, 3])
async def test_an_observer_sees_what_the_workers_do(make, server, observer, shards):
    cache = make(300, shards=shards, reserves={"a": 30}, limits={"b": 9})
    for tenant in "a", "b", *range(150):
        fill(cache, tenant, 2)
    cache.get(("a", 0))
    assert (observer.stats(), observer.tenant_stats()) == (cache.stats(), cache.tenant_stats())
    async with server.async_client() as client:
        twin = AsyncRedisReservedCache.observe(client, "test", timeout=30)
        assert (await twin.stats(), await twin.tenant_stats()) == (cache.stats(), cache.tenant_stats())


def test_it_changes_nothing_even_if_entries_have_expired_or_a_shard_is_damaged(
    make, server, advance, observer
):
    cache = make(100, shards=2, ttl=5)
    fill(cache, "a", 20)
    advance(5)
    before = snapshot(server.admin)
    assert observer.stats().entries == 20 and snapshot(server.admin) == before
    server.admin.delete(cache._server.layout.keys[1][1])
    before = snapshot(server.admin)
    assert 0 < observer.tenant_stats()["a"].entries < 20 and snapshot(server.admin) == before


def test_it_needs_a_cache_in_a_layout_that_it_knows(make, server, observer):
    with pytest.raises(LookupError, match="no cache called 'test'"):
        observer.stats()
    assert not server.admin.keys()
    data, _ = make()._server.layout.keys[0]
    server.admin.hset(data, "layout", "99/1")
    with pytest.raises(LayoutError, match="version 99"):
        observer.stats()


async def test_dropping_a_name_leaves_nothing_of_it_and_all_of_the_others(make, server):
    fill(make(name="test:0"), "a", 5)
    before = snapshot(server.admin)
    fill(make(shards=4), "a", 20)
    assert [RedisReservedCache.drop(server.client(), "test") for _ in range(2)] == [True, False]
    assert snapshot(server.admin) == before
    async with server.async_client() as client:
        assert await AsyncRedisReservedCache.drop(client, "test:0") and not server.admin.keys()


def test_keys_that_hold_something_else_are_not_dropped(make, server):
    data, _ = make()._server.layout.keys[0]
    server.admin.set(data, "somebody's")
    with pytest.raises(LayoutError, match="something else"):
        RedisReservedCache.drop(server.client(), "test")
    assert server.admin.get(data) == b"somebody's"


def test_observing_and_dropping_on_a_cluster(cluster):
    with redis.RedisCluster.from_url(cluster[0].url) as client:
        fill(RedisReservedCache(client, "test", 600, shards=6, secret="s"), "a", 50)
        assert RedisReservedCache.observe(client, "test").stats().entries == 50
        assert RedisReservedCache.drop(client, "test") and not any(node.admin.keys() for node in cluster)


@pytest.mark.parametrize(("bound", "safe"), [("SAFE_BYTES", 20_000_000), ("SAFE_ENTRIES", 200)])
def test_a_growing_shard_draws_one_warning_before_it_is_unsafe(make, caplog, monkeypatch, bound, safe):
    monkeypatch.setattr(_statistics, bound, safe)
    monkeypatch.setattr(_statistics, "_BYTES_BETWEEN_WEIGHINGS", 200_000)
    cache = make(1000)
    fill(cache, "a", 110, value=bytes(100_000))
    assert not caplog.messages
    fill(cache, "b", 80, value=bytes(100_000))
    assert ["more shards" in message for message in caplog.messages] == [True]


def test_tenants_of_classes_that_the_observer_lacks_are_readable(make, observer, monkeypatch):
    plan = enum.Enum("Plan", ["GOLD"])
    org = dataclasses.make_dataclass("Org", ["id", "region"], frozen=True)
    make().update({(plan.GOLD, 1): 1, (org(7, "eu"), 1): 1})
    monkeypatch.setattr(_encoding, "_classes", {})
    assert sorted(map(str, observer.tenant_stats())) == ["GOLD", "Org(id=7, region='eu')"]
