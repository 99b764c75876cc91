import functools

import pytest

from fairshare_cache import ReservedCache

from .contract import LimitsAndSizesContract, MappingContract


class TestDefaultRounding(MappingContract, LimitsAndSizesContract):
    @pytest.fixture(params=range(3))
    def make(self, request):
        return functools.partial(ReservedCache, seed=request.param)


class TestExactRounding(MappingContract):
    @pytest.fixture(params=range(2))
    def make(self, request):
        return functools.partial(ReservedCache, seed=request.param, rounding="exact")
