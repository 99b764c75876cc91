"""Coroutine functions, on the async cache and on the synchronous one."""

import asyncio
import inspect
from contextvars import ContextVar

import pytest

from fairshare_cache import reserved_cache
from fairshare_cache.redis import AsyncRedisReservedCache

from ..loads import waiters
from ..support import PATIENCE
from .tools import SECRET, eventually


@pytest.fixture(params=["async cache", "sync cache"])
def new_cache(request, make, make_async):
    new = make_async if request.param == "async cache" else make
    return lambda: new(1000, lease=1000)  # so that a lease left behind hangs the test


class Source:
    """A body that counts its runs and waits to be let go."""

    def __init__(self, cache, **options):
        self.runs, self.go = 0, asyncio.Event()

        @reserved_cache(cache=cache, name="load", **options)
        async def load(key):
            self.runs += 1
            run = self.runs
            await self.go.wait()
            return run

        self.load = load

    async def start(self, key, followers=0):
        tasks = [asyncio.create_task(self.load(key))]
        await eventually(lambda: self.runs)
        tasks += [asyncio.create_task(self.load(key)) for _ in range(followers)]
        await eventually(lambda: waiters(self.load) == followers)
        return tasks


async def results(tasks):
    return await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), PATIENCE)


async def test_a_cold_key_is_loaded_once_among_tasks_and_handles(new_cache):
    here, there = Source(new_cache()), Source(new_cache())
    tasks = await here.start("key", followers=5)
    tasks += [asyncio.create_task(there.load("key")) for _ in range(150)]
    await eventually(lambda: waiters(there.load) == 150)
    here.go.set()
    assert await results(tasks) == [1] * 156 and (here.runs, there.runs) == (1, 0)
    assert inspect.iscoroutinefunction(here.load) and here.load.cache_info() == (5, 1, 1000, 1)


async def test_a_call_cancelled_at_any_point_leaves_the_key_usable(new_cache):
    source = Source(new_cache())
    source.go.set()
    await source.load("warm")
    for key in range(60):
        task = asyncio.create_task(source.load(key))
        for _ in range(key):
            await asyncio.sleep(0)
        task.cancel()
        await results([task])
        assert isinstance((await results([source.load(key)]))[0], int)


async def test_each_caller_keeps_its_context(new_cache):
    variable = ContextVar("org")

    @reserved_cache(cache=new_cache(), tenant=variable, name="load")
    async def load():
        await asyncio.sleep(0)
        return variable.get()

    async def call(tenant):
        variable.set(tenant)
        return await load()

    assert await results(map(call, "abab")) == list("abab")


async def test_what_cannot_await_says_so(make_async):
    cache = make_async()
    load = Source(cache).load
    for refused, hint in [
        (lambda: load.cache_invalidate(1), "cache_ainvalidate"),
        (load.cache_clear, "cache_aclear"),
        (lambda: 1 in cache, "contains"),
        (lambda: list(cache.for_tenant("a")), "async for"),
    ]:
        with pytest.raises(TypeError, match=hint):
            refused()


async def test_a_hung_server_does_not_block_the_loop(new_cache, server):
    source = Source(new_cache())
    source.go.set()
    await source.load("key")
    with server.hung():
        task = asyncio.create_task(source.load("key"))
        for _ in range(20):
            await asyncio.sleep(0.001)
        assert not task.done()
    assert await task == 1


async def test_a_burst_does_not_exhaust_a_small_pool(server, caplog):
    async with server.async_client(max_connections=4) as client:
        source = Source(AsyncRedisReservedCache(client, "test", 500, secret=SECRET, timeout=30))
        source.go.set()
        assert sorted(await results(map(source.load, range(200)))) == list(range(1, 201))
        assert await source.load.cache.length() == 200 and not caplog.messages


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning", "ignore::ResourceWarning")
def test_a_function_works_under_one_event_loop_after_another(server, caplog):
    client = server.async_client()

    @reserved_cache(cache=AsyncRedisReservedCache(client, "test", 10, secret=SECRET, timeout=30), name="load")
    async def load(key):
        return key

    async def main():
        return await asyncio.gather(*map(load, range(3)))

    assert [asyncio.run(main()) for _ in range(3)] == [[0, 1, 2]] * 3
    assert load.cache_info()[:2] == (6, 3) and not caplog.messages
