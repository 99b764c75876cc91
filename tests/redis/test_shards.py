import asyncio

import pytest
import redis
import redis.asyncio
from hypothesis import given
from hypothesis import strategies as st

from fairshare_cache import NoRoomError, reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, LayoutError, RedisReservedCache
from fairshare_cache.redis._settings import checked_shares, shard_arguments

from ..support import fill, held
from .audit import shards_of
from .servers import HOST
from .tools import SECRET, snapshot


@pytest.fixture
def client(cluster):
    with redis.RedisCluster(HOST, cluster[0].port, socket_timeout=30) as client:
        yield client


@pytest.fixture
def on_cluster(client):
    return lambda maxsize, **options: RedisReservedCache(client, "test", maxsize, secret=SECRET, **options)


@given(st.integers(1, 7), st.lists(st.integers(0, 20), max_size=6), st.integers(7, 20))
def test_the_parts_add_up_and_each_shard_is_consistent(shards, reserves, spare):
    maxsize, limit = sum(reserves) + spare, max([*reserves, 7])
    settings = {"maxsize": maxsize, "reserves": dict(enumerate(reserves)), "default_limit": limit}
    shares = checked_shares(settings | {"limits": None, "default_reserve": None}, shards)
    parts = [shard_arguments(shares, shard, shards) for shard in range(shards)]
    for part in parts:
        assert sum(map(int, part[4::4])) <= int(part[0])
        assert all(int(reserve) <= int(limit) for reserve, limit in zip(part[4::4], part[5::4], strict=True))
    columns = [0, *range(4, len(parts[0]), 4), *range(5, len(parts[0]), 4)]
    totals = [sum(int(part[column]) for part in parts) for column in columns]
    assert totals == [maxsize, *reserves, *[limit] * len(reserves)]


def test_a_reserve_holds_in_each_shard_for_that_shards_part(make, server):
    cache = make(120, shards=4, reserves={"quiet": 40}, default_reserve=0, default_limit=100)
    fill(cache, "quiet", 40)
    before = [shard.tenants[b"s5:quiet"]["size"] for shard in shards_of(cache, server.admin)]
    fill(cache, "noisy", 600)
    assert held(cache, "quiet") == sum(min(size, 10) for size in before) < 40
    cache["rare", 1] = 1
    stats = cache.tenant_stats()
    assert (stats["quiet"].reserve, stats["rare"].limit, cache.stats().limit, len(cache)) == (
        40,
        100,
        120,
        120,
    )


def test_a_value_must_fit_in_its_shard(make):
    with pytest.raises(NoRoomError, match="25 in this key's shard"):
        make(100, shards=4, getsizeof=len)["key"] = "x" * 26


def test_shards_spread_evenly_over_a_cluster(cluster, on_cluster):
    cache = on_cluster(300, shards=6, reserves={"quiet": 120})
    fill(cache, "quiet", 50)
    fill(cache, "noisy", 700)
    assert [node.admin.dbsize() for node in cluster] == [4, 4, 4]
    assert (sorted(cache.for_tenant("quiet")), len(cache)) == (list(range(50)), 300)
    cache.configure(maxsize=150)
    assert cache.popitem()[0][0] == "noisy" and len(cache) == 149
    cache.for_tenant("noisy").clear()
    assert cache.tenant_stats()["quiet"].entries == len(cache) == 50


def test_another_shard_count_changes_nothing_on_any_node(cluster, on_cluster):
    fill(on_cluster(30, shards=3), "a", 9)
    before = [snapshot(node.admin) for node in cluster]
    with pytest.raises(LayoutError, match="shards=3, not shards=6"):
        on_cluster(60, shards=6)["a", 1] = 1
    assert [snapshot(node.admin) for node in cluster] == before


def test_a_node_that_loses_all_gets_the_settings_from_the_others(cluster, on_cluster):
    worker = on_cluster(300, shards=3)
    fill(worker, "a", 30)
    on_cluster(300, shards=3).configure(maxsize=90)
    cluster[1].admin.flushall()
    cluster[1].admin.script_flush()
    assert worker.stats().limit == 90 and 0 < len(worker) < 30


def test_one_tenants_amounts_reach_every_node_and_outlive_a_deploy_and_a_lost_node(cluster, on_cluster):
    worker = on_cluster(300, shards=6)
    fill(worker, "a", 100)
    worker.configure_tenant("a", reserve="5%", limit=40)
    assert held(worker, "a") <= 40
    with pytest.raises(ValueError, match="does not fit"):
        worker.configure_tenant("b", reserve=286)
    cluster[0].admin.flushall()
    on_cluster(400, shards=6).open()
    stats = worker.for_tenant("a").stats()
    assert (stats.reserve, stats.limit) == (20, 40)


def test_a_timeout_that_cannot_be_kept_is_refused(on_cluster):
    with pytest.raises(TypeError, match="socket_timeout"):
        on_cluster(10, timeout=1)


async def test_functions_share_results_and_outlive_a_hung_node(cluster, on_cluster, caplog):
    async with redis.asyncio.RedisCluster(HOST, cluster[0].port) as client:
        cache = AsyncRedisReservedCache(client, "test", 300, secret=SECRET, shards=3, timeout=1)

        @reserved_cache(cache=cache, name="load")
        async def load(key):
            return "computed"

        stored = reserved_cache(cache=on_cluster(300, shards=3), name="load")(lambda key: "stored")
        [stored(key) for key in range(30)]
        assert [await load(key) for key in range(30)] == ["stored"] * 30
        with cluster[2].hung():
            results = await asyncio.gather(*map(load, range(30)))
            assert [await load(key) for key in range(30)] == results
        assert set(results) == {"stored", "computed"}
        assert sum("uncached" in message for message in caplog.messages) == 1


def test_a_shard_follows_its_slot_to_another_node(cluster, client, on_cluster):
    cache = on_cluster(30)
    fill(cache, "a", 10)
    keys = cache._server.layout.keys[0]
    source = next(node for node in cluster if node.admin.dbsize())
    target = next(node for node in cluster if node is not source)
    slot = client.keyslot(keys[0])
    source_id, target_id = (node.admin.execute_command("CLUSTER", "MYID") for node in (source, target))
    target.admin.execute_command("CLUSTER", "SETSLOT", slot, "IMPORTING", source_id)
    source.admin.execute_command("CLUSTER", "SETSLOT", slot, "MIGRATING", target_id)
    source.admin.migrate(HOST, target.port, keys, 0, 30_000)
    for node in target, *(node for node in cluster if node is not target):
        node.admin.execute_command("CLUSTER", "SETSLOT", slot, "NODE", target_id)
    cache["a", 10] = 0
    assert (len(cache), target.admin.dbsize()) == (11, 2)
