import functools

import pytest

from fairshare_cache import ReservedCache

from .contract import Contract
from .worlds import SCHEDULERS, open_world


class TestInProcess(Contract):
    @pytest.fixture(params=SCHEDULERS)
    def world(self, request, monkeypatch):
        one_cache = functools.cache(lambda clock, **options: ReservedCache(100, timer=clock, **options))
        with open_world(monkeypatch, request.param, one_cache) as world:
            yield world
