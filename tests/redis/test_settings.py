import copy
import json
import math
import pickle
import subprocess
import sys

import pytest

from fairshare_cache.redis import AsyncRedisReservedCache, LayoutError, RedisReservedCache

from ..support import fill, held, together
from .tools import SECRET, snapshot


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"secret": None}, "secret=.*codec="),
        ({"secret": ""}, "secret must not be empty"),
        ({"secret": 5}, "secret must be"),
        ({"codec": object()}, "dumps and loads"),
        ({"codec": pickle, "secret": None}, "unsigned"),
        ({"timer": lambda: 0}, "timer.*server's clock"),
        ({"on_remove": print}, "on_remove"),
        ({"rounding": "exact"}, "rounding"),
        ({"name": ""}, "name"),
        ({"shards": 0}, "shards"),
        ({"shards": True}, "shards"),
        ({"shards": 4, "limits": {"a": 3}}, r"limits\['a'\] is 3.*4 shards"),
        ({"maxsize": math.nan}, "maxsize"),
        ({"reserves": {"a": 0.2}}, "20%"),
        ({"reserves": {"a": 60, "b": 60}}, "120"),
        ({"getsizeof": "size"}, "getsizeof"),
        ({"tenant_of": "org"}, "tenant_of"),
        ({"ttl": -1}, "ttl"),
        ({"lease": 0}, "lease"),
        ({"timeout": "1"}, "timeout"),
        ({"seed": []}, "seed"),
    ],
)
def test_a_bad_option_is_named(make, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make(**options)


def test_the_wrong_kind_of_client_is_named(server):
    with pytest.raises(TypeError, match="use AsyncRedisReservedCache"):
        RedisReservedCache(server.async_client(), "test", 10, secret=SECRET)
    for client in server.client(), server.url:
        with pytest.raises(TypeError, match=r"must be a redis\.asyncio\.Redis"):
            AsyncRedisReservedCache(client, "test", 10, secret=SECRET)


def test_what_needs_one_process_is_refused(make):
    for refused in pickle.dumps, copy.copy, copy.deepcopy, lambda cache: cache.recording("trace"):
        with pytest.raises(TypeError, match=r"open the same name|in-process"):
            refused(make())


def test_the_package_alone_imports_neither_redis_nor_asyncio():
    program = "import sys, fairshare_cache; print({'redis', 'asyncio'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


async def test_constructors_do_not_contact_the_server(make, make_async, server):
    before = server.admin.info("stats")["total_connections_received"]
    make().for_tenant("a"), make_async().for_tenant("a")
    assert server.admin.info("stats")["total_connections_received"] == before


def test_new_settings_keep_the_entries_and_reach_running_workers(make):
    old = make(10, reserves={"a": 2}, default_reserve=0)
    fill(old, "a", 10)
    new = make(20, reserves={"a": 8}, default_reserve=0)
    assert len(new) == 10
    fill(old, "b", 50)
    assert (old.maxsize, held(old, "a"), len(old)) == (20, 8, 20)


def test_a_restarted_worker_does_not_undo_configure(make):
    make(10, reserves={"a": "50%", "b": 1}).configure(maxsize=30)
    restarted = make(10.0, reserves={"b": 1, "a": "50%"})
    assert (restarted.maxsize, restarted.tenant_stats()["a"].reserve) == (30, 15)
    assert make(12).maxsize == 12


def test_the_late_first_use_of_an_older_worker_does_not_undo_a_deploy(make):
    old = make(10)
    old._server._created -= 60
    make(20).open()
    assert old.maxsize == 20


def test_simultaneous_changes_are_all_kept(make):
    changes = [{"maxsize": 50}, {"reserves": {"a": 5}}, {"limits": {"a": 7}}, {"default_reserve": 2}]
    caches = [make(shards=2) for _ in changes]
    together(4, lambda number: caches[number].configure(**changes[number]))
    stats = make(shards=2).tenant_stats()["a"]
    assert (stats.reserve, stats.limit, make(shards=2).for_tenant("b").stats().reserve) == (5, 7, 2)
    assert caches[0].stats().limit == 50


@pytest.mark.parametrize(
    ("label", "shards", "message"),
    [
        ("4/1", 1, "layout version 4"),
        ("2/1", 3, "shards=1, not shards=3"),
        ("1/1", 3, "shards=1, not shards=3"),
        (None, 1, "something else"),
    ],
)
def test_another_layout_is_refused_with_nothing_changed(make, server, label, shards, message):
    make()["key"] = 1
    data, _ = make()._server.layout.keys[0]
    server.admin.hset(data, "layout", label) if label else server.admin.hdel(data, "layout")
    before = snapshot(server.admin)
    cache = make(50, shards=shards)
    for operation in cache.open, cache.clear, lambda: cache.get("key"), lambda: cache.set("key", 2):
        with pytest.raises(LayoutError, match=message):
            operation()
    assert snapshot(server.admin) == before


def test_a_running_worker_notices_a_name_made_anew_with_other_shards(make, server):
    running = make()
    running["key"] = 1
    server.admin.flushall()
    make(shards=2).open()
    with pytest.raises(LayoutError, match="shards=2"):
        running.get("key")


def test_a_foreign_string_under_our_key_is_left_alone(make, server):
    server.admin.set("fairshare:{test:0}:data", "foreign")
    with pytest.raises(LayoutError, match="something else"):
        make()["key"] = 1
    assert snapshot(server.admin) == {b"fairshare:{test:0}:data": b"foreign"}


def test_a_hit_and_a_store_are_one_round_trip_each(make, server):
    cache = make(20, ttl=1000, codec=json)
    cache["warm"] = cache.get("warm", 1)
    before = server.scripts_run()
    for key in range(60):
        cache["a", key] = 1
        assert [cache["a", key] for _ in range(3)] == [1, 1, 1]
    assert server.scripts_run() - before == 60 * 4


def test_a_seed_makes_evictions_repeatable(make):
    def survivors(name, seed):
        cache = make(20, name=name, seed=seed, default_reserve=0)
        fill(cache, "a", 50)
        return set(cache)

    assert survivors("one", 1) == survivors("two", 1) != survivors("three", 2)
