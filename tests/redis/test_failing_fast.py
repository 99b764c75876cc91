import inspect

import pytest
import redis

from fairshare_cache.redis import _driver, _health

from ..support import PATIENCE


@pytest.mark.parametrize("kind", ["make", "make_async"])
async def test_only_removals_try_a_server_that_is_down(make, make_async, server, clock, monkeypatch, kind):
    monkeypatch.setattr(_driver, "WAIT_FOR_PROBE", PATIENCE)
    monkeypatch.setattr(_health, "monotonic", clock)
    cache = {"make": make, "make_async": make_async}[kind](fail_fast=True, timeout=0.5)
    view, before = cache.for_tenant("acme"), cache.health().errors

    async def call(method, *arguments):
        result = method(*arguments)
        return await result if inspect.isawaitable(result) else result

    with server.stopped():
        for method in view.set, view.add, view.setdefault, view.get, view.modify:
            with pytest.raises(redis.RedisError):
                await call(method, "key", abs)
        assert cache.health().errors - before == 2, "only the first request and one probe were sent"
        with pytest.raises(redis.RedisError):
            await call(view.pop, "key")
        assert cache.health().errors - before == 3
    clock.now += 1
    assert await call(view.add, "key", 1)
