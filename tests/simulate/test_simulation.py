import random
from functools import cache

import pytest
from cachetools import LRUCache

from fairshare_cache import ReservedCache
from fairshare_cache.simulate import FLOOD_KINDS, Request, flooded
from fairshare_cache.simulate._simulation import simulate
from fairshare_cache.simulate._workload import load


def skewed(count, seed=0):
    draw = random.Random(seed)
    return [Request(draw.choice("aab"), int(draw.expovariate(0.1))) for _ in range(count)]


def replay(cache, requests):
    hits = []
    for tenant, key, _ in requests:
        hits.append(cache.get((tenant, key)) is not None)
        if not hits[-1]:
            cache[tenant, key] = True
    return hits


def results(requests, maxsize, sizes=False, **options):
    return simulate(load(requests, sizes=sizes), maxsize, **options).to_json()


def test_floods_have_their_shapes():
    own = [Request("a", key) for key in range(100)]
    keys = {}
    for kind in FLOOD_KINDS:
        mixed = list(flooded(own, kind, 5, 20, seed=1))
        assert mixed[:20] + mixed[24::5] == own
        keys[kind] = [request.key for request in mixed if request.tenant == "flood"]
    assert len(set(keys["scan"])) == len(keys["scan"]) == 320
    assert keys["twice"][::2] == keys["twice"][1::2] and len(set(keys["twice"])) == 160
    assert keys["burst"] == [key for key in range(80) for _ in range(4)]
    assert keys["loop"] == (list(range(15)) * 22)[:320]
    assert len(set(keys["hog"])) == 10


def test_an_unknown_flood_is_refused_at_once():
    with pytest.raises(ValueError, match="scan, twice, burst, loop, hog"):
        flooded([], "storm", 5, 0)


@pytest.mark.parametrize("flood", [None, *FLOOD_KINDS])
def test_counts_are_those_of_the_real_caches(flood):
    own = skewed(1_503)
    requests = list(flooded(own, flood, 30, 300, seed=3)) if flood else own
    document = results(own, 30, reserves={"b": 10}, flood=flood, seed=3, track_holders=True)
    assert document["requests"] == len(requests)
    for policy, real in ("lru", LRUCache(30)), ("reserved", ReservedCache(30, reserves={"b": 10}, seed=3)):
        hits = replay(real, requests)
        for tenant, counts in document["policies"][policy]["tenants"].items():
            mine = [hit for hit, request in zip(hits, requests, strict=True) if request.tenant == tenant]
            assert counts == {"hits": sum(mine), "misses": len(mine) - sum(mine)}
        if flood:
            assert document["flood"]["hit_ratio"][policy] == sum(hits[304::5]) / 1_203


def test_recovery_compares_with_a_calm_lru():
    own = skewed(1_000)
    flood = results(own, 30, reserves={"a": 18, "b": 10}, flood="scan")["flood"]
    calm = sum(replay(LRUCache(30), own)[200:]) / 800
    ours, lru = flood["hit_ratio"]["reserved"], flood["hit_ratio"]["lru"]
    assert flood["recovery"]["reserved"] == pytest.approx((ours - lru) / (calm - lru))
    assert results(own, 10_000, flood="scan")["flood"]["recovery"]["reserved"] is None


@pytest.mark.parametrize("seed", range(20))
def test_belady_equals_an_exhaustive_search(seed):
    draw = random.Random(seed)
    keys = [draw.randrange(7) for _ in range(200)]
    maxsize = draw.randint(1, 4)

    @cache
    def most_hits(position, held):
        if position == len(keys):
            return 0
        key = keys[position]
        if key in held or len(held) < maxsize:
            return (key in held) + most_hits(position + 1, held | {key})
        return max([most_hits(position + 1, held - {victim} | {key}) for victim in held])

    document = results([Request("a", key) for key in keys], maxsize)
    assert document["policies"]["belady"]["hits"] == most_hits(0, frozenset())


@pytest.mark.parametrize(
    ("reserves", "rooms"), [({}, (11, 10)), ({"b": 4}, (17, 4)), ({"a": 5, "b": 6}, (10, 11))]
)
def test_an_lru_per_tenant_splits_the_whole_cache(reserves, rooms):
    requests = skewed(1_000)
    tenants = results(requests, 21, reserves=reserves)["policies"]["lru_per_tenant"]["tenants"]
    for tenant, room in zip("ab", rooms, strict=True):
        assert tenants[tenant]["hits"] == sum(
            replay(LRUCache(room), [r for r in requests if r.tenant == tenant])
        )


def test_what_cannot_fit_is_a_miss_and_evicts_nothing():
    requests = [Request("a", "empty", 0), Request("a", "small", 6), Request("a", "huge", 11)] * 3
    for counts in results(requests, 10, sizes=True)["policies"].values():
        assert (counts["hits"], counts["misses"]) == (4, 5)


def test_a_store_refused_for_others_reserves_is_a_miss():
    requests = [Request("a", 0), Request("b", 0)] * 3
    tenants = results(requests, 1, reserves={"a": 1})["policies"]["reserved"]["tenants"]
    assert tenants == {"a": {"hits": 2, "misses": 1}, "b": {"hits": 0, "misses": 3}}


def test_a_tenant_named_flood_is_not_mixed_with_the_flood():
    document = results([Request("flood", 0)] * 10, 100, flood="scan")
    assert document["flood"]["tenant"] == "flood-2"
    assert document["policies"]["lru"]["tenants"]["flood"] == {"hits": 9, "misses": 1}


def test_holders_are_tracked():
    requests = [Request("a", key % 5) for key in range(500)]
    simulation = simulate(load(requests, sizes=False), 8, reserves={"a": 5}, flood="scan", track_holders=True)
    assert simulation.outcomes["reserved"].periods[-1].largest_holders == {"a": 5, "flood": 3}
    assert simulation.outcomes["lru"].periods[-1].largest_holders == {"a": 2, "flood": 6}
