import asyncio
import functools
import itertools

import pytest

from fairshare_cache.redis import AsyncRedisReservedCache

from ..contract import LimitsAndSizesContract, MappingContract
from .tools import SECRET, Blocking


class TestSynchronous(MappingContract, LimitsAndSizesContract):
    @pytest.fixture(params=range(2))
    def make(self, make, request):
        names = map(str, itertools.count())
        return lambda maxsize, **options: make(maxsize, name=next(names), seed=request.param, **options)


class TestAsynchronous(MappingContract, LimitsAndSizesContract):
    @pytest.fixture
    def make(self, server):
        loop, client, names = asyncio.new_event_loop(), server.async_client(), map(str, itertools.count())
        new = functools.partial(AsyncRedisReservedCache, secret=SECRET, seed=2, timeout=30)
        yield lambda size, **options: Blocking(
            new(client, next(names), size, **options), loop.run_until_complete
        )
        loop.run_until_complete(client.aclose())
        loop.close()
