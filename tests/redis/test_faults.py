import asyncio
import logging
import time

import pytest
import redis

from fairshare_cache import reserved_cache
from fairshare_cache.redis import _connections, _driver, _health

from ..loads import waiters
from ..support import PATIENCE, Clock, fill, held, in_thread
from .audit import audit, shards_of
from .servers import wait_until
from .tools import Gate


@pytest.fixture
def probe_clock(monkeypatch):
    """The clock by which probes are due. The caller that starts one waits until it has ended."""
    monkeypatch.setattr(_driver, "WAIT_FOR_PROBE", PATIENCE)
    monkeypatch.setattr(_health, "monotonic", clock := Clock())
    return clock


def levels(caplog):
    return [record.levelname for record in caplog.records if record.name == "fairshare_cache"]


@pytest.mark.parametrize("fault", ["stopped", "hung"])
def test_functions_compute_while_the_server_is_away(make, server, caplog, probe_clock, fault):
    caplog.set_level(logging.INFO, "fairshare_cache")
    cache = make(timeout=0.5, lease=1000)
    load = reserved_cache(cache=cache, name="load")(lambda key: key)
    cache.open()
    with getattr(server, fault)():
        assert [load(key) for key in range(50)] == list(range(50)) and load.cache_info().misses == 50
        assert cache._driver.health.failures == 2, "only the first call and one probe went to the server"
        probe_clock.now += 1
        assert [load(0), load(0)] == [0, 0] and cache._driver.health.failures == 3
        for operation in lambda: cache["key"], lambda: load.cache_invalidate(1), load.cache_clear:
            with pytest.raises((redis.ConnectionError, redis.TimeoutError)):
                operation()
    probe_clock.now += 1
    assert in_thread(lambda: [load(0), load(0)]).result(PATIENCE) == [0, 0]
    assert load.cache_info().hits == 1 and levels(caplog) == ["WARNING", "INFO"]


@pytest.mark.parametrize("fault", ["stopped", "hung"])
@pytest.mark.parametrize("kind", ["make", "make_async"])
async def test_tasks_compute_while_the_server_is_away(
    make, make_async, server, caplog, probe_clock, fault, kind
):
    cache = {"make": make, "make_async": make_async}[kind](timeout=0.5, lease=1000)

    @reserved_cache(cache=cache, name="load")
    async def load(key):
        return key

    with getattr(server, fault)():  # from before the cache was ever opened
        assert await asyncio.gather(*map(load, range(200))) == list(range(200))
        assert await load(0) == 0
        failures = cache._driver.health.failures
        assert failures <= 33, "the tasks in the queue did not each wait in turn"
        assert (await load(0), cache._driver.health.failures) == (0, failures)
        with pytest.raises((redis.ConnectionError, redis.TimeoutError)):
            await load.cache_ainvalidate(0)
    probe_clock.now += 1
    assert (await load(0), await load(0), load.cache_info().hits, levels(caplog)) == (0, 0, 1, ["WARNING"])


def test_callers_do_not_wait_for_a_probe_and_outlast_one_that_is_lost(make, server, probe_clock, monkeypatch):
    monkeypatch.setattr(_driver, "WAIT_FOR_PROBE", 0)
    cache, gate = make(), Gate()
    load = reserved_cache(cache=cache, name="load")(lambda key: key)
    with server.stopped():
        load(0)

    async def stuck(*_):
        gate.hold()

    monkeypatch.setattr(cache._driver, "_probe", stuck)
    try:
        load(0)
        gate.wait()
        assert [load(0), load(0), load.cache_info().hits] == [0, 0, 0]
        probe_clock.now += _health.LONGEST_PROBE
        assert [load(0), load(0), load.cache_info().hits] == [0, 0, 1]
    finally:
        gate.opened.set()


async def test_a_blocked_event_loop_is_not_taken_for_a_hung_server(make_async, server, monkeypatch):
    monkeypatch.setattr(_connections, "GRACE_SECONDS", PATIENCE)
    cache = make_async(timeout=0.05)
    await cache.set("key", 1)
    with server.hung():
        task = asyncio.create_task(cache["key"])
        for _ in range(5):
            await asyncio.sleep(0)
    time.sleep(0.1)
    assert await task == 1


def test_threads_still_share_a_load_while_the_server_is_away(make, server, probe_clock):
    gate, runs = Gate(), iter(range(9))

    @reserved_cache(cache=make(), name="load")
    def load():
        if (run := next(runs)) == 0:
            gate.hold()
        return run

    with server.stopped():
        calls = [in_thread(load) for _ in range(4)]
        wait_until(lambda: waiters(load) == 3)
        with pytest.raises(redis.ConnectionError):
            load.cache_invalidate()
        assert load() == 1, "a call after the invalidation does not join the old load"
        gate.opened.set()
        assert [call.result(PATIENCE) for call in calls] == [0] * 4


@pytest.mark.parametrize(
    "invalidate",
    [
        lambda load: load.cache_clear(),
        lambda load: load.cache.clear(),
        lambda load: load.cache.invalidate_tag("tag"),
        lambda load: load.cache_invalidate(),
    ],
    ids=["the function", "the cache", "a tag", "the call"],
)
@pytest.mark.parametrize("through", ["itself", "another version", "another object"])
def test_no_call_joins_an_uncached_load_from_before_an_invalidation(make, server, invalidate, through):
    gate, runs = Gate(), iter(range(9))

    @reserved_cache(cache=make(), name="load", tags=["tag"])
    def load():
        if (run := next(runs)) == 0:
            gate.hold()
        return run

    others = {"another version": {"cache": load.cache, "version": 2}, "another object": {"cache": make()}}
    other = load if through == "itself" else reserved_cache(name="load", **others[through])(lambda: None)
    with server.stopped():
        early = in_thread(load)
        gate.wait()
    invalidate(other)
    with server.stopped():
        late = in_thread(load)
        wait_until(lambda: late.done() or waiters(load))
        gate.opened.set()
        assert (early.result(PATIENCE), late.result(PATIENCE)) == (0, 1)


