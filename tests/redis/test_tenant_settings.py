"""`configure_tenant` beyond the contract, and what deploys keep. Each `make()` stands for another worker."""

import itertools
import random

import pytest

from fairshare_cache import reserved_cache

from ..support import fill, held, together
from .audit import audit, shards_of
from .tools import snapshot


def terms(cache, tenant):
    stats = cache.for_tenant(tenant).stats()
    return stats.reserve, stats.limit


def before_request(cache, number, action):
    """Do something just before a cache's request of that number. The list says whether it came to that."""
    send, numbers, reached = cache._driver.send, itertools.count(), []

    def sending(request, optional):
        if next(numbers) == number:
            reached.append(True)
            action()
        return send(request, optional)

    cache._driver.send = sending
    return reached


def die():
    raise SystemExit


def parts_of(tenant, cache, server):
    return [
        shard.tenants.get(b"s1:" + tenant, {}).get("fixed", 0) for shard in shards_of(cache, server.admin)
    ]


@pytest.mark.parametrize("default_reserve", ["auto", 3])
def test_nobody_does_more_work_among_more_named_tenants(make, server, default_reserve):
    def work():
        stats = server.admin.info("stats")
        return [
            stats[f"total_{each}"] for each in ("commands_processed", "net_input_bytes", "net_output_bytes")
        ]

    def use(caller, other, load, reserve):
        caller.configure_tenant(7, reserve=reserve)
        caller.configure_tenant("new", reserve=reserve, limit=None)
        other[7, reserve] = other.get((7, reserve))
        assert (load(reserve), load.cache_info().maxsize, other.maxsize) == (reserve, 9000, 9000)
        other.configure_tenant(8, limit=20)

    costs = []
    for count in 10, 1000:
        options = {"reserves": dict.fromkeys(range(count), 3), "default_reserve": default_reserve}
        caller, other = (make(9000, name=str(count), shards=2, **options) for _ in range(2))
        load = reserved_cache(cache=other, name="load")(lambda key: key)
        use(caller, other, load, 4)
        before = work()
        for reserve in 5, None, 9:
            use(caller, other, load, reserve)
        costs.append([after - first for first, after in zip(before, work(), strict=True)])
    assert all(large < 1.2 * small for small, large in zip(*costs, strict=True)), costs


@pytest.mark.parametrize("shards", [2, 5])
def test_whatever_fits_the_whole_is_taken_and_fits_each_shard(make, server, shards):
    rng, reserves, cache = (
        random.Random(shards),
        {},
        make(23, shards=shards, default_reserve=0, default_limit=11),
    )
    for _ in range(100):
        tenant, reserve = rng.choice("abcdefghijkl"), rng.choice([None, 1, 1, 1, 3, 6, 11])
        cache[tenant, rng.random()] = 1
        if sum((reserves | {tenant: reserve or 0}).values()) > 23:
            before = snapshot(server.admin)
            with pytest.raises(ValueError, match="does not fit"):
                cache.configure_tenant(tenant, reserve=reserve)
            assert snapshot(server.admin) == before
            continue
        cache.configure_tenant(tenant, reserve=reserve)
        reserves[tenant] = reserve or 0
        if rng.random() < 0.1:
            server.admin.delete(*rng.choice(cache._server.layout.keys))
        assert {each: stats.reserve for each, stats in cache.tenant_stats().items() if stats.reserve} == {
            each: amount for each, amount in reserves.items() if amount
        }
        for shard in shards_of(cache, server.admin):
            assert shard.state["unreserved"] == shard.state["capacity"] - shard.state["reserved"] >= 0
            assert all(each.get("fixed", 0) <= shard.limit(each) for each in shard.tenants.values())


def test_a_limit_must_leave_each_shard_some_room(make):
    with pytest.raises(ValueError, match=r"limit is 3.*4 shards"):
        make(shards=4).configure_tenant("a", limit=3)


RIVALS = {
    "another tenant": lambda cache: cache.configure_tenant("b", reserve=20),
    "a smaller cache": lambda cache: cache.configure(maxsize=15),
}


