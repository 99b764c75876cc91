"""Taking turns: at the connections, at the threads that send a task's requests, and at a contended key."""

import asyncio
import concurrent.futures
import threading

import pytest
import redis
import trio

from fairshare_cache import reserved_cache
from fairshare_cache._loading.steps import Pause
from fairshare_cache.redis import AsyncRedisReservedCache, _connections, _table

from ..support import PATIENCE, in_thread
from .servers import HOST, wait_until
from .tools import SECRET, Gate, eventually


@pytest.fixture
def queued(monkeypatch):
    """The tenant of each request that has had to wait, once it is in the queue."""
    tenants, wait = [], _connections._Queue._wait

    def noting(queue, turn, patience):
        for number, signal in enumerate(wait(queue, turn, patience)):
            tenants.extend([] if number else [turn.tenant])
            yield signal

    monkeypatch.setattr(_connections._Queue, "_wait", noting)
    return tenants


class Wire:
    """A cache with one connection, which notes each request. Once `gate` is set, they wait for it."""

    def __init__(self, make, server):
        self.gate, self.sent = None, []

        class Connection(redis.Connection):
            def send_command(inner, *command, **options):
                if self.gate is not None and command[0] == "EVALSHA":
                    self.sent.append(command)
                    self.gate.hold()
                return super().send_command(*command, **options)

        pool = redis.ConnectionPool(Connection, 1, host=HOST, port=server.port)
        self.cache = make(client=redis.Redis(connection_pool=pool))
        self.cache.set("loaded", self.cache.get("loaded"))

        @reserved_cache(cache=self.cache, tenant="org", name="load")
        async def load(org, key):
            return key

        self.load = load


def place_of_quiet(commands):
    return [b"quiet" in repr(command).encode() for command in commands].index(True)


@pytest.fixture
def wire(make, server):
    return Wire(make, server)


@pytest.mark.parametrize("flood", ["get", "get_many", "set_many", "delete_many"])
def test_a_quiet_thread_goes_before_a_floods_queue(wire, queued, flood):
    loud, wire.gate = getattr(wire.cache.for_tenant("loud"), flood), Gate()
    calls = [in_thread(loud, 1 if flood == "get" else dict.fromkeys(range(5))) for _ in range(8)]
    wait_until(lambda: len(queued) == 7)
    calls.append(in_thread(wire.cache.get, ("quiet", 1)))
    wait_until(lambda: len(queued) == 8)
    wire.gate.opened.set()
    for call in calls:
        call.result(PATIENCE)
    assert place_of_quiet(wire.sent) <= 2


async def test_a_quiet_task_goes_before_a_floods_queue_for_threads(wire, queued):
    wire.gate = Gate()
    calls = asyncio.gather(*[wire.load("loud", key) for key in range(20)], wire.load("quiet", 0))
    await eventually(lambda: len(queued) == 20)
    wire.gate.opened.set()
    assert await calls == [*range(20), 0] and place_of_quiet(wire.sent) <= 2


async def test_a_quiet_task_goes_before_a_floods_queue_on_an_async_client(server):
    async with server.async_client(max_connections=4) as client:
        cache, ended = AsyncRedisReservedCache(client, "test", 10, secret=SECRET, timeout=30), []

        async def get(tenant):
            await cache.get((tenant, 1))
            ended.append(tenant)

        await asyncio.gather(get("warm"), get("warm"))
        ended.clear()
        await asyncio.gather(*[get("loud") for _ in range(100)], get("quiet"))
    assert ended.index("quiet") < 10


async def test_a_blocking_call_on_the_loops_thread_waits_its_turn_behind_tasks(wire, queued):
    wire.cache["quiet", 1] = 1
    wire.gate = Gate()
    calls = asyncio.gather(*[wire.load("loud", key) for key in range(5)])
    await eventually(lambda: len(queued) == 4 and wire.sent)
    opener = in_thread(lambda: wait_until(lambda: len(queued) == 5) or wire.gate.opened.set())
    assert [wire.cache["quiet", 1] for _ in range(3)] == [1] * 3
    assert await calls == list(range(5)) and opener.exception(PATIENCE) is None


async def test_a_hit_does_not_wait_for_asyncios_threads(wire):
    asyncio.get_running_loop().set_default_executor(concurrent.futures.ThreadPoolExecutor(1))
    await wire.load("quiet", 1)
    done = threading.Event()
    body = asyncio.get_running_loop().run_in_executor(None, done.wait, PATIENCE)
    assert await wire.load("quiet", 1) == 1
    done.set()
    assert await body


def test_a_hit_does_not_wait_for_trios_threads(wire):
    async def main():
        limiter = trio.to_thread.current_default_thread_limiter()
        limiter.total_tokens = 1
        await limiter.acquire_on_behalf_of("another tenant's body")
        with trio.fail_after(PATIENCE):
            return [await wire.load("quiet", 1) for _ in range(2)]

    assert trio.run(main) == [1, 1]


async def test_a_tasks_wait_for_a_thread_ends(make, server, caplog):
    class Stuck(redis.CredentialProvider):
        def get_credentials(self):
            gate.hold()
            return "default", "any"

    gate = Gate()
    cache = make(client=server.client(max_connections=1, credential_provider=Stuck()), timeout=0.05)

    @reserved_cache(cache=cache, name="load")
    async def load(key):
        return key

    holder = asyncio.create_task(load(0))
    await eventually(gate.reached.is_set)
    try:
        assert await asyncio.wait_for(load(1), PATIENCE / 2) == 1
        assert "no connection has come free" in caplog.text
    finally:
        gate.opened.set()
        await holder


def test_modify_pauses_only_after_a_lost_race(make, monkeypatch, clock):
    monkeypatch.setattr(_table, "monotonic", clock)
    cache, pauses = make(), []
    monkeypatch.setattr(Pause, "wait", lambda pause: pauses.append(pause.timeout))
    cache["count"] = 0

    def lose_until_40(count):
        clock.now += 0.005
        if count < 40:
            cache["count"] = count + 1
        return count + 1

    assert cache.modify("count", lose_until_40) == 41 and len(pauses) == 40
    assert pauses[0] < 0.1 < max(pauses) <= 1
