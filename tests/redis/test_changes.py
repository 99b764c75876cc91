"""What the server gives a process that keeps copies: its changes, an entry's details, and late hits."""

import math

import pytest
import redis

from fairshare_cache import reserved_cache
from fairshare_cache.redis._changes import NOWHERE, Copy, catch_up
from fairshare_cache.redis._layout import tag_digests
from fairshare_cache.redis._table import lookup_options

from ..support import fill
from .servers import Server


def since(cache, position=NOWHERE):
    return cache._driver.run(catch_up(cache._server, 0, position))


def copy_of(cache, address, **options):
    (reply,) = cache._driver.run(cache._table.look_up([address], lookup_options(copies=True, **options)))
    return Copy.from_reply(reply)


KEY = "a", 1
# Each change, and whether it reaches the same key and tag of another tenant.
CHANGES = {
    "set": (lambda cache: cache.set(KEY, 2), False),
    "set with no lifetime": (lambda cache: cache.set(KEY, 2, ttl=0), False),
    "set_many": (lambda cache: cache.set_many({("a", 0): 2, KEY: 2}), False),
    "touch": (lambda cache: cache.touch(KEY, ttl=5), False),
    "pop": (lambda cache: cache.pop(KEY, None), False),
    "delete_many": (lambda cache: cache.delete_many([("a", 0), KEY]), False),
    "the tenant's tag": (lambda cache: cache.for_tenant("a").invalidate_tag("y"), False),
    "everybody's tag": (lambda cache: cache.invalidate_tag("y"), True),
    "the tenant's clear": (lambda cache: cache.for_tenant("a").clear(), False),
    "clear": (lambda cache: cache.clear(), True),
}


@pytest.mark.parametrize("is_evicted", [False, True])
def test_every_change_reaches_its_copies_and_no_others(make, is_evicted):
    for name, (change, reaches_other) in CHANGES.items():
        cache = make(4, name=name, default_reserve=0, seed=0)
        addresses = [cache._keys.address(key) for key in (KEY, ("b", 1))]
        cache.set_many({KEY: 1, ("b", 1): 1}, tags=["x", "y"])
        copies = [copy_of(cache, address) for address in addresses]
        fill(cache, "c", 40 * is_evicted)
        assert (KEY not in cache) == is_evicted
        change(cache)
        _, changes = since(cache, copies[0].position)
        reached = [
            any(each.reaches(address.id, copy.tags) for each in changes)
            for address, copy in zip(addresses, copies, strict=True)
        ]
        assert reached == [True, reaches_other], name


def test_functions_and_the_other_removals_make_changes_too(make, advance):
    cache, results = make(), iter([1, None, 2])
    load = reserved_cache(cache=cache, name="load", refresh_after=5, store_if=bool)(lambda: next(results))
    cache[KEY], position = 1, since(cache)[0]
    actions = [
        lambda: cache.modify(KEY, abs),
        cache.popitem,
        load,
        lambda: (advance(5), load()),  # the refresh's result is rejected, so the old one goes
        load.cache_invalidate,
        load.cache_clear,
    ]
    position, _ = since(cache, position)
    changes = []
    for action in actions:
        action()
        position, (change,) = since(cache, position)
        changes.append(change)
    entry_id = cache._keys.address(load() and next(iter(cache))).id
    assert [change.reaches(entry_id, ()) for change in changes] == [False, False, True, True, True, True]
    assert not changes[-1].reaches(cache._keys.address(KEY).id, ())


def test_reading_and_evicting_are_no_changes(make):
    cache = make(5)
    fill(cache, "a", 5)
    position, _ = since(cache)
    cache.get(KEY), cache.get("absent"), list(cache), cache.add(KEY, 2), cache.configure(maxsize=2)
    assert since(cache, position) == (position, [])


def test_the_last_1024_changes_are_kept(make):
    cache = make()
    for offset in range(5):
        start, _ = since(cache)
        cache.delete_many(range(1024))
        end, changes = since(cache, start)
        assert [change.position.number for change in changes] == [*range(start.number + 1, end.number + 1)]
        assert changes[-1].position == end and since(cache, changes[500].position)[1] == changes[501:]
        cache.pop(offset, None)
        assert since(cache, start)[1] is None


@pytest.mark.parametrize("loss", ["flush", "damage", "snapshot"])
def test_a_server_that_lost_changes_is_found_out_though_it_has_made_as_many(make, server, loss):
    cache = make(seed=0)
    fill(cache, "a", 3)
    keys = cache._server.layout.keys[0]
    dumps = [server.admin.dump(key) for key in keys]
    fill(cache, "b", 3)
    position, _ = since(cache)
    server.admin.delete(*keys[loss == "damage" :])
    for key, dump in zip(keys, dumps if loss == "snapshot" else (), strict=False):
        server.admin.restore(key, 0, dump)
    for key in range(8):
        assert since(cache, position)[1] is None
        make(seed=0)["b", key] = 0


def test_a_demoted_primary_confirms_nothing(make):
    with Server() as old, Server() as new:
        cache = make(client=old.client())
        position, _ = since(cache)
        old.admin.replicaof("127.0.0.1", new.port)
        with pytest.raises(redis.ReadOnlyError):
            since(cache, position)


@pytest.mark.parametrize("default_reserve", [0, "auto"], ids=["the quick way", "the long way"])
def test_a_read_gives_what_a_copy_needs(make, advance, default_reserve):
    cache = make(1000, getsizeof=lambda size: size, default_reserve=default_reserve)
    reserved_cache(cache=cache, name="load", ttl=60, refresh_after=20, tags=["x"])(lambda: 7)()
    address = cache._keys.address(next(iter(cache)))
    advance(5)
    sealed, *details = copy_of(cache, address, token=b"token", lease=1, refresh_after=20)
    assert cache._table.sealer.unseal(address.id, sealed) == 7
    assert details == [7, 55, 15, (tag_digests(["x"]),), since(cache)[0]]
    assert copy_of(cache, address).seconds_until_due == math.inf and cache.stats().hits == 2


def test_late_hits_count_and_protect_as_others_do(make):
    caches = [make(40, name=name, seed=0) for name in ("prompt", "late")]
    for cache in caches:
        fill(cache, "a", 40)
    for key, times in (39, 1), (0, 1), (38, 5):  # the first is part of the burst that stored it
        for _ in range(times):
            caches[0].get(("a", key))
            caches[1]._server.late_hits[0].append(caches[1]._keys.address(("a", key)))
    for cache in caches:
        cache["b", 0] = 0  # which takes the late ones along
        assert not cache._server.late_hits[0]
        assert (cache.stats().hits, cache.tenant_stats()["a"].reserve) == (7, 2)
    assert caches[0].tenant_stats() == caches[1].tenant_stats()


def test_statistics_first_report_all_of_this_process(make):
    cache = make()
    cache._server.late_hits[0].extend(cache._keys.address(("gone", key)) for key in range(700))
    assert cache.tenant_stats()["gone"].hits == 700
