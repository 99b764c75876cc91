"""What the in-process mapping does beyond the contract."""

import gc
import os
import pickle
import random
import subprocess
import sys
import threading
import weakref

import cachetools
import pytest

from fairshare_cache import SHARED, Cause, ReservedCache, reserved_cache
from fairshare_cache._core.stats import IDLE_TENANTS_KEPT
from fairshare_cache.simulate import read_trace

from ..support import PATIENCE, Value, fill, in_thread, request


def test_is_a_generic_cachetools_cache():
    cache = ReservedCache[str, int](3)
    cache["a"] = 1
    assert isinstance(cache, cachetools.Cache)
    assert cache == {"a": 1}
    assert cache.getsizeof("anything") == 1
    assert repr(cache) == "ReservedCache({'a': 1}, maxsize=3, currsize=1)"


def test_under_cachetools_decorators():
    class Service:
        cache = ReservedCache(4, len)

        @cachetools.cachedmethod(lambda self: self.cache)
        def load(self, org, size):
            return "x" * size

    @cachetools.cached(ReservedCache(4), lock=threading.Lock(), info=True)
    def load(org):
        return org

    service = Service()
    assert (service.load("a", 2), service.load("a", 9)) == ("xx", "x" * 9)
    assert (service.cache.tenant_stats()["a"].entries, service.cache.stats().refusals) == (1, 1)
    assert [load("a"), load("a"), load(None)] == ["a", "a", None]
    assert load.cache_info() == (1, 2, 4, 2)


@pytest.mark.parametrize(
    ("value", "size"),
    [(b"abc", 3), ("abc", 3), ("é€", 5), ("\ud800", 3), (["a" * 90], len(pickle.dumps(["a" * 90], 5)))],
)
def test_sizes_in_bytes(value, size):
    saved = pickle.dumps(ReservedCache(1000, "bytes"))
    assert b"_core.shares" not in saved  # so that the function can move
    cache, load = pickle.loads(saved), reserved_cache(getsizeof="bytes")(lambda: value)
    cache["key"] = load()
    assert cache.currsize == load.cache.currsize == cache.getsizeof(value) == size


def test_a_value_that_cannot_be_pickled_has_no_size_in_bytes():
    class Refuses:
        def __reduce__(self):
            raise ValueError("not today")

    cache = ReservedCache(100, "bytes")
    cache["key"] = "old"
    for value, cause in ([threading.Lock()], "list cannot be pickled: .*lock"), (Refuses(), "not today"):
        with pytest.raises(TypeError, match=f"{cause}.*Give getsizeof a function"):
            cache["key"] = value
        with pytest.raises(TypeError, match=cause):
            reserved_cache(cache=cache, ignore="value")(lambda value: value)(value)
    assert cache == {"key": "old"}


def test_a_subclass_can_define_missing_and_getsizeof():
    class Loading(ReservedCache):
        def __missing__(self, key):
            self[key] = value = str(key[1])
            return value

        def getsizeof(self, value):
            return len(value)

    cache = Loading(10)
    assert (cache["a", 123], cache.for_tenant("a")[45], cache.currsize) == ("123", "45", 5)
    assert (cache.get(("a", 6)), cache.pop(("a", 6), None), cache.setdefault(("a", 6), "x")) == (
        None,
        None,
        "x",
    )


def test_a_subclass_s_item_methods_serve_the_other_methods_and_views():
    class Encoding(ReservedCache):
        def __setitem__(self, key, value):
            super().__setitem__(key, value.encode())

        def __getitem__(self, key):
            return super().__getitem__(key).decode()

    cache = Encoding(4)
    view = cache.for_tenant("a")
    assert (view.setdefault(1, "one"), cache.get(("a", 1)), view[1], view.pop(1)) == ("one",) * 4
    assert (view.get(1), cache.pop(("a", 1), None), cache.stats().misses) == (None, None, 2)


@pytest.mark.parametrize("seed", range(10))
def test_configure_keeps_small_entries_that_a_large_victim_makes_room_for(seed):
    cache = ReservedCache(100, len, seed=seed)
    fill(cache, "small", 20, "x")
    cache["large", 0] = "x" * 80
    cache.configure(maxsize=50)
    assert (len(cache), cache.stats().evictions) == (20, 1)


