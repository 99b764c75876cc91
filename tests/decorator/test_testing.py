"""`fairshare_cache.testing`."""

import gc
import itertools
import sys
import weakref
from contextvars import ContextVar

import pytest

from fairshare_cache import ReservedCache, TenantError, reserved_cache, testing

from ..interrupts import Places
from ..support import PATIENCE, in_thread


def test_clear_all_empties_every_cache_and_beats_loads(cached):
    cache, runs = ReservedCache(10), itertools.count()
    cache["a", 1] = 1
    load = cached(lambda clears: (clears and testing.clear_all(), next(runs))[1])
    assert (load(False), load(True), len(cache), load.cache_info().currsize) == (0, 1, 0, 0)


def test_clear_all_while_caches_are_being_made():
    caches = [ReservedCache(1) for _ in range(2)]
    with Places(lambda frame: caches.append(ReservedCache(1)), lambda code: "weakref" in code.co_filename):
        testing.clear_all()


def test_disabled_functions_run_their_bodies_in_every_thread_and_keep_what_they_had(cached):
    runs = itertools.count()
    load = cached(lambda key=1: next(runs))
    assert load() == 0
    with testing.disabled():
        with testing.disabled():
            late = cached(lambda: next(runs))
        assert [load(), load(2), in_thread(load).result(PATIENCE), late(), late()] == [1, 2, 3, 4, 5]
    assert [load(), load(2), late(), late()] == [0, 6, 7, 7]


def test_so_do_methods_and_batches():
    class Shop:
        @reserved_cache(batch="ids")
        def prices(self, ids):
            return {each: len(ids) for each in (9, *ids)}

    shop = Shop()
    shop.prices([1])
    with testing.disabled():
        assert (shop.prices(iter([2, 1, 2])), shop.prices([])) == ({2: 2, 1: 2}, {})
    assert Shop.prices.cache_info()[1::2] == (1, 1)


@pytest.mark.parametrize("tenant", ["org", ContextVar("org")])
def test_a_missing_tenant_still_raises_and_an_error_ends_the_block(cached, tenant):
    load, other = cached(lambda org: org, tenant=tenant), cached(lambda: object())
    with pytest.raises(TenantError), testing.disabled():
        load(None)
    assert other() is other() and not load.loads


@pytest.mark.skipif("t" in sys.abiflags, reason="without the GIL, only the collector frees such a function")
def test_a_function_is_still_freed_without_the_collector():
    gc.disable()
    try:
        function = reserved_cache(lambda: 1)
        with testing.disabled():
            reference, function = weakref.ref(function), None
        assert reference() is None
    finally:
        gc.enable()
