"""How the cache uses redis-py: its pools, its tracing, and the libraries that only look like it."""

import asyncio
import os
import subprocess
import sys

import fakeredis
import pytest
import redis
import redis.asyncio
import valkey
import valkey.asyncio
from opentelemetry.instrumentation.redis import RedisInstrumentor
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache, _driver

from ..support import PATIENCE, in_child, in_thread, together
from .servers import HOST, Relay, Server, wait_until
from .tools import SECRET


def connections_made(server):
    return server.admin.info("stats")["total_connections_received"]


GREENLETS = """
from gevent import monkey
monkey.patch_all()
import sys, gevent, redis
from fairshare_cache import reserved_cache
from fairshare_cache.redis import RedisReservedCache

client = redis.Redis(connection_pool=redis.BlockingConnectionPool.from_url(sys.argv[1], max_connections=10))
caches = [RedisReservedCache(client, name, 500, secret="secret", timeout=30) for name in "ab"]
loads = [reserved_cache(cache=cache, name="load")(lambda key: key) for cache in caches]
admin = redis.Redis.from_url(sys.argv[1])
before = admin.info("stats")["total_connections_received"]
admin.client_pause(300)
gevent.joinall([gevent.spawn(loads[key % 2], key) for key in range(500)], raise_error=True)
print(sum(map(len, caches)), admin.info("stats")["total_connections_received"] - before)
"""


def test_greenlets_that_meet_a_stall_keep_to_the_pools_bound(server):
    output = subprocess.check_output([sys.executable, "-c", GREENLETS, server.url], timeout=PATIENCE * 2)
    assert output.split() == [b"500", b"10"]


def test_threads_queue_for_a_pool_that_would_raise(make, server, caplog):
    cache = make(client=server.client(max_connections=3))
    before = connections_made(server)
    server.admin.client_pause(100)
    together(30, lambda key: cache.set(key, key))
    assert len(cache) == 30 and connections_made(server) - before <= 3 and not caplog.messages


def test_threads_in_the_queue_do_not_each_wait_for_a_hung_server(make, server):
    cache = make(client=server.client(max_connections=2), timeout=0.3)
    load = reserved_cache(cache=cache, name="load")(lambda key: key)
    with server.hung():
        assert together(40, load) == list(range(40))
    assert 1 <= cache._driver.health.failures < 10


def test_a_child_does_not_wait_for_turns_that_its_parents_threads_hold(make, server):
    cache = make(client=server.client(max_connections=1))
    cache["key"] = 1
    server.admin.client_pause(PATIENCE * 1000, all=False)
    try:
        call = in_thread(cache.get, "key")
        wait_until(lambda: server.admin.info("clients")["blocked_clients"])
        assert in_child(lambda: server.admin.client_unpause() and cache["key"] == 1)
    finally:
        server.admin.client_unpause()
    assert call.result(PATIENCE) == 1


def test_close_closes_the_caches_connections_only(make, server):
    def named():
        return [each["id"] for each in server.admin.client_list() if each["name"] == "closing"]

    client = server.client(client_name="closing")
    own, cache = str(client.client_id()), make(client=client)
    cache["key"] = 1
    assert len(named()) == 2
    cache.close()
    wait_until(lambda: named() == [own])
    assert cache["key"] == 1


@pytest.fixture(params=["sync", "async"])
async def relayed(request, server, monkeypatch):
    """A relay to the server, and a cache and a function behind it."""
    monkeypatch.setattr(_driver, "WAIT_FOR_PROBE", PATIENCE)
    kinds = {"sync": (redis, RedisReservedCache), "async": (redis.asyncio, AsyncRedisReservedCache)}
    library, kind = kinds[request.param]
    with Relay(server.port) as relay:
        client = library.Redis(host=HOST, port=relay.port)
        cache = kind(client, "test", 100, secret=SECRET, timeout=1.5)

        @reserved_cache(cache=cache, name="load")
        async def load(key):
            return os.urandom(8)

        yield relay, cache, load
        await (client.aclose() if request.param == "async" else asyncio.to_thread(cache.close))


async def test_silently_dropped_connections_cost_one_timeout(server, relayed):
    relay, cache, load = relayed
    stored = [await load(key) for key in range(8)]
    before = connections_made(server)
    server.admin.client_pause(200)
    await asyncio.gather(*map(load, range(8)))
    assert connections_made(server) > before
    relay.drop_silently()
    assert await load(0) != stored[0]
    assert await load(0) == stored[0]
    assert await asyncio.gather(*map(load, range(8))) == stored
    assert cache._driver.health.failures == 1


async def test_a_moved_address_is_followed_without_a_failure(relayed, caplog):
    relay, _, load = relayed
    with Server() as old, Server() as new:
        relay.target = old.port
        new.follow(old)
        stored = await load("key")
        old.admin.set("in step", 1)
        wait_until(lambda: new.admin.exists("in step"))
        new.admin.replicaof("NO", "ONE")
        old.follow(new)
        relay.target = new.port
        assert await load("key") == stored and not caplog.messages


async def test_opentelemetry_sees_the_calls(make, make_async):
    caches = make(), make_async()
    await asyncio.to_thread(caches[0].set, "key", 1)
    assert caches[0]["key"] == await caches[1]["key"]
    provider, spans = TracerProvider(), InMemorySpanExporter()
    provider.add_span_processor(SimpleSpanProcessor(spans))
    RedisInstrumentor().instrument(tracer_provider=provider)
    try:
        assert caches[0]["key"] == await caches[1]["key"] == 1
        make(), make_async()  # an instrumented client is still known for what it is
    finally:
        RedisInstrumentor().uninstrument()
    assert [span.name for span in spans.get_finished_spans()] == ["EVALSHA"] * 2


@pytest.mark.parametrize(
    ("kind", "client", "cause"),
    [
        (RedisReservedCache, valkey.Valkey, "Use a redis-py client"),
        (AsyncRedisReservedCache, valkey.asyncio.Valkey, "Use a redis-py client"),
        (RedisReservedCache, fakeredis.FakeRedis, "Lua lacks"),
        (AsyncRedisReservedCache, fakeredis.FakeAsyncRedis, "Lua lacks"),
    ],
)
def test_a_client_that_cannot_work_is_refused_with_the_cause(server, kind, client, cause):
    with pytest.raises(TypeError, match=cause):
        kind(client(host=HOST, port=server.port), "test", 10, secret=SECRET)


async def test_an_async_client_that_retries_still_names_a_wrong_password(server):
    async with server.async_client(username="nobody", password="wrong") as client:
        with pytest.raises(redis.AuthenticationError):
            await AsyncRedisReservedCache(client, "test", 10, secret=SECRET).open()
