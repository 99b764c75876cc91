"""How many requests a batch takes, and that the quick ways leave just what the long ones would."""

import random
import threading

import pytest

from fairshare_cache import reserved_cache
from fairshare_cache.redis import _scripts, _server

from .servers import wait_until
from .tools import snapshot


@pytest.fixture
def sent(monkeypatch):
    """Makes a list of the scripts that a cache sends from then on, and of their arguments' lengths."""

    def watch(cache):
        cache.open()
        names, send = {script: name for name, script in _scripts.SCRIPTS.items()}, cache._driver.send
        requests, lengths = [], []

        def sending(request, optional):
            if names[request.script] != "weigh":
                requests.append(names[request.script])
                lengths.append(sum(map(len, request.arguments)))
            return send(request, optional)

        monkeypatch.setattr(cache._driver, "send", sending)
        return requests, lengths

    return watch


@pytest.mark.parametrize(("shards", "keys", "each"), [(1, 256, 1), (1, 600, 3), (3, 300, 3)])
def test_the_mapping_sends_one_for_each_shard_and_each_few_hundred_keys(make, sent, shards, keys, each):
    cache = make(3 * keys, shards=shards, ttl=100)
    cache.set_many({("filler", key): 0 for key in range(4 * keys)})
    requests, _ = sent(cache)
    pairs = {("a", key): key for key in range(keys)}
    assert (cache.set_many(pairs), cache.get_many(pairs), cache.delete_many(pairs)) == ([], pairs, keys)
    assert requests == ["store"] * each + ["lookup"] * each + ["take"] * each


@pytest.mark.parametrize("tags", [(), ["x", "y"]])
def test_a_cold_batch_is_two_or_three_with_tags(make, sent, tags):
    load = reserved_cache(cache=make(300), name="load", batch="keys", tags=tags)(
        lambda keys: dict.fromkeys(keys)
    )
    requests, _ = sent(load.cache)
    assert load(range(200)) == load(range(200)) and load.cache_invalidate(range(200))
    assert requests == ["lookup", *["renew"] * bool(tags), "store", "lookup", "take"]


def test_leases_are_renewed_together(make, sent):
    @reserved_cache(cache=make(lease=0.3), name="load", batch="keys")
    def load(keys):
        wait_until(lambda: "renew" in requests)
        return {}

    requests, lengths = sent(load.cache)
    load(range(100))
    assert lengths[requests.index("renew")] > 100 * 36 and requests.count("release") == 1
    wait_until(lambda: not any(thread.name == "fairshare-cache leases" for thread in threading.enumerate()))


def test_long_values_and_many_tags_are_spread_over_requests(make, sent):
    cache = make(1000)
    requests, lengths = sent(cache)
    long = {key: bytes([key]) * (2**21 if key == 7 else 2**18) for key in range(20)}
    assert cache.set_many(long) == [] and sorted(lengths)[-2] < 1.01 * 2**20
    requests.clear()
    assert cache.get_many(long) == long and len(requests) >= 5
    requests.clear()
    cache.set_many(dict.fromkeys(range(100, 300)), tags=map(str, range(64)))
    assert len(requests) >= 3 and cache.delete_many(range(300)) == 220


@pytest.mark.parametrize(
    "options",
    [{}, {"getsizeof": lambda value: 1 + len(value) % 3, "reserves": {"a": 9}, "default_limit": 150}],
)
def test_the_quick_ways_leave_the_same_bytes(make, server, advance, edit_scripts, monkeypatch, options):
    def play():
        monkeypatch.setattr(_server, "_unseeded", random.Random(0))
        server.admin.flushall()
        server.admin.set("clock", 1_000_000)
        cache, rng = make(200, seed=0, **options), random.Random(0)
        loads = [
            reserved_cache(cache=cache, tenant="org", name=str(index), **more)(
                lambda org, key: bytes(key % 1100)
            )
            for index, more in enumerate([{}, {"ttl": 5}, {"refresh_after": 50}])
        ]
        for step in range(1500):
            org = "flood" if rng.random() < 0.6 else rng.choice("abc")
            key = step if org == "flood" else int(99 * rng.random() ** 3)
            if step % 4:
                rng.choice(loads)(org, key)
            elif cache.get((org, key)) is None:
                cache.set((org, key), b"", tags=["x"] * (step % 40 == 0))
            if step % 200 == 199:
                advance(1)
        server.admin.hdel("fairshare:{test:0}:data", "settings")  # which say how old the object was
        return snapshot(server.admin), server.admin.get("quick")

    edit_scripts("if finished and reply then", "if finished and reply then redis.call('INCR', 'quick')")
    quick, stores = play()
    edit_scripts("if #ARGV == 8 and", "if false and")
    edit_scripts("if #ARGV == 5 and", "if false and")
    assert quick.pop(b"quick") and quick == play()[0] and int(stores) > 400
