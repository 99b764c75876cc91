import math
import weakref
from datetime import datetime, timedelta

import pytest

from fairshare_cache import Cause, ReservedCache, reserved_cache
from fairshare_cache._local.contents import EXPIRY_BATCH

from ..support import Value, fill, held


def raises_key_error(function, *args):
    with pytest.raises(KeyError):
        function(*args)
    return True


@pytest.mark.parametrize("ttl", [10, timedelta(seconds=10), lambda key, value: value])
def test_a_lifetime_runs_from_the_write(clock, ttl):
    cache = ReservedCache(4, ttl=ttl, timer=clock)
    cache["key"] = 10
    clock.now = 9
    assert [cache["key"] for _ in range(4)] == [10] * 4
    clock.now = 10
    with pytest.raises(KeyError):
        cache["key"]
    cache["key"] = 10
    clock.now = 15
    cache["key"] = 10
    clock.now = 24
    assert cache.get("key") == 10


@pytest.mark.parametrize(
    "absent",
    [
        lambda cache: ("a", 1) not in cache,
        lambda cache: cache.get(("a", 1)) is None,
        lambda cache: cache.pop(("a", 1), None) is None,
        lambda cache: cache.setdefault(("a", 1), "new") == "new",
        lambda cache: len(cache) == 0,
        lambda cache: cache.currsize == 0,
        lambda cache: not list(cache.items()),
        lambda cache: (("a", 1), "old") not in cache.items(),
        lambda cache: "old" not in repr(cache),
        lambda cache: not list(cache.for_tenant("a")),
        lambda cache: cache.stats().entries == 0,
        lambda cache: cache.tenant_stats()["a"].expirations == 1,
        lambda cache: cache.expire() == [(("a", 1), "old")],
        lambda cache: raises_key_error(cache.popitem),
        lambda cache: raises_key_error(cache.__delitem__, ("a", 1)),
    ],
)
def test_an_expired_entry_is_absent(clock, absent):
    cache = ReservedCache(4, ttl=1, timer=clock)
    cache["a", 1] = "old"
    assert [cache["a", 1] for _ in range(3)] == ["old"] * 3
    clock.now = 1
    assert absent(cache)


def test_the_timer_may_return_datetimes(clock):
    clock.now = datetime(2030, 1, 1)
    cache = ReservedCache(4, ttl=timedelta(hours=1), timer=clock)
    cache["key"] = 0
    for minutes, present in (59, True), (1, False):
        clock.now += timedelta(minutes=minutes)
        assert ("key" in cache) == present


def test_an_entry_can_have_a_lifetime_of_its_own(clock):
    cache = ReservedCache(4, ttl=10, timer=clock)
    cache.set("short", 0, ttl=1)
    cache.set("usual", 0)
    cache.set("endless", 0, ttl=None)
    cache.for_tenant("a").set("long", 0, ttl=timedelta(minutes=1))
    for clock.now, left in (1, 3), (10, 2), (60, 1), (1e9, 1):
        assert len(cache) == left


@pytest.mark.parametrize("seconds", [0, -5])
def test_a_value_that_is_already_out_of_date_evicts_nothing(clock, seconds):
    cache = ReservedCache(2, ttl=lambda key, value: value, timer=clock)
    cache.update(a=None, b=math.inf)
    cache["c"] = seconds
    assert list(cache) == ["a", "b"]
    cache["a"] = seconds
    assert (list(cache), cache.stats().expirations) == (["b"], 2)


@pytest.mark.parametrize("result", ["soon", math.nan, True])
def test_a_nonsense_lifetime_is_named(result):
    cache = ReservedCache(1, ttl=lambda key, value: value)
    cache["kept"] = None
    with pytest.raises((TypeError, ValueError), match="ttl"):
        cache["bad"] = result
    assert list(cache) == ["kept"]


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
