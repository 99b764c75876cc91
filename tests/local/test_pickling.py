import copy
import pickle
import random
import time
from pathlib import Path

import pytest

from fairshare_cache import SHARED, ReservedCache, reserved_cache

from ..support import fill, request

CLONES = [copy.copy, copy.deepcopy, lambda cache: pickle.loads(pickle.dumps(cache))]


class Labelled(ReservedCache):
    def __init__(self, label):
        super().__init__(5, len)
        self.label = label


def traffic(cache, seed, count):
    rng = random.Random(seed)
    return [request(cache, (rng.choice("abcd"), int(40 * rng.random() ** 2))) for _ in range(count)]


@pytest.mark.parametrize("clone", CLONES)
@pytest.mark.parametrize("options", [{}, {"default_reserve": 0}, {"default_reserve": 9, "limits": {"b": 4}}])
def test_a_clone_goes_on_as_the_original_does_and_apart_from_it(clone, options):
    cache = ReservedCache(30, reserves={"a": "20%"}, seed=1, **options)
    traffic(cache, 0, 700)
    twin = clone(cache)
    assert list(twin.items()) == list(cache.items())
    assert traffic(twin, 1, 700) == traffic(cache, 1, 700)
    assert twin.tenant_stats() == cache.tenant_stats()
    twin.clear()
    assert len(cache) > 20


@pytest.mark.parametrize("clone", CLONES)
def test_exact_rounding_can_be_cloned(clone):
    cache = ReservedCache(6, reserves={"a": 3}, rounding="exact")
    fill(cache, "b", 6)
    twin = clone(cache)
    assert twin == cache
    fill(twin, "a", 3)
    fill(twin, "b", 30)
    assert len(twin.for_tenant("a")) == 3


@pytest.mark.parametrize("clone", CLONES)
def test_a_subclass_and_its_attributes_survive(clone):
    cache = Labelled("mine")
    cache["plain"] = "abc"
    twin = clone(cache)
    twin["other"] = "de"
    assert (type(twin), twin.label, twin.tenant_stats()[SHARED].size) == (Labelled, "mine", 5)


def test_a_value_may_refer_to_its_cache():
    cache = ReservedCache(2)
    cache["self"] = [cache]
    twin = pickle.loads(pickle.dumps(cache))
    assert twin["self"][0] is twin


def test_lifetimes_go_on_by_the_wall_clock_after_a_reboot():
    cache = ReservedCache(4)
    cache.set("short", 0, ttl=1000)
    cache.set("long", 0, ttl=5000)
    state = cache.__getstate__()
    state["saved_at"]["wall"] -= 3000
    state["saved_at"]["monotonic"] += 1e6
    state["entries"] = [(*entry[:4], entry[4] + 1e6, *entry[5:]) for entry in state["entries"]]
    twin = ReservedCache.__new__(ReservedCache)
    twin.__setstate__(state)
    assert list(twin) == ["long"]
    assert twin._table["long"].deadline[0] - time.monotonic() == pytest.approx(2000, abs=100)


def test_an_unknown_format_is_refused():
    state = ReservedCache(2).__getstate__() | {"version": 99}
    with pytest.raises(ValueError, match="format 99"):
        ReservedCache.__new__(ReservedCache).__setstate__(state)


def test_format_1_opens_whole():
    """The sample is frozen: a release that cannot read it needs a migration, not a new sample."""
    cache = pickle.loads(Path(__file__).with_name("cache-format-1.pickle").read_bytes())
    assert (cache.maxsize, len(cache), cache["plain"], cache["acme", 2]) == (40, 10, "p", "22")
    assert cache.tenant_stats()["acme"].reserve == 10
    assert cache.tenant_stats()[7].reserve > 0
    assert cache.for_tenant(7).stats().hits == 12

    @reserved_cache(cache=cache, tenant="org", name="sample.total")
    def total(org, numbers):
        return "recomputed"

    assert (total("acme", [1, 2]), total("acme", [3])) == ("3", "recomputed")


def double(number):
    return [2 * number]


def test_a_function_finds_its_entries_in_an_unpickled_cache_and_a_lambda_never_does():
    first = reserved_cache(double)
    first(2)
    reserved_cache(cache=first.cache)(lambda number: "one")(2)
    cache = pickle.loads(pickle.dumps(first.cache))
    second = reserved_cache(cache=cache)(double)
    assert (second(2), second.cache_info()) == ([4], (1, 0, 1024, 1))
    assert reserved_cache(cache=cache)(lambda number: "two")(2) == "two"


def test_format_1_keeps_every_counter_and_goes_on_working():
    cache = pickle.loads(Path(__file__).with_name("cache-format-1.pickle").read_bytes())
    found = {
        name: (each.hits, each.misses, each.entries, each.size) for name, each in cache.tenant_stats().items()
    }
    assert found == {
        "acme": (0, 1, 5, 9),
        "b": (0, 0, 0, 0),
        SHARED: (0, 0, 1, 1),
        7: (12, 0, 4, 4),
    }  # as the release reads them
    for key in range(500):
        cache.setdefault(("other", key % 60), "x")
    assert (cache.currsize, cache["acme", 2]) == (40, "22")


def test_format_2_opens_whole():
    """The sample is frozen too. Its scan has left newcomers and ghosts."""
    cache = pickle.loads(Path(__file__).with_name("cache-format-2.pickle").read_bytes())
    stats = cache.tenant_stats()
    assert (cache.maxsize, len(cache), stats["acme"].reserve, stats[7].reserve) == (40, 40, 10, 8)
    assert (stats[7].hits, stats["scan"].misses, stats["scan"].reserve, stats["scan"].limit) == (
        16,
        200,
        0,
        35,
    )

    @reserved_cache(cache=cache, tenant="org", name="sample.total")
    def total(org, numbers):
        return "recomputed"

    assert (total("acme", [1, 2]), cache.invalidate_tag("user:42"), ("acme", "tagged") in cache) == (
        3,
        1,
        False,
    )


@pytest.mark.parametrize("clone", CLONES)
def test_tags_and_views_survive(clone):
    cache = ReservedCache(9)
    cache.set(("a", 1), 0, tags=["one", "two"]), cache.set(("b", 1), 0, tags=["one"])
    twin = clone(cache)
    assert (twin.for_tenant("a").invalidate_tag("one"), list(twin), len(cache)) == (1, [("b", 1)], 2)
    assert clone(cache.for_tenant("b"))[1] == 0
