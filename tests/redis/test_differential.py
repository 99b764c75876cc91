"""Holds the Lua to the in-process engine, so that the two cannot drift."""

import itertools
import random

import pytest

from fairshare_cache import NoRoomError, ReservedCache
from fairshare_cache._policy.records import Tenant
from fairshare_cache.redis._encoding import decode

from ..support import Clock, request
from .audit import audit, shards_of
from .tools import succession


def local_marks(cache):
    policy = cache._store.policy
    marked = {entry.key for tenant in policy.tenants.values() for entry in tenant.entries[tenant.unmarked :]}
    isolated = {name for name, tenant in policy.tenants.items() if policy.is_isolated(tenant)}
    return policy.phase, marked, isolated


def remote_marks(cache, server, keys):
    (shard,) = shards_of(cache, server.admin)
    marked = {keys[entry_id] for entry_id, entry in shard.entries.items() if shard.is_marked(entry)}
    isolated = {
        decode(name)
        for name, tenant in shard.tenants.items()
        if tenant["phase"] != shard.state["phase"]
        and (tenant["unmarked"] or tenant["size"] < shard.reserve(tenant))
    }
    return shard.state["phase"], marked, isolated


@pytest.mark.parametrize("seed", range(4))
def test_marks_and_phases_agree_whatever_the_random_choices(make, server, seed):
    """In the paper's model they depend on the requests alone, so the two get different seeds."""
    rng = random.Random(seed)
    reserves = {"a": rng.randint(1, 4), "b": rng.randint(0, 3), "c": 0}
    local = ReservedCache(9, reserves=reserves, default_reserve=0, seed=seed)
    remote = make(9, reserves=reserves, default_reserve=0, seed=seed + 100)
    keys = {remote._keys.address((tenant, key)).id: (tenant, key) for tenant in "abc" for key in range(9)}
    start = [(tenant, key) for tenant, count in reserves.items() for key in range(count)]
    for key in start + [("c", key) for key in range(9 - len(start))]:
        local[key] = remote[key] = 1
    for step in range(300):
        if step % 40 == 0:
            weights = [rng.random() ** 3 for _ in "abc"]
        key = rng.choices("abc", weights)[0], rng.randrange(9)
        request(local, key), request(remote, key)
        assert remote_marks(remote, server, keys) == local_marks(local)
    assert local._store.policy.phase > 5


class SharedDraws:
    """Gives each script a seed, and the in-process engine the numbers that the script draws from it."""

    def __init__(self, local, remote, seed):
        self._seeds = random.Random(seed)
        remote._server._random = self
        local._store.policy.random = self.random

    def next_operation(self):
        self._bits = self._seeds.getrandbits(31)
        self._draw = self._bits % 2147483646 + 1

    def getrandbits(self, _):
        return self._bits

    def random(self):
        self._draw = self._draw * 48271 % 2147483647
        return self._draw / 2147483647


def outcome(operation, cache):
    try:
        return operation(cache)
    except (NoRoomError, KeyError) as error:
        return type(error)


def own_size(value):
    return value


SETTINGS = {
    "fixed": (20, {"reserves": {"a": 6, "b": 3}, "default_reserve": 0}),
    "limits": (20, {"reserves": {"a": 4}, "limits": {"b": 3}, "default_limit": 9, "default_reserve": 0}),
    "equal shares": (12, {"reserves": {"a": 2}, "default_reserve": 4}),
    "automatic": (24, {}),
    "automatic with limits": (30, {"reserves": {"a": 5}, "limits": {"b": 6}}),
    "sized equal shares": (90, {"getsizeof": own_size, "reserves": {"a": 25}, "default_reserve": 20}),
    "sized automatic": (150, {"getsizeof": own_size, "reserves": {"a": 25}, "limits": {"b": 50}}),
}


@pytest.mark.parametrize("setting", SETTINGS)
def test_with_the_same_draws_they_evict_the_same_entries(make, server, advance, monkeypatch, setting):
    # On the server, tenants that tie in an ordered list go by name.
    monkeypatch.setattr(Tenant, "__lt__", lambda one, other: one.name < other.name)
    maxsize, options = SETTINGS[setting]
    clock, rng = Clock(), random.Random(setting)
    local, remote = ReservedCache(maxsize, timer=clock, **options), make(maxsize, **options)
    draws = SharedDraws(local, remote, setting)
    keys = {}

    def both(operation):
        draws.next_operation()
        expected = outcome(operation, local)
        assert outcome(operation, remote) == expected
        return expected

    def store(key, ttl=None):
        size = rng.choice([1, 2, 3, 5, 8, 13] * 6 + [0, 40, 70])
        both(lambda cache: cache.set(key, size, ttl=ttl))

    for step in range(2000):
        if step % 250 == 0:
            weights = [rng.random() ** 4 for _ in "abcdef"]
            spread = {tenant: rng.choice([2, 5, 12, 60]) for tenant in "abcdef"}
        tenant = rng.choices("abcdef", weights)[0]
        key = tenant, int(spread[tenant] * rng.random() ** 2)
        keys[remote._keys.address(key).id] = key
        chance = rng.random()
        if chance < 0.02:
            both(lambda cache, key=key: cache.pop(key))
        elif chance < 0.04:
            store(key, ttl=rng.uniform(0.1, 2))
        elif chance < 0.05:
            clock.now += 1
            advance(1)
            both(lambda cache: cache.expire())
        elif both(lambda cache, key=key: cache[key]) is KeyError:
            store(key)
        if step % 50 == 49:
            assert remote_marks(remote, server, keys) == local_marks(local)
            both(lambda cache: (set(cache), cache.tenant_stats(), cache.stats()))
            audit(*shards_of(remote, server.admin))
    assert local.stats().evictions > 50 and local.stats().hits > 200
    if local._store.roster.auto is not None:
        assert local._store.roster.auto.window > 24, "grants had time to lapse"


def test_they_agree_as_tenants_fall_silent_and_others_take_their_place(make, server, monkeypatch):
    monkeypatch.setattr(Tenant, "__lt__", lambda one, other: one.name < other.name)
    local, remote = ReservedCache(40), make(40)
    draws = SharedDraws(local, remote, 0)
    queued = []
    for tenant, key in succession(generations=14):
        draws.next_operation()
        found = local.get((tenant, key))
        assert remote.get((tenant, key)) == found
        if found is None:
            draws.next_operation()
            local[tenant, key] = remote[tenant, key] = 1
        queued.append(len(local._store.roster.auto.idle_checks))
    assert remote.tenant_stats() == local.tenant_stats()
    assert shards_of(remote, server.admin)[0].state["idle_checks"] == queued[-1]
    assert max(before - after for before, after in itertools.pairwise(queued)) > 8, (
        "closed accounts were purged"
    )
