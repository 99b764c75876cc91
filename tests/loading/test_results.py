import contextlib
import functools
import inspect
import io
import itertools
import pickle
import tempfile
import weakref
from unittest import mock

import pytest

from fairshare_cache import ReservedCache, TenantError, reserved_cache


@reserved_cache
def fibonacci(number: int) -> int:
    """The docstring."""
    return number if number < 2 else fibonacci(number - 1) + fibonacci(number - 2)


@pytest.mark.parametrize("arguments", [(), (50,), (None,), (0,), (50, True)])
def test_stands_in_for_lru_cache(arguments):
    ours, theirs = reserved_cache(*arguments)(abs), functools.lru_cache(*arguments or [1024])(abs)
    for function in ours, theirs:
        assert [function(n % 7) for n in range(20)] == [n % 7 for n in range(20)]
    assert ours.cache_info()._asdict() == theirs.cache_info()._asdict()
    assert ours.cache_parameters() == theirs.cache_parameters()
    ours.cache_clear(), theirs.cache_clear()
    assert ours.cache_info() == theirs.cache_info()


def test_stays_the_function_that_it_was():
    assert fibonacci(80) == 23416728348467685
    assert (fibonacci.__name__, fibonacci.__doc__) == ("fibonacci", "The docstring.")
    assert str(inspect.signature(fibonacci)) == "(number: int) -> int"
    assert pickle.loads(pickle.dumps(fibonacci)) is fibonacci
    assert not hasattr(fibonacci, "cache_aclear")


def test_one_decorator_gives_each_function_its_own_cache():
    decorator = reserved_cache(2)
    assert decorator(abs).cache is not decorator(abs).cache


def test_clearing_a_tenant(cached):
    function = cached(lambda org: 0, tenant="org")
    function("a"), function("b")
    function.cache["a", "not", "the function's"] = 0
    function.cache_clear(tenant="a")
    assert (len(function.cache), function.cache_info().currsize) == (2, 1)
    for bad in lambda: function.cache_clear(tenant=None), lambda: function.cache_invalidate(None):
        with pytest.raises(TenantError):
            bad()


def test_an_error_is_never_stored(cached):
    outcomes = iter([0, 1])
    function = cached(lambda: 1 / next(outcomes))
    with pytest.raises(ZeroDivisionError):
        function()
    assert (function(), function(), len(function.loads)) == (1, 1, 2)


def test_store_if(cached):
    function = cached(lambda x: x, store_if=bool)
    assert [function(x) for x in (None, None, 1, 1)] == [None, None, 1, 1]
    assert len(function.loads) == 3


def test_a_result_with_no_room_is_returned_and_counted(cached):
    function = cached(lambda size: "x" * size, maxsize=3, getsizeof=len)
    assert (function(4), function.cache.stats().refusals, len(function.cache)) == ("xxxx", 1, 0)


@pytest.mark.parametrize("option", ["getsizeof", "store_if", "ttl"])
def test_a_failing_option_is_not_mistaken_for_no_room(cached, option):
    function = cached(lambda: 0, **{option: lambda *_: int("bad")})
    with pytest.raises(ValueError, match="bad"):
        function()


def test_a_generator_function_is_refused():
    def numbers():
        yield 1

    async def stream():
        yield 1

    class Source:
        __call__ = numbers

    for function in numbers, stream, functools.partial(numbers), Source():
        with pytest.raises(TypeError, match="consumed only once"):
            reserved_cache(function)


def test_a_result_that_can_be_consumed_only_once_is_refused(cached):
    async def coroutine():
        pass

    async def stream():
        yield 1

    manager = contextlib.contextmanager(lambda: (yield))
    for make in coroutine, stream, manager, io.BytesIO, lambda: (x for x in "a"), lambda: map(abs, []):
        function = cached(lambda make: make())
        with pytest.raises(TypeError, match=r"probed returned a .* consumed only once"):
            function(make)
    for reusable in range(3), {}.keys(), mock.MagicMock(), weakref.proxy(manager):
        assert cached(lambda get: get())(lambda value=reusable: value) is reusable


def test_a_refusal_names_the_way_round(cached):
    with pytest.raises(TypeError, match="check_results=False"):
        cached(lambda: itertools.cycle("ab"))()
    hosts = cached(lambda: itertools.cycle("ab"), check_results=False)
    assert [next(hosts()) for _ in range(3)] == ["a", "b", "a"]


def test_looking_at_a_result_runs_none_of_its_code(cached):
    class Dotted(dict):
        __getattr__ = dict.__getitem__

    class Touchy:
        def __getattribute__(self, name):
            raise AssertionError(name)

        __next__, __iter__ = __getattribute__, None

    for kind in Dotted, Touchy:
        function = cached(lambda kind: kind())
        assert function(kind) is function(kind)


def test_an_iterator_from_outside_the_standard_library_is_returned_unstored(cached):
    class Rewinding:
        def __iter__(self):
            raise AssertionError("it was looked at")

        __next__ = __iter__

    for kind in Rewinding, tempfile.SpooledTemporaryFile, tempfile.NamedTemporaryFile:
        function = cached(lambda kind: kind())
        with pytest.warns(UserWarning, match="only once, so it is not cached.*check_results=False"):
            values = function(kind), function(kind)
        assert values[0] is not values[1]
        [value.close() for value in values if kind is not Rewinding]


def test_an_expired_key_is_one_miss_and_then_hits(cached, clock):
    function = cached(lambda: 0, ttl=5, timer=clock)
    function(), function(), function()
    clock.now = 5
    function(), function(), function()
    assert function.cache_info()[:2] == (4, 2)


def test_lifetimes_by_cache_by_function_and_by_value(cached, clock):
    cache = ReservedCache(9, ttl=10, timer=clock)
    functions = [cached(lambda: 30, cache=cache, ttl=ttl) for ttl in (None, 20, lambda key, value: value)]
    for function in functions:
        function()
    for clock.now, left in (9, [1, 1, 1]), (10, [0, 1, 1]), (20, [0, 0, 1]), (30, [0, 0, 0]):
        assert [function.cache_info().currsize for function in functions] == left


def test_a_lifetime_set_directly_binds_a_function_that_has_none(cached, clock):
    function = cached(lambda org, x: "computed", tenant="org", timer=clock)
    for calls in 0, 4:
        assert [function("a", 1) for _ in range(4)] == ["computed"] * 4
        function.cache.set(("a", 1), "set", ttl=1)
        assert [function("a", 1) for _ in range(calls)] == ["set"] * calls
        clock.now += 1
        assert function("a", 1) == "computed"


def test_a_lifetime_starts_when_the_body_ends(cached, clock):
    function = cached(lambda: setattr(clock, "now", clock.now + 100), ttl=10, timer=clock)
    function(), function()
    assert len(function.loads) == 1