def test_a_load_from_before_a_restart_is_returned_but_not_stored(make, server):
    @reserved_cache(cache=make(), name="load")
    def load():
        with server.stopped():
            return "an invalidation may have been lost with the server"

    assert load() and load.cache_info().currsize == 0


@pytest.mark.parametrize("shards", [1, 3])
def test_a_server_that_comes_back_empty_gets_the_latest_settings(make, server, shards):
    old, new = make(30, shards=shards), make(60, shards=shards, reserves={"a": 9})
    fill(old, "a", 5)
    new.open()
    with server.stopped():
        pass
    old["b", 1] = 1
    new["b", 2] = 1
    assert (len(old), old.stats().limit, old.tenant_stats()["a"].reserve) == (2, 60, 9)


async def test_script_flush_goes_unnoticed(make, make_async, server, caplog):
    cache, async_cache = make(), make_async()
    for key in range(3):
        cache[key] = key
        server.admin.script_flush()
        assert await async_cache[key] == key
        server.admin.script_flush()
    assert (cache.stats().hits, len(cache), caplog.messages) == (3, 3, [])


def test_out_of_memory_refuses_stores_whole_and_serves_the_rest(make, server, caplog):
    cache = make(10, lease=1000)
    load = reserved_cache(cache=cache, name="load")(lambda key: key)
    fill(cache, "a", 9)
    load("stored")
    server.admin.config_set("maxmemory", 1)
    with pytest.raises(redis.exceptions.OutOfMemoryError):
        cache["a", "more"] = 1
    assert [load(key) for key in ("new", "new", "stored")] == ["new", "new", "stored"]
    assert (cache["a", 0], len(cache), load.cache_info().hits) == (0, 10, 1)
    assert load.cache_invalidate("stored") and levels(caplog) == ["WARNING"]
    server.admin.config_set("maxmemory", 0)
    (shard,) = shards_of(cache, server.admin)
    audit(shard)
    assert shard.state["leases"] == 0 and (load("new"), len(cache)) == ("new", 10)


def test_an_allkeys_policy_draws_a_warning(make, server, caplog):
    server.admin.config_set("maxmemory-policy", "allkeys-lru")
    make().open()
    assert not caplog.messages, "it evicts nothing without a maxmemory"
    server.admin.config_set("maxmemory", "1gb")
    fill(make(), "a", 3)
    assert ["allkeys-lru" in message for message in caplog.messages] == [True]


def test_so_does_a_volatile_policy_on_a_server_that_is_nearly_full(make, server, caplog):
    server.admin.config_set("maxmemory-policy", "volatile-lru")
    server.admin.config_set("maxmemory", "1gb")
    make().open()
    assert not caplog.messages
    server.admin.config_set("maxmemory", server.admin.info("memory")["used_memory"])
    make().open()
    assert ["other applications" in message for message in caplog.messages] == [True]


DAMAGE = {
    "the hash evicted": lambda admin, data, index: admin.delete(data),
    "the index evicted": lambda admin, data, index: admin.delete(index),
    "the totals lost": lambda admin, data, index: admin.hdel(data, "shard"),
    "a tenant lost": lambda admin, data, index: admin.hdel(data, b"t:s1:a"),
    "a record spoilt": lambda admin, data, index: admin.hset(data, "shard", "nonsense"),
}


@pytest.mark.parametrize("damage", DAMAGE.values(), ids=DAMAGE)
def test_a_damaged_shard_starts_empty_with_its_settings(make, server, damage):
    cache = make(5)
    cache.configure(maxsize=10, reserves={"a": 4})
    fill(cache, "a", 10)
    damage(server.admin, *cache._server.layout.keys[0])
    fill(cache, "b", 20)
    assert (held(cache, "a"), held(cache, "b"), cache.tenant_stats()["a"].reserve) == (0, 10, 4)


async def test_a_connection_that_the_server_closed_is_replaced(make, make_async, server, caplog):
    cache, async_cache = make(), make_async()
    cache["key"] = 1
    await async_cache.open()
    server.admin.execute_command("CLIENT", "KILL", "TYPE", "normal", "SKIPME", "yes")
    assert cache["key"] == await async_cache["key"] == 1 and not caplog.messages


def test_a_wrong_password_is_a_logged_fault(make, server, caplog):
    cache = make(client=server.client(username="nobody", password="wrong"))
    assert reserved_cache(cache=cache, name="load")(lambda: 1)() == 1 and "password" in caplog.text
    with pytest.raises(redis.RedisError, match="password"):
        cache.open()


def test_a_restart_from_a_snapshot_leaves_totals_that_add_up(make, server):
    cache = make(10, reserves={"a": 4})
    fill(cache, "a", 10)
    server.admin.save()
    try:
        cache.configure(maxsize=8)
        fill(cache, "b", 3)
        with server.stopped():
            pass
    finally:
        server.snapshot.unlink()
    wait_until(lambda: not server.admin.info("persistence")["loading"])
    assert (held(cache, "a"), held(cache, "b"), cache.maxsize) == (8, 0, 8)