def test_a_cache_that_holds_itself_has_a_repr():
    cache = ReservedCache(1)
    cache[0] = cache
    assert repr(cache) == "ReservedCache({0: ...}, maxsize=1, currsize=1)"


def test_a_subclass_sees_evictions_in_popitem():
    seen = []

    class Watching(ReservedCache):
        def popitem(self):
            seen.append(super().popitem())
            return seen[-1]

    cache = Watching(3, reserves={"a": 2})
    fill(cache, "a", 2)
    fill(cache, "b", 3)
    assert seen == [(("b", 0), 0), (("b", 1), 0)]
    assert len(cache) == 3


def test_looking_marks_nothing():
    def survivors(look):
        cache = ReservedCache(20, seed=1)
        for key in range(100):
            cache[key] = key
            look(cache)
        return list(cache)

    def look(cache):
        return 5 in cache, list(cache.items()), list(cache.values()), repr(cache), cache == {}, cache.stats()

    assert survivors(look) == survivors(len)


def test_an_entry_in_use_outlives_the_rest():
    cache = ReservedCache(10, default_reserve=0, seed=0)
    misses = 0
    for key in range(900):
        cache["a", key] = 1
        misses += not request(cache, ("a", "hot"))
    assert misses < 25  # one chance in ten in each of 100 phases; random eviction gives about 90


def test_the_recorded_size_is_the_one_given_back():
    cache = ReservedCache(4, len)
    cache["grows"] = value = [1, 2]
    value += range(50)
    cache["other"] = [1, 2, 3]
    assert (list(cache), cache.currsize) == (["other"], 3)


def test_fractional_sizes_do_not_drift():
    cache = ReservedCache(1.0, lambda value: value)
    for key in range(500):
        cache[key] = 0.1
    assert (len(cache), cache.currsize) == (10, 1)


@pytest.mark.parametrize("option", ["getsizeof", "tenant_of", "ttl"])
def test_a_function_that_raises_is_named_and_changes_nothing(option):
    def function(argument, *_):
        if argument == "bad":
            raise ZeroDivisionError
        return 1000 if option == "ttl" else 1

    cache = ReservedCache(2, **{option: function})
    cache.update(a=1, b=2)
    with pytest.raises(ZeroDivisionError) as caught:
        cache["bad"] = "bad"
    assert option in caught.value.__notes__[0]
    assert cache == {"a": 1, "b": 2}


def test_on_remove_hears_every_cause_outside_the_lock(clock):
    heard = []

    def on_remove(key, value, cause):
        heard.append((key, value, cause, in_thread(len, cache).result(PATIENCE)))

    cache = ReservedCache(1, on_remove=on_remove, timer=clock)
    cache["a"] = 1
    cache["a"] = 2
    cache.set("b", 3, ttl=1)
    clock.now = 1
    cache["c"] = 4
    cache.clear()
    assert heard == [
        ("a", 1, Cause.REPLACED, 1),
        ("a", 2, Cause.EVICTED, 1),
        ("b", 3, Cause.EXPIRED, 1),
        ("c", 4, Cause.DELETED, 0),
    ]


def test_on_remove_may_use_the_cache_and_its_errors_are_logged(caplog):
    def on_remove(key, value, cause):
        cache.pop("dependent", None)
        raise RuntimeError("from the callback")

    cache = ReservedCache(4, on_remove=on_remove)
    cache.update(source=1, dependent=2)
    del cache["source"]
    assert len(cache) == 0
    assert caplog.text.count("RuntimeError: from the callback") == 2


def test_removed_values_are_freed_at_once_and_outside_the_lock():
    cache = ReservedCache(1, ttl=1000)
    lengths = []
    for key in "a", "a", "b":
        cache[key] = value = Value()
        weakref.finalize(value, lambda: lengths.append(in_thread(len, cache).result(PATIENCE)))
        del value
    cache.clear()
    assert lengths == [1, 1, 0]


