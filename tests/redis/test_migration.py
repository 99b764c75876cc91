"""Upgrading a cache that the real code of an earlier release has filled, while its workers still run."""

import dataclasses
import random

import pytest
import redis

from fairshare_cache import reserved_cache
from fairshare_cache.redis import LayoutError, RedisReservedCache, _scripts
from fairshare_cache.redis._encoding import decode

from ..support import PATIENCE, fill, in_thread, request
from .audit import audit, shards_of
from .released import release_with
from .test_transactions import NEEDED, user  # noqa: F401
from .tools import SECRET, Gate, snapshot

SETTINGS = {"shards": 2, "reserves": {"a": "20%"}, "limits": {"b": 30}}


def release(layout):
    return release_with(layout) or pytest.skip("the repository's history is missing")


@pytest.fixture
def make_old(server):
    caches = []

    def make_old(layout, maxsize=100, name="test", **options):
        kind = release(layout).redis.RedisReservedCache
        caches.append(kind(server.client(), name, maxsize, secret=SECRET, timeout=30, **options))
        return caches[-1]

    yield make_old
    for cache in caches:
        cache.close()


def traffic(seed, count):
    rng = random.Random(seed)
    return [(rng.choice("abcdeee"), int(90 * rng.random() ** 3)) for _ in range(count)]


def contents(cache):
    def counters(stats):  # automatic reserves were chosen in another way under layout 1
        return dataclasses.astuple(stats)[:8], stats.limit

    by_tenant = {tenant: counters(stats) for tenant, stats in cache.tenant_stats().items()}
    return dict(cache.items()), by_tenant, counters(cache.stats()), cache.tenant_stats()["a"].reserve


def take_one_step(worker):
    """Return whether there was a step for a worker to take before it is killed."""
    steps = worker._server.open()
    step = next(steps)
    try:
        while step.script not in (_scripts.SCRIPTS["migrate_from_1"], _scripts.SCRIPTS["migrate_from_2"]):
            step = steps.send(worker._driver.send(step, False))
    except StopIteration:
        return False
    return worker._driver.send(step, False)


@pytest.mark.parametrize("layout", [1, 2])
def test_everything_is_kept_though_a_worker_is_killed_after_each_step(
    make, make_old, server, edit_scripts, caplog, layout
):
    old = make_old(layout, 80, **SETTINGS)
    old.configure(maxsize=100, limits={"b": 30, "c": "40%"})
    for key in traffic(0, 500):
        request(old, key)
    old.set(("a", "long"), bytes(5000), ttl=3600)
    before = contents(old)
    edit_scripts("local BATCH = 128", "local BATCH = 4")
    steps = 0
    while take_one_step(make(80, **SETTINGS)):
        steps += 1
        with pytest.raises(release(layout).redis.LayoutError):
            old.clear()  # it finds the first shard taken
    cache = make(80, **SETTINGS)
    assert steps > 15 and contents(cache) == before and not caplog.messages
    assert 3500 < cache._driver.run(cache._table.seconds_left(("a", "long"))) <= 3600
    for shard in shards_of(cache, server.admin):
        audit(shard)
    deployed = dict(decode(cache._server.settings.deployed))
    assert (deployed["maxsize"], deployed["limits"]) == (80, {("b", 30)})


@pytest.mark.parametrize("layout", [1, 2])
def test_an_upgrade_that_changes_maxsize_keeps_what_configure_set(make, make_old, caplog, layout):
    make_old(layout, 80, **SETTINGS).configure(reserves={"c": 30})
    cache = make(200, **SETTINGS)
    assert (cache.maxsize, cache.tenant_stats()["c"].reserve, caplog.messages) == (200, 30, [])


def test_an_upgrade_that_cannot_tell_what_it_changes_applies_whole_and_warns(make, make_old, caplog):
    make_old(2, 80).configure(maxsize=90, reserves={"c": 30})
    cache = make(200)
    assert (cache.maxsize, cache.for_tenant("c").stats().reserve) == (
        200,
        0,
    ) and "earlier release" in caplog.text


def test_the_policy_goes_on_as_if_nothing_had_happened(make, make_old, server):
    """Marks, newcomers and ghosts are all kept, so with the same draws it evicts what the old one does."""
    stays, moves = (make_old(2, 60, name, seed=0) for name in ("stays", "test"))
    for key in traffic(1, 700):
        request(stays, key), request(moves, key)
    cache = make(60)
    cache.open()
    for key in traffic(2, 500):
        for each in stays, cache:
            each._server._random = random.Random(repr(key))
            request(each, key)
    assert set(cache) == set(stays) and cache.stats().hits == stays.stats().hits
    make(60, name="stays").open()  # so that it can be audited


def test_tags_and_ages_are_kept(make, make_old):
    options = {"name": "load", "refresh_after": 1000, "tags": ["x", "y"]}
    release(2).reserved_cache(cache=make_old(2), **options)(lambda: "old")()
    load = reserved_cache(cache=make(), **options)(lambda: "new")
    assert (load(), load.cache_info().currsize, load.cache.invalidate_tag("y"), load()) == (
        "old",
        1,
        1,
        "new",
    )


def test_workers_of_layout_2_run_uncached_from_the_first_step(make, make_old, server, caplog):
    old, gate = make_old(2), Gate()
    fill(old, "a", 5)

    @release(2).reserved_cache(cache=old, name="load", tags=["x"])
    def load(key):
        return gate.hold() if key == "slow" else key

    slow = in_thread(load, "slow")
    gate.wait()
    while take_one_step(make()):
        before = snapshot(server.admin)
        assert load(1) == 1 and "until this worker is upgraded" in caplog.text
        for action in lambda: old["a", 0], lambda: old.set("b", 1), lambda: load.cache_invalidate(1):
            with pytest.raises(release(2).redis.LaterLayoutError):
                action()
        assert snapshot(server.admin) == before
    gate.opened.set()
    slow.result(PATIENCE)
    assert len(make()) == 5 and reserved_cache(cache=make(), name="load")(lambda key: key)("slow") == "slow"


def test_a_tool_waits_for_the_migration_to_end(make, make_old, server):
    fill(make_old(2), "a", 5)
    observer = RedisReservedCache.observe(server.client(), "test")
    for _ in range(3):
        with pytest.raises(LayoutError, match="still in layout version 2"):
            observer.stats()
        assert take_one_step(make())
    make().open()
    assert observer.stats().entries == 5
    observer.close()


def test_a_worker_that_lacks_a_command_migrates_nothing(make, make_old, server, user):  # noqa: F811
    fill(make_old(2), "a", 5)
    before = snapshot(server.admin)
    with pytest.raises(redis.ResponseError, match="'hdel', 'zrem'"):
        make(client=user(set(NEEDED) - {"hdel", "zrem"})).open()
    assert snapshot(server.admin) == before and len(make(client=user(NEEDED))) == 5


@pytest.mark.parametrize("lost", ["index", "rooms", "t:s1:a"])
def test_a_damaged_shard_starts_empty_with_its_settings(make, make_old, server, caplog, lost):
    old = make_old(2)
    old.configure(reserves={"a": 7})
    fill(old, "a", 5)
    data, index = old._server.layout.keys[0]
    server.admin.delete(index) if lost == "index" else server.admin.hdel(data, lost)
    assert (len(make()), make().tenant_stats()["a"].reserve) == (0, 7) and "damaged" in caplog.text
