import asyncio
import itertools
import json
import pickle
import time
from datetime import datetime
from decimal import Decimal

import pytest
from asgiref.sync import async_to_sync
from django.core.cache import caches

from fairshare_cache import SHARED, Cause, testing
from fairshare_cache._core import batches
from fairshare_cache.django import _storage

from ..redis.conftest import advance, edit_scripts  # noqa: F401
from ..redis.test_time_limits import TimeLimitError, Value, mishaps
from ..support import in_child, together
from .site import acting_as

in_process = pytest.mark.parametrize("location", ["local"], indirect=True)
on_redis = pytest.mark.parametrize("location", ["redis"], indirect=True)


def test_each_operation_keeps_to_its_tenant(cache):
    cache.set("key", 1, tags=["tag"])
    with acting_as("globex"):
        assert cache.get("key", "absent") == "absent" and cache.get_many(["key"]) == {}
        assert not any([cache.has_key("key"), cache.ttl("key"), cache.touch("key", 0), cache.delete("key")])
        for operation in cache.incr, cache.incr_version:
            with pytest.raises(ValueError, match="'key' not found"):
                operation("key")
        assert cache.add("key", 10, tags=["tag"]) and not cache.add("key", 20)
        assert (cache.incr("key", 5), cache.decr("key"), cache.invalidate_tag("tag")) == (15, 14, 1)
        assert cache.get_or_set("key", 30) == 30
        cache.clear_tenant()
        assert "key" not in cache
    assert cache.get("key") == 1
    with acting_as("globex"):
        cache.clear()
    assert "key" not in cache


async def test_so_does_each_async_one(configure):
    cache = configure()

    async def visit(name):
        with acting_as(name):
            assert await cache.aadd("count", 0, tags=["counts"]) and not await cache.aadd("count", 9)
            assert await cache.aset_many({"name": name}) == []
            await asyncio.gather(*[cache.aincr("count") for _ in range(10)], cache.adecr("count"))
            assert await cache.aget_many(["name", "count", "other"]) == {"name": name, "count": 9}
            await cache.aset("other", None, tags=["counts"])
            assert await cache.ahas_key("other") and await cache.atouch("other")
            assert 200 < await cache.attl("other") <= 300
            assert await cache.ainvalidate_tag("counts") == 2
            assert await cache.aget("name") == name
            await cache.aclear_tenant()
            assert not await cache.adelete("name")

    await asyncio.gather(*map(visit, ["acme", "globex", "initech"]))


def test_values_are_copies(cache):
    cache.set("key", value := [1])
    value.append(2)
    cache.get("key").append(3)
    assert cache.get("key") == [1]
    with pytest.raises((pickle.PicklingError, AttributeError)):
        cache.set("key", lambda: None)
    assert cache.get("key") == [1]


def test_timeouts(configure, location, clock, request):
    if location == "local":
        cache = configure(TENANT=None, TIMER=clock)

        def wait(seconds):
            clock.now += seconds
    else:
        cache, wait = configure(TENANT=None), request.getfixturevalue("advance")
    timeouts = {"none": None, "zero": 0, "negative": -1, "ten": 10, "touched": 10}
    cache.set_many(dict.fromkeys(["default", *timeouts], 0))
    for key, timeout in timeouts.items():
        cache.set(key, 1, timeout)

    def live():
        return set(cache.get_many(["default", *timeouts]))

    assert [cache.ttl(key) for key in ("default", *timeouts, "absent")] == [300, None, 0, 0, 10, 10, 0]
    wait(9)
    assert cache.incr("ten") == 2 and cache.touch("touched", 400)
    assert live() == {"default", "none", "ten", "touched"}
    assert (cache.ttl("ten"), cache.ttl("touched"), cache.ttl("touched", version=2)) == (1, 400, 0)
    wait(2)
    assert cache.ttl("ten") == 0
    assert live() == {"default", "none", "touched"}
    wait(290)
    assert live() == {"none", "touched"}
    assert cache.touch("none", 0) and live() == {"touched"}
    assert list(cache.cache.tenant_stats()) == [SHARED]


@in_process
@pytest.mark.parametrize("timer", [lambda: 0.1, lambda: datetime(2030, 1, 1)])
def test_ttl_is_a_whole_number_that_is_0_only_for_a_missing_key_and_counts_no_lookup(configure, timer):
    cache = configure(TENANT=None, TIMER=timer)
    for timeout, left in (0.2, 1), (2.2, 2), (60, 60):
        cache.set("key", 1, timeout)
        assert repr(cache.ttl("key")) == repr(left)
    assert cache.ttl("absent") == cache.cache.stats().hits == cache.cache.stats().misses == 0


def test_clear_all_empties_a_cache_in_process_and_leaves_one_on_redis(cache, location):
    cache.set("key", 1)
    testing.clear_all()
    assert cache.get("key") == (None if location == "local" else 1)


def count_and_claim(number):
    cache = caches["default"]
    with acting_as("acme"):
        for turn in range(20):
            cache.incr("count")
            if cache.add(f"claim{turn}", number):
                async_to_sync(cache.aincr)("claims")
    return cache


def test_threads_share_one_cache_and_add_and_incr_are_atomic(cache, frequent_switches):
    cache.set_many({"count": 0, "claims": 0})
    backends = together(6, count_and_claim)
    assert cache.get_many(["count", "claims"]) == {"count": 120, "claims": 20}
    assert len(set(map(id, backends))) == 6 and all(each.cache is cache.cache for each in backends)


