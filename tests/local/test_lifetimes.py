"""Lifetimes in this process, beyond the contracts."""

import weakref
from datetime import datetime, timedelta

import pytest

from fairshare_cache import Cause, ReservedCache, reserved_cache
from fairshare_cache._local.contents import EXPIRY_BATCH

from ..support import Value, fill, held


def test_the_timer_may_return_datetimes(clock):
    clock.now = datetime(2030, 1, 1)
    cache = ReservedCache(4, ttl=timedelta(hours=1), timer=clock)
    cache["key"] = 0
    for minutes, present in (59, True), (1, False):
        clock.now += timedelta(minutes=minutes)
        assert ("key" in cache) == present


def test_an_idle_tenants_expired_reserve_is_used_and_freed(clock):
    cache = ReservedCache(10, reserves={"idle": 8}, timer=clock)
    values = weakref.WeakSet()
    for key in range(8):
        cache.set(("idle", key), value := Value(), ttl=5)
        values.add(value)
    del value
    fill(cache, "busy", 2)
    clock.now = 5
    cache["busy", 2] = 0
    assert not values
    fill(cache, "busy", 10)
    assert (held(cache, "busy"), cache.stats().evictions) == (10, 0)


@pytest.mark.parametrize("options", [{}, {"maxsize": 9999, "limits": {"b": 2 * EXPIRY_BATCH + 1}}])
def test_a_store_finds_expired_room_past_one_batch(clock, options):
    size = 2 * EXPIRY_BATCH
    cache = ReservedCache(**{"maxsize": size + 1, **options}, getsizeof=int, timer=clock)
    cache["b", "live"] = 1
    for key in range(size):
        cache.set(("b", key), 1, ttl=1)
    clock.now = 1
    cache["b", "large"] = size
    assert set(cache) == {("b", "live"), ("b", "large")}


def test_cancelled_deadlines_do_not_pile_up(clock):
    cache = ReservedCache(50, ttl=lambda key, value: 1000 + key % 7, timer=clock)
    for key in range(5000):
        cache[key] = 0
        assert (
            len(cache._store.contents.deadlines._heap) + len(cache._store.contents.deadlines._draining) < 200
        )
    expected = [key for key in cache if key % 7 > 3]
    clock.now = 1003
    assert list(cache) == expected


def test_ttl_and_timer_are_read_only_unless_a_subclass_has_its_own(clock):
    class Own(ReservedCache):
        def __init__(self):
            self.ttl, self.timer = "its own", clock
            super().__init__(1, ttl=5, timer=self.timer)
            del self.timer

    cache = ReservedCache(1, ttl=timedelta(seconds=5), timer=clock)
    assert (cache.ttl, cache.timer, Own().ttl) == (timedelta(seconds=5), clock, "its own")
    with pytest.raises(AttributeError, match="ttl"):
        cache.ttl = 1


def test_expire_takes_a_time(clock):
    cache = ReservedCache(9, timer=clock)
    cache.set("short", 1, ttl=5), cache.set("long", 2, ttl=50)
    assert (cache.expire(4), cache.expire(time=5), list(cache)) == ([], [("short", 1)], ["long"])


def test_touch_does_not_announce_a_removal(clock):
    removals = []
    cache = ReservedCache(9, timer=clock, on_remove=lambda key, value, cause: removals.append(cause))
    cache["key"] = "open connection"
    assert cache.touch("key", ttl=5) and not removals
    assert cache.touch("key", ttl=0) and removals == [Cause.EXPIRED]


def test_a_store_with_no_lifetime_beats_a_load():
    @reserved_cache(tenant="org")
    def load(org):
        load.cache.set(key, "newer", ttl=0)
        return "older"

    key = "elsewhere"
    load("a")
    [key] = load.cache
    load.cache_clear()
    assert load("a") == "older" and not load.cache


def test_touch_neither_puts_off_a_refresh_nor_beats_it(clock):
    cache = ReservedCache(4, timer=clock)

    @reserved_cache(cache=cache, refresh_after=10)
    def load():
        assert all(cache.touch(key, ttl=100) for key in cache)
        return clock.now

    load()
    clock.now = 9
    assert cache.touch(*cache, ttl=100) and load() == 0
    clock.now = 10
    assert load() == 10 and list(cache.values()) == [10]
