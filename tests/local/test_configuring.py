"""What `configure_tenant` does in process, beyond the contract."""

import pickle
import tracemalloc
import uuid
import warnings

import pytest

from fairshare_cache import ReservedCache
from fairshare_cache._local import configuring

from ..fickle import Proxy, Row
from ..interrupts import Places
from ..support import fill, together


@pytest.mark.parametrize("default_reserve", ["auto", 0, 3])
def test_the_work_does_not_grow_with_the_tenants(default_reserve):
    """Fractions make even a `sum` run Python code, and a copy shows in the memory."""

    def work(tenants):
        reserves = dict.fromkeys(range(tenants), 1.5)
        cache = ReservedCache(10.0 * tenants, len, reserves=reserves, default_reserve=default_reserve, seed=0)
        cache.update({(tenant, 0): "x" for tenant in range(2 * tenants)})
        fill(cache, "a", 5, "x")
        cache.configure_tenant("warm", reserve=1)
        places = []
        tracemalloc.start()
        with Places(lambda frame: places.append(None), watches=lambda code: True):
            for tenant in "a", 0, tenants:
                cache.configure_tenant(tenant, reserve=2.5, limit=3)
                cache.configure_tenant(tenant, reserve=None, limit=None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return len(places), peak

    work(20)
    # The most of a few, since the work takes one of two paths, by which entries were evicted.
    few, small = map(max, *[work(tenants) for tenants in range(20, 25)])
    many, large = work(2000)
    assert many < 1.2 * few and large < small + 10_000


def test_a_pickle_keeps_the_amounts_as_written():
    cache = ReservedCache(20, reserves={"gone": 20})
    cache.configure_tenant("gone", reserve=None)
    cache.configure_tenant(Row("a"), reserve="25%", limit=12)
    twin = pickle.loads(pickle.dumps(cache))
    twin.configure(maxsize=40)
    twin.configure_tenant("b", reserve=30)
    assert [(each.reserve, each.limit) for each in twin.tenant_stats().values()] == [
        (0, None),
        (10, 12),
        (30, None),
    ]


def test_a_proxy_stands_for_the_tenant_that_is_behind_it_now():
    cache, proxy = ReservedCache(10), Proxy("a")
    cache.configure_tenant(proxy, reserve=4)
    proxy.change("mutate", "b")
    cache.configure(maxsize=20)
    assert {name: each.reserve for name, each in cache.tenant_stats().items()} == {"a": 4}


@pytest.mark.parametrize("is_earlier", [False, True])
@pytest.mark.parametrize("tenant", [42, uuid.UUID(int=1)])
def test_a_tenant_that_matches_only_as_text_draws_one_warning(tenant, is_earlier):
    for named, met in (tenant, str(tenant)), (str(tenant), tenant):
        cache = ReservedCache(10)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fill(cache, met, is_earlier)
            cache.configure_tenant(named, reserve=2)
            cache.configure_tenant(7, reserve=2)
            cache.configure_tenant(7, reserve=None)
            cache.update({(met, 1): 0, ("7", 1): 0})
        assert [f"{met!r} is not the tenant {named!r}" in str(each.message) for each in caught] == [True]


def test_configure_keeps_a_change_that_came_while_it_was_checking(monkeypatch):
    cache, resolve = ReservedCache(10), configuring.resolve_shares

    def overtaken(**settings):
        monkeypatch.undo()
        cache.configure_tenant("a", reserve="50%")
        return resolve(**settings)

    monkeypatch.setattr(configuring, "resolve_shares", overtaken)
    cache.configure(maxsize=20)
    assert cache.tenant_stats()["a"].reserve == 10


@pytest.mark.usefixtures("frequent_switches")
def test_threads_never_reserve_more_than_there_is():
    cache = ReservedCache(100)

    def reserve(number):
        granted = 0
        for turn in range(40):
            try:
                cache.configure_tenant((number, turn), reserve=1)
                granted += 1
            except ValueError:
                cache.configure(default_limit=50 + turn)
        return granted

    assert sum(together(4, reserve)) == cache.stats().reserve == 100


def test_exact_rounding_refuses_it():
    with pytest.raises(ValueError, match="fixed reserves"):
        ReservedCache(4, rounding="exact").configure_tenant("a", reserve=1)
