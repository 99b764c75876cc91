import functools

import pytest

from fairshare_cache import ReservedCache

from .batches import Batches
from .contract import Contract
from .worlds import SCHEDULERS, open_world


def in_process(schedulers):
    @pytest.fixture(params=schedulers)
    def world(self, request, monkeypatch):
        one_cache = functools.cache(lambda clock, **options: ReservedCache(100, timer=clock, **options))
        with open_world(monkeypatch, request.param, one_cache) as world:
            yield world

    return world


class TestInProcess(Contract):
    world = in_process([*SCHEDULERS, "threads, batched", "trio, batched"])


class TestBatchesInProcess(Batches):
    world = in_process(SCHEDULERS)