@on_redis
def test_add_and_incr_are_atomic_across_processes(cache):
    cache.set_many({"count": 0, "claims": 0, "ready": 0})

    def work(number):
        with acting_as("acme"):
            cache.incr("ready")
            while cache.get("ready") < 4:
                time.sleep(0.001)
        return count_and_claim(number)

    assert all(together(4, lambda number: in_child(lambda: work(number))))
    assert cache.get_many(["count", "claims"]) == {"count": 80, "claims": 20}


def test_a_batch_asks_for_its_tenant_once_and_a_bad_one_stores_nothing(configure):
    asked = []
    cache = configure(TENANT=lambda: asked.append(1) or "acme")
    assert cache.set_many({1: "number", "a": None, "b": 2}, version=2) == []
    assert cache.get_many(iter([1, "1", "a", "c"]), version=2) == {1: "number", "1": "number", "a": None}
    assert async_to_sync(cache.adelete_many)([1, "a"], version=2) is None
    assert (cache.get_many([]), cache.set_many({}), cache.delete_many([]), len(asked)) == ({}, [], None, 3)
    with pytest.raises(TypeError, match="pickle"):
        cache.set_many({"a": 1, "c": (each for each in ())}, version=2)
    assert cache.get_many("1abc", version=2) == {"b": 2}


def test_an_endless_batch_is_refused(cache, monkeypatch):
    monkeypatch.setattr(batches, "MOST_IN_A_BATCH", 3)
    for method in cache.get_many, cache.delete_many:
        with pytest.raises(ValueError, match="3 items at most"):
            method(itertools.count())


def test_threads_that_race_to_make_the_cache_get_the_same(configure, frequent_switches):
    configure()
    _storage._storages.clear()
    assert len({id(cache) for cache in together(8, lambda _: caches["default"].cache)}) == 1


@on_redis
def test_back_ends_share_their_connections(cache, server):
    cache.set("key", 1)
    before = server.admin.info("stats")["total_connections_received"]
    for _ in range(20):
        backend = caches.create_connection("default")
        assert backend.get("key") == 1
        backend.close()
    assert server.admin.info("stats")["total_connections_received"] == before


def test_a_value_with_no_room_is_dropped_and_takes_the_old_one_with_it(configure):
    cache = configure(TENANT=None, MAX_ENTRIES=1000, GETSIZEOF="bytes")
    cache.set("key", "old")
    assert cache.set_many({"key": "x" * 1000, "small": 1}) == ["key"]
    assert cache.get_many(["key", "small"]) == {"small": 1}
    assert not cache.add("key", "x" * 1000)


def test_getsizeof_is_given_the_value(configure):
    cache = configure(TENANT=None, GETSIZEOF=len)
    cache.set("key", [1, 2, 3])
    assert cache.cache.currsize == 3


@in_process
def test_so_is_on_remove(configure):
    removed = []
    cache = configure(TENANT=lambda: "acme", MAX_ENTRIES=1, ON_REMOVE=lambda *event: removed.append(event))
    cache.set_many({"old": [1], "new": [2]})
    assert removed == [(("acme", ":1:old"), [1], Cause.EVICTED)]


@on_redis
def test_a_codec_is_given_the_value(configure):
    cache = configure(TENANT=None, CODEC=json)
    cache.set("key", (1, 2))
    assert cache.get("key") == [1, 2]


@on_redis
def test_the_secret_follows_the_secret_key_and_its_fallbacks(configure, override):
    def read(**keys):
        override(**keys)
        return configure(TENANT=None).get("key")

    override(SECRET_KEY="old")
    configure(TENANT=None).set("key", 1)
    assert read(SECRET_KEY="new", SECRET_KEY_FALLBACKS=["old"]) == 1
    assert read(SECRET_KEY="new", SECRET_KEY_FALLBACKS=[]) is None
    configure(TENANT=None, SECRET="its own").set("key", 2)
    override(SECRET_KEY="newer")
    assert configure(TENANT=None, SECRET="its own").get("key") == 2


@on_redis
def test_names_on_a_server_are_separate_caches(configure, override, server):
    first = configure(TENANT=None)
    first.set("key", 1)
    server.admin.set("the application's", 1)
    second = configure(TENANT=None, NAME="second")
    assert second.get("key") is None
    second.clear()
    assert (first.get("key"), first.cache.name, server.admin.exists("the application's")) == (1, "django", 1)


@pytest.mark.parametrize("timeout", ["60", Decimal(60), False, "0", Decimal(-1)], ids=repr)
def test_a_timeout_is_whatever_the_redis_back_end_of_django_takes(cache, timeout):
    cache.set("touched", 1)
    cache.set("set", 1, timeout)
    assert cache.add("added", 1, timeout) and cache.touch("touched", timeout)
    assert len(cache.get_many(["set", "added", "touched"])) == (3 if int(timeout) > 0 else 0)


def test_a_time_limit_that_fires_while_a_value_is_read_reaches_the_caller(cache):
    cache.set("key", Value())
    for read in cache.get, cache.incr, lambda key: cache.get_many([key]):
        mishaps[:] = [TimeLimitError()]
        with pytest.raises(TimeLimitError):
            read("key")
        assert cache.get("key") == "value"


def test_local_copies_save_requests_on_redis_and_change_nothing_else(configure, location, server):
    cache = configure(LOCAL_MAXSIZE=10, MAX_STALENESS=1000)
    with acting_as("acme"):
        cache.set_many({"list": [], "count": 1})
        cache.get_many(["list", "count"])
        sent = server.scripts_run()
        cache.get("list").append(1)
        assert cache.get_many(["list", "count"]) == {"list": [], "count": 1} and server.scripts_run() == sent
        assert cache.incr("count") == cache.get("count") == 2
        assert cache.delete("list") and cache.get("list") is None
    with acting_as("other"):
        assert cache.get("count") is None
    if location != "local":
        assert cache.cache.health().local_hits == 3
