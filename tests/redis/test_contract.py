import asyncio
import functools
import itertools

import pytest

from fairshare_cache.redis import AsyncRedisReservedCache, RedisReservedCache, _copies

from ..contract import (
    AtomicContract,
    BatchesContract,
    LifetimesContract,
    LimitsAndSizesContract,
    MappingContract,
    OneTenantContract,
    TagsContract,
)
from .tools import SECRET, Blocking


class Contracts(
    MappingContract, LimitsAndSizesContract, OneTenantContract, TagsContract, AtomicContract, BatchesContract
):
    @pytest.fixture
    def timed(self, make, advance):
        return make(10, ttl=100), advance


class TestSynchronous(Contracts):
    @pytest.fixture(params=range(2))
    def make(self, make, request):
        names = map(str, itertools.count())
        return lambda maxsize, **options: make(maxsize, name=next(names), seed=request.param, **options)


class TestWithCopies(Contracts):
    @pytest.fixture
    def make(self, make):
        names = map(str, itertools.count())
        return lambda maxsize, **options: make(
            maxsize, name=next(names), seed=0, local_maxsize=100, **options
        )

    @pytest.fixture
    def timed(self, make, advance, clock, monkeypatch):
        def advance_both(seconds):
            advance(seconds)
            clock.now += seconds

        monkeypatch.setattr(_copies, "clock", clock)
        return make(10, ttl=100), advance_both


class TestAsynchronous(Contracts):
    def rival(self, cache):
        return RedisReservedCache(self.client, cache._inner.name, 4, secret=SECRET, timeout=None)

    @pytest.fixture
    def make(self, server):
        self.client = server.admin
        loop, client, names = asyncio.new_event_loop(), server.async_client(), map(str, itertools.count())
        new = functools.partial(AsyncRedisReservedCache, secret=SECRET, seed=2, timeout=30)
        yield lambda size, **options: Blocking(
            new(client, next(names), size, **options), loop.run_until_complete
        )
        loop.run_until_complete(client.aclose())
        loop.close()


class TestLifetimes(LifetimesContract):
    pass
