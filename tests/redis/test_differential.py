"""Holds the Lua to the in-process engine, so that the two cannot drift."""

import random

import pytest

from fairshare_cache import ReservedCache
from fairshare_cache._policy.records import Tenant
from fairshare_cache.redis._encoding import decode

from ..support import Clock, request
from .audit import audit, shards_of


def local_marks(cache):
    """The phases, the marked entries, the isolated, the newcomers, the loud, the targets and the ghosts."""
    rooms, tenants = cache._store.policy.rooms, cache._store.policy.tenants.values()
    return (
        [marking.phase for marking in rooms.proven],
        {entry.key for tenant in tenants for entry in tenant.pages[tenant.unmarked :]},
        {tenant.name for tenant in tenants if rooms.proven[tenant.side].is_isolated(tenant)},
        {entry.key for entry in cache._table.values() if entry.stamp in rooms.doorways},
        {tenant.name for tenant in rooms.loudness.loud},
        pytest.approx([room.target for room in rooms.all]),
        len(rooms.ghost_of),
    )


def remote_marks(cache, server, keys):
    (shard,) = shards_of(cache, server.admin)
    return (
        [shard.rooms[number]["phase"] for number in "24"],
        {keys[entry_id] for entry_id, entry in shard.entries.items() if shard.is_marked(entry)},
        {
            decode(name)
            for name, tenant in shard.tenants.items()
            if tenant["phase"] != shard.marking(tenant)["phase"]
            and (tenant["unmarked"] or tenant["proven"] < shard.reserve(tenant))
        },
        {keys[entry_id] for entry_id, entry in shard.entries.items() if entry["index"] < 0},
        {decode(name) for name, tenant in shard.tenants.items() if tenant["side"] == 3},
        [shard.rooms[number]["target"] for number in "1234"],
        shard.rooms["ghosts"],
    )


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
    assert local._store.policy.rooms.proven[0].phase > 5


class SharedDraws:
    """Gives each script a seed, and the in-process engine the numbers that the script draws from it."""

    def __init__(self, local, remote, seed):
        self._seeds = random.Random(seed)
        remote._server._random = self
        rooms = local._store.policy.rooms
        for part in *rooms.proven, *rooms.ghosts:
            part.random = self.random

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
    except (ValueError, KeyError) as error:
        return type(error)


def own_size(value):
    return value


SETTINGS = {
    "fixed": (20, {"reserves": {"a": 6, "b": 3}, "default_reserve": 0}),
    "limits": (20, {"reserves": {"a": 4}, "limits": {"b": 3}, "default_limit": 9, "default_reserve": 0}),
    "equal shares": (12, {"reserves": {"a": 2}, "default_reserve": 4}),
    "a share of 1 or 0": (5, {"default_reserve": 4}),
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
        elif chance < 0.06 and step > 1000:
            change = {"reserve": rng.choice([None, 0, "10%", "20%"]), "limit": rng.choice([None, "50%"])}
            both(lambda cache, tenant=tenant, change=change: cache.configure_tenant(tenant, **change))
        elif both(lambda cache, key=key: cache[key]) is KeyError:
            store(key)
        if step % 50 == 49:
            assert remote_marks(remote, server, keys) == local_marks(local)
            both(lambda cache: (set(cache), cache.tenant_stats(), cache.stats()))
            audit(*shards_of(remote, server.admin))
    assert local.stats().evictions > 50 and local.stats().hits > 200
    if local._store.policy.automatic:
        assert all(ghosts.evictions for ghosts in local._store.policy.rooms.ghosts), "every room took part"


@pytest.mark.parametrize("options", [{}, {"reserves": {"flood": 20, "a": 10}}])
def test_they_agree_under_one_flood_after_another(make, server, options):
    local, remote = ReservedCache(150, **options), make(150, **options)
    draws, rng, keys = SharedDraws(local, remote, 0), random.Random(0), {}
    floods = [
        lambda step: step,
        lambda step: step // 4,
        lambda _: rng.randrange(300),
        lambda step: step % 220,
    ]
    most_barren = 0
    for step in range(4000):
        quiet = rng.choice("abcde"), int(60 * rng.random() ** 3)
        key = quiet if step % 4 == 0 else ("flood", floods[step // 1000](step))
        keys[remote._keys.address(key).id] = key
        draws.next_operation()
        found = local.get(key)
        assert remote.get(key) == found
        if found is None:
            draws.next_operation()
            local[key] = remote[key] = 1
        if step % 250 == 249:
            assert remote_marks(remote, server, keys) == local_marks(local)
            most_barren = max(most_barren, local._store.tenants["flood"].stores_since_proof)
    assert remote.tenant_stats() == local.tenant_stats() and remote.stats() == local.stats()
    assert most_barren > 128, "the flood was seen to scan"