def test_a_seed_repeats_in_any_process_and_spares_the_global_generator():
    code = (
        "from fairshare_cache import ReservedCache\n"
        "cache = ReservedCache(12, reserves={'t1': 3}, seed=7, rounding=%r)\n"
        "for n in range(300): cache.setdefault((f't{n %% 5}', str(n * n %% 23)))\n"
        "print(list(cache))"
    )
    for rounding in "fast", "exact":
        command = [sys.executable, "-c", code % rounding]
        assert (
            len({subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": n}) for n in "12"}) == 1
        )
    state = random.getstate()
    fill(ReservedCache(3), "a", 20)
    assert random.getstate() == state


@pytest.mark.parametrize("options", [{}, {"default_reserve": 3}, {"default_limit": 1}])
def test_bookkeeping_is_bounded_with_one_tenant_per_key(options):
    cache = ReservedCache(20, tenant_of=lambda key: key // 2, reserves={-1: 1}, **options)
    for key in range(10_000):
        for _ in range(3):
            request(cache, key)
        if options.get("default_limit") and key % 2:
            del cache[key]
    assert -1 in cache.tenant_stats()
    assert len(cache.tenant_stats()) <= IDLE_TENANTS_KEPT + 21
    assert len(cache._store.policy.rooms.proven[0].clocks) <= 3 * IDLE_TENANTS_KEPT
    assert (cache.stats().hits, cache.stats().misses) == (20_000, 10_000)


def test_a_view_pops_only_what_it_can_spell():
    cache = ReservedCache(5)
    cache.update({("a", 1, 2): "long", ("a", 1): "short", "plain": 0})
    view = cache.for_tenant("a")
    assert view.popitem() == (1, "short")
    with pytest.raises(KeyError):
        view.popitem()
    assert (view.setdefault(2, "new"), cache.for_tenant(SHARED).popitem()) == ("new", ("plain", 0))


def test_exact_rounding_evicts_only_what_its_state_lacks():
    cache = ReservedCache(16, reserves={"a": 5, "b": 3}, rounding="exact", seed=3)
    rng = random.Random(0)
    for _ in range(300):
        key = rng.choice("abc"), rng.randrange(9)
        before = set(cache)
        request(cache, key)
        assert not any((lost[0], lost) in cache._store.policy.model.cache for lost in before - set(cache))
    assert cache.stats().evictions > 50
    with pytest.raises(ValueError, match="fixed"):
        cache.configure(maxsize=8)


def test_recording_sees_every_hit(tmp_path):
    cache = ReservedCache(4)
    for _ in range(5):
        request(cache, (7, "warm"))
    with cache.recording(tmp_path / "trace"):
        for key in ["warm"] * 3 + ["cold"] * 4:
            request(cache, (7, key))
        with pytest.raises(RuntimeError, match="already"), cache.recording(tmp_path / "trace"):
            pass
    request(cache, (7, "warm"))
    assert [each.tenant for each in read_trace(tmp_path / "trace")] == [7] * 7


@pytest.mark.unaudited
def test_dropped_caches_leave_no_thread_or_memory():
    threads = threading.active_count()
    references = []
    for _ in range(1000):
        cache = ReservedCache(2, ttl=60)
        cache["a", 1] = value = Value()
        references += weakref.ref(value), weakref.ref(cache._store)
    del cache, value
    gc.collect()
    assert not any(reference() for reference in references)
    assert threading.active_count() <= threads


@pytest.mark.parametrize(
    "name", ["_lifetime", "_rewrite", "_owner_of", "_forget", "_count_miss", "_clear_tenant", "_stats_of"]
)
def test_a_subclass_may_have_private_names_of_its_own(name):
    class Own(ReservedCache):
        def __getitem__(self, key):
            return super().__getitem__(key)

    setattr(cache := Own(4), name, "its own")
    view = cache.for_tenant("a")
    view.set(1, "one")
    assert (view.get(2), view.pop(2, None), view.touch(1), view.stats().entries) == (None, None, True, 1)
    view.clear()
    assert not cache and cache.for_tenant(SHARED).get("key") is None
