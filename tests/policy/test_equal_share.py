"""A numeric `default_reserve` among so many tenants that their equal share keeps changing."""

import random
from collections import Counter

import pytest

from fairshare_cache import COMPILED, ReservedCache

from ..audit import audit
from ..flipping import FLIPS, flipping, take
from ..interrupts import Places


@pytest.mark.skipif(COMPILED, reason="calls and turns of loops can be counted only in Python code")
@pytest.mark.parametrize("flip", FLIPS)
def test_a_store_does_no_more_work_among_more_tenants(flip):
    work = Counter()
    for tenants in 50, 800:
        steps = flipping(flip, ReservedCache, tenants)
        with Places(lambda _, tenants=tenants: work.update([tenants])):
            take(steps, 60)
    assert work[800] < 1.5 * work[50]


@pytest.mark.parametrize("flip", FLIPS)
def test_the_share_is_exact_however_often_it_changes(flip):
    steps = flipping(flip, ReservedCache, 30)
    for _ in range(50):
        cache = next(steps)
        holders = [stats for stats in cache.tenant_stats().values() if stats.entries]
        assert {stats.reserve for stats in holders} == {cache.maxsize // len(holders)}
        audit(cache)


@pytest.mark.parametrize("seed", range(4))
def test_only_a_tenant_above_the_share_loses_an_entry(seed):
    rng, victims, shares = random.Random(seed), [], set()
    cache = ReservedCache(24, default_reserve=3, seed=seed, on_remove=lambda key, *_: victims.append(key))
    for step in range(2000):
        if step % 200 == 0:
            tenants = rng.choice([8, 13, 26, 60])
        key = rng.randrange(tenants), rng.randrange(4)
        if rng.random() < 0.1:
            cache.for_tenant(key[0]).clear()
        elif cache.get(key) is None:
            held = Counter(tenant for tenant, _ in (*cache, key))
            victims.clear()
            cache[key] = 1
            shares.add(share := min(3, 24 // len(held)))
            assert all(held[tenant] > share for tenant, _ in victims)
        if step % 20 == 0:
            audit(cache)
    assert len(shares) >= 3
