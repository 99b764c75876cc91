import functools

import pytest

from fairshare_cache import ReservedCache

from ..contract import (
    AtomicContract,
    BatchesContract,
    LifetimesContract,
    LimitsAndSizesContract,
    MappingContract,
    OneTenantContract,
    TagsContract,
)


class TestDefaultRounding(
    MappingContract, LimitsAndSizesContract, OneTenantContract, TagsContract, AtomicContract, BatchesContract
):
    @pytest.fixture
    def timed(self, make, clock):
        return make(10, ttl=100, timer=clock), lambda seconds: setattr(clock, "now", clock.now + seconds)

    @pytest.fixture(params=range(3))
    def make(self, request):
        return functools.partial(ReservedCache, seed=request.param)


class TestExactRounding(MappingContract):
    @pytest.fixture(params=range(2))
    def make(self, request):
        return functools.partial(ReservedCache, seed=request.param, rounding="exact")


class TestLifetimes(LifetimesContract):
    @pytest.fixture
    def make(self, clock):
        return functools.partial(ReservedCache, timer=clock)

    @pytest.fixture
    def advance(self, clock):
        return lambda seconds: setattr(clock, "now", clock.now + seconds)
