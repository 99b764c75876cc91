"""What the server gives a process that keeps copies: its changes, an entry's details, and late hits."""

import math

import pytest
import redis

from fairshare_cache import reserved_cache
from fairshare_cache.redis._changes import NOWHERE, Copy, changes_in
from fairshare_cache.redis._layout import tag_digests
from fairshare_cache.redis._table import copying_options, lookup_options

from ..support import fill
from .servers import Server


def since(cache, position=NOWHERE):
    asking = cache._server.call("catch_up", 0, *(b"%d" % each for each in position))
    return changes_in(cache._driver.run(asking), position)


def copy_of(cache, address, **options):
    (reply,) = cache._driver.run(
        cache._table.look_up([address], copying_options(lookup_options(**options))[0])
    )
    return Copy.from_reply(reply)


KEY = "a", 1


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
            caches[1]._server.late_hits[0].add(caches[1]._keys.address(("a", key)))
    for cache in caches:
        cache["b", 0] = 0  # which takes the late ones along
        assert not cache._server.late_hits[0]
        assert (cache.stats().hits, cache.tenant_stats()["a"].reserve) == (7, 2)
    assert caches[0].tenant_stats() == caches[1].tenant_stats()
