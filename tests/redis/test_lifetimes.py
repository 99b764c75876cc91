import math
from datetime import timedelta

from fairshare_cache import reserved_cache

from ..support import fill, held
from .servers import wait_until


def test_entries_expire_by_the_servers_own_clock(make):
    cache = make(ttl=timedelta(milliseconds=5))
    cache["brief"] = 1
    cache.set("lasting", 1, ttl=3600)
    wait_until(lambda: "brief" not in cache)
    assert list(cache) == ["lasting"]


def test_an_expired_entry_is_absent_for_every_operation(make, advance):
    cache = make(ttl=10)
    looks = [
        len,
        list,
        lambda c: c.currsize,
        lambda c: c.get("k"),
        lambda c: "k" in c,
        lambda c: c.pop("k", None),
    ]
    for look in looks:
        cache["k"] = 1
        advance(9)
        assert [cache["k"] for _ in range(4)] == [1] * 4
        advance(1)
        assert not look(cache)
    assert cache.stats().expirations == len(looks)


def test_expired_room_inside_a_reserve_goes_before_any_live_entry(make, advance):
    cache = make(400, getsizeof=lambda size: size, reserves={"idle": 390})
    for key in range(390):
        cache.set(("idle", key), 1, ttl=5)
    fill(cache, "busy", 10, value=1)
    advance(5)
    cache["busy", "large"] = 390
    assert (held(cache, "busy"), cache.stats().evictions, cache.stats().expirations) == (400, 0, 390)


def test_a_lifetime_function_and_expire(make, advance):
    cache = make(ttl=lambda key, value: value)
    cache.update({"gone": -1, "never": None, **dict.fromkeys(range(40), 5)})
    advance(5)
    assert sorted(cache.expire()) == [(key, 5) for key in range(40)]
    assert list(cache) == ["never"]
    cache["never"] = 0
    assert len(cache) == 0


def test_a_lifetime_runs_from_the_write(make, advance):
    @reserved_cache(cache=make(), ttl=10, name="load")
    def load():
        return 1

    for _ in range(35):
        load()
        advance(1)
    assert load.cache_info()[:2] == (31, 4)


def test_the_bookkeeping_shrinks_with_short_lived_entries(make, server, advance):
    cache = make(100_000, ttl=2)
    data, index = cache._server.layout.keys[0]
    sizes = []
    for second in range(30):
        for key in range(20):
            cache[key % 3, second, key] = 1
        sizes.append((server.admin.hlen(data), server.admin.zcard(index)))
        advance(1)
    assert sizes[-1] == sizes[2]
    advance(2)
    assert len(cache) == 0 and server.admin.hlen(data) + server.admin.zcard(index) < 25


def test_a_function_may_ask_for_no_end_in_a_cache_that_has_a_lifetime(make, advance):
    cache = make(ttl=10)
    for name, ttl in ("endless", math.inf), ("usual", None):
        reserved_cache(cache=cache, ttl=ttl, name=name)(lambda: 1)()
    advance(11)
    assert len(cache) == 1
