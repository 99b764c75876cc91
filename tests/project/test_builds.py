"""The pure and the compiled build behave alike, and neither can be made to crash the interpreter."""

import importlib
import inspect
import os
import shutil
import subprocess
import sys
import sysconfig
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

import pytest

import fairshare_cache
from fairshare_cache import COMPILED, ReservedCache

PACKAGE = Path(fairshare_cache.__file__).parent

# Prints what leaves each cache, in order. It starts from any pickle that it is given, and saves the caches.
TRAFFIC = """
import pickle, random, sys
from fairshare_cache import COMPILED, ReservedCache, reserved_cache

now = 0
def clock():
    return now

def report(key, value, cause):
    print(key[0], key[-1], cause.value)

def tenths(value):
    return value % 30 / 10

SETTINGS = [
    {},
    {"default_reserve": 0},
    {"default_reserve": 7, "reserves": {1: 15}, "limits": {2: 9}},
    {"getsizeof": tenths, "reserves": {1: "20%"}, "default_limit": 40},
    {"ttl": 150},
]
assert str(COMPILED) == sys.argv[1]
if len(sys.argv) > 3:
    with open(sys.argv[3], "rb") as file:
        now, caches = pickle.load(file)
else:
    caches = [ReservedCache(64, seed=1, timer=clock, on_remove=report, **each) for each in SETTINGS]

rng = random.Random(now)
for cache in caches:
    @reserved_cache(cache=cache, tenant="tenant")
    def load(tenant, number):
        return number

    for step in range(4000):
        now += 1
        tenant = rng.choice([0, 0, 0, 1, 2, rng.randrange(12)])
        number = int(rng.random() ** 3 * 100) if tenant or step % 2000 < 1000 else now
        if step % 50 == 0:
            cache.pop((tenant, number), None)
        elif step % 7 == 0:
            cache[tenant, number] = number
        elif cache.get((tenant, number)) is None:
            cache[tenant, number] = number
    for number in range(30):
        load(number % 3, number % 12)
    print(load.cache_info(), cache.tenant_stats())
    load.cache_clear()

with open(sys.argv[2], "wb") as file:
    pickle.dump((now, caches), file)
"""


def run(program, *arguments, package=PACKAGE):
    environment = os.environ | {"PYTHONPATH": f"{package.parent}{os.pathsep}{os.getenv('PYTHONPATH', '')}"}
    command = [sys.executable, "-P", "-c", program, *map(str, arguments)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_all_the_declared_modules_are_compiled_or_none():
    names = [
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts) for path in PACKAGE.rglob("*.pxd")
    ]
    files = [importlib.import_module(name).__file__ for name in names]
    assert {file.endswith(tuple(EXTENSION_SUFFIXES)) for file in files} == {COMPILED}


@pytest.mark.skipif(not COMPILED, reason="needs both builds; run `make test-compiled`")
def test_one_seed_gives_the_same_evictions_and_pickles_cross_both_ways(tmp_path):
    pure = tmp_path / PACKAGE.name
    shutil.copytree(
        PACKAGE, pure, ignore=shutil.ignore_patterns(*(f"*{each}" for each in EXTENSION_SUFFIXES))
    )

    def traffic(is_compiled, *files):
        paths = [tmp_path / name for name in files]
        output = run(TRAFFIC, is_compiled, *paths, package=PACKAGE if is_compiled else pure)
        assert output.count("evicted\n") > 5000
        return output.splitlines()

    assert traffic(True, "compiled") == traffic(False, "pure")
    stayed = traffic(False, "unused", "pure")
    assert traffic(True, "unused", "pure") == stayed
    assert traffic(False, "unused", "compiled") == stayed


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free-threaded Python")
def test_importing_us_leaves_the_gil_off():
    program = """
import sys, fairshare_cache.django, fairshare_cache.prometheus, fairshare_cache.redis
print(fairshare_cache.COMPILED, sys._is_gil_enabled())
"""
    assert run(program).split() == ["False", "False"]
    assert not sys._is_gil_enabled(), "a test has imported something that needs it, so none ran without it"


def test_a_large_cache_is_freed_on_a_small_stack():
    program = """
import gc, threading, weakref
from fairshare_cache import ReservedCache

class Value:
    pass

def fill_and_free(tenants):
    cache, value = ReservedCache(30_000), Value()
    for number in range(30_000):
        cache[number % tenants, number] = value
    reference = weakref.ref(value)
    del cache, value
    gc.collect()
    print(reference())

threading.stack_size(256 * 1024)
for tenants in 1, 30_000:
    thread = threading.Thread(target=fill_and_free, args=(tenants,))
    thread.start()
    thread.join()
"""
    assert run(program).split() == ["None", "None"]


def test_recursion_takes_none_of_the_c_stack():
    program = """
import sys
from fairshare_cache import ReservedCache, reserved_cache

@reserved_cache(10)
def depth(levels):
    return depth(levels - 1) + 1 if levels else 0

class Depths(ReservedCache):
    def __missing__(self, levels):
        self[levels] = found = self[levels - 1] + 1 if levels else 0
        return found

sys.setrecursionlimit(1_000_000)
print(depth(60_000), Depths(10)[60_000])
"""
    assert run(program).split() == ["60000", "60000"]


def test_a_subclass_with_missing_does_not_hide_another_bases_getitem():
    class Defaulting(ReservedCache):
        def __missing__(self, key):
            return "default"

    class Shouting(ReservedCache):
        def __getitem__(self, key):
            return super().__getitem__(key).upper()

    class Both(Defaulting, Shouting):
        pass

    assert (Defaulting(1)["a"], Both(1)["a"]) == ("default", "DEFAULT")


def test_a_cache_that_was_never_initialised_raises():
    cache = ReservedCache.__new__(ReservedCache)
    for method in cache.__getitem__, cache.get, cache.__contains__, cache.__delitem__, cache.setdefault:
        with pytest.raises((AttributeError, TypeError)):
            method("key")
    with pytest.raises(AttributeError):
        cache["key"] = 1


def test_get_has_its_signature_and_takes_keywords():
    assert list(inspect.signature(ReservedCache(1).get).parameters) == ["key", "default"]
    assert ReservedCache(1).get(key="absent", default=2) == 2