@pytest.mark.parametrize("rival", RIVALS.values(), ids=RIVALS)
def test_of_two_changes_that_do_not_fit_together_one_is_refused(make, server, rival):
    losers = set()
    for number in itertools.count():
        cache, other = (make(30, name=str(number), shards=3) for _ in range(2))
        cache.open()
        refused = []

        def attempt(name, change, worker, refused=refused):
            try:
                change(worker)
            except ValueError:
                refused.append(name)

        reached = before_request(cache, number, lambda other=other: attempt("rival", rival, other))
        attempt("own", lambda cache: cache.configure_tenant("a", reserve=20), cache)
        if not reached:
            break
        (loser,) = refused
        losers.add(loser)
        assert sorted(parts_of(b"a", cache, server)) == ([0, 0, 0] if loser == "own" else [6, 7, 7])
        assert loser == "own" or (parts_of(b"b", cache, server), other.maxsize) == ([0, 0, 0], 30)
    assert losers == {"own", "rival"}


def test_simultaneous_calls_are_all_kept(make):
    caches = [make(shards=3) for _ in range(4)]
    together(4, lambda n: [caches[n].configure_tenant((n, turn), reserve=turn + 1) for turn in range(5)])
    found = {tenant: stats.reserve for tenant, stats in make(shards=3).tenant_stats().items()}
    assert found == {(n, turn): turn + 1 for n in range(4) for turn in range(5)}


@pytest.mark.parametrize(
    "follower", [lambda cache: cache.maxsize, lambda cache: cache.configure_tenant("b", limit=9)]
)
def test_a_call_that_is_cut_short_is_completed_or_never_happened(make, server, edit_scripts, follower):
    edit_scripts("local BATCH = 128", "local BATCH = 2")
    outcomes = set()
    for number in itertools.count():
        dying, other = (make(60, name=str(number), shards=2) for _ in range(2))
        dying.open()
        fill(other, "a", 24)
        before_request(dying, number, die)
        try:
            dying.configure_tenant("a", reserve=4, limit=6)
            break
        except SystemExit:
            pass
        for shard in shards_of(other, server.admin):
            audit(shard)
        follower(other)
        outcomes.add((*parts_of(b"a", other, server), terms(other, "a")[1]))
        other.open()
        assert held(other, "a") == (terms(other, "a")[1] or 24)
    assert outcomes == {(0, 0, None), (2, 2, 6)} and held(other, "a") == 6


FIRST = {"maxsize": 100, "reserves": {"a": 10, "b": 10}, "limits": {"a": 50}, "default_reserve": 0}


@pytest.mark.parametrize("shards", [1, 3])
@pytest.mark.parametrize(
    ("deploy", "expected"),
    [
        ({}, [(20, 60), (10, None), (5, None)]),
        ({"maxsize": 200}, [(20, 60), (10, None), (10, None)]),
        ({"reserves": {"a": 10, "b": 15}}, [(20, 60), (15, None), (5, None)]),
        ({"reserves": {"a": 11, "b": 10}}, [(11, 60), (10, None), (5, None)]),
        ({"reserves": {"b": 10, "c": 7}}, [(0, 60), (10, None), (7, None)]),
        ({"limits": None, "default_limit": 70}, [(20, 70), (10, 70), (5, 70)]),
    ],
)
def test_a_deploy_replaces_only_the_amounts_that_it_changes(make, caplog, shards, deploy, expected):
    old = make(shards=shards, **FIRST)
    old.configure_tenant("a", reserve=20, limit=60)
    old.configure_tenant("c", reserve="5%")
    for worker in make(shards=shards, **FIRST | deploy), make(shards=shards, **FIRST | deploy), old:
        assert [terms(worker, tenant) for tenant in "abc"] == expected
    assert not caplog.messages


def test_what_configure_set_or_removed_outlives_deploys_of_other_settings(make):
    make(**FIRST).configure(reserves={"a": 10, "c": 30}, default_limit=80)
    for maxsize in 200, 90:
        worker = make(**FIRST | {"maxsize": maxsize})
        assert [terms(worker, tenant) for tenant in "bc"] == [(0, 80), (30, 80)] and worker.maxsize == maxsize


def test_a_deploy_with_no_room_for_what_was_kept_applies_whole_and_warns(make, caplog):
    old = make(**FIRST)
    old.configure_tenant("c", reserve=60)
    old.configure_tenant("a", limit=20)
    new = make(**FIRST | {"maxsize": 70})
    assert [terms(new, tenant) for tenant in "ac"] == [(10, 50), (0, None)] and new.maxsize == 70
    (message,) = caplog.messages
    assert "configure_tenant" in message and "reserves add up to 80" in message
