"""What programs that come from `lru_cache` and cachetools run into."""

import asyncio
import dataclasses
import functools
import inspect
import sys
import time
import traceback
import warnings
from datetime import timedelta

import pytest
from freezegun import freeze_time

from fairshare_cache import ReservedCache, reserved_cache

from ..loads import running

ANNOTATED_WITH_LATER_NAMES = """
class Node:
    @reserved_cache
    def parent(self, other: Later = None) -> Node:
        return self

    @reserved_cache(key=pick)
    async def child(self, other: OnlyForCheckers) -> Node: ...

    @classmethod
    @reserved_cache
    def root(cls) -> Node: ...

@reserved_cache(tenant="org")
def find(org: Later) -> Node: ...

class Later: ...
"""


@pytest.mark.skipif(sys.version_info < (3, 14), reason="annotations are evaluated at once before Python 3.14")
def test_annotations_may_name_what_does_not_exist_yet():
    names = {"reserved_cache": reserved_cache, "__name__": __name__}
    exec("def pick(other: Unknown): return other" + ANNOTATED_WITH_LATER_NAMES, names)
    node_class, later = names["Node"], names["Later"]
    node = node_class()
    assert node.parent() is node and names["find"]("a") is node_class.root()
    for method in node_class.parent, node.parent, vars(node_class)["parent"]:
        assert inspect.get_annotations(method) == {"other": later, "return": node_class}
    assert inspect.signature(node_class.root).return_annotation is node_class
    assert names["find"].__annotations__ == {"org": later, "return": node_class}
    with pytest.raises(NameError, match="OnlyForCheckers"):
        inspect.get_annotations(node_class.child)


def test_a_lifetime_in_the_place_of_typed_is_pointed_out():
    with pytest.warns(UserWarning, match="ttl=600") as warned:
        reserved_cache(128, 600)
    assert warned[0].filename == __file__
    for lifetime in 0.5, timedelta(minutes=1):
        with pytest.raises(TypeError, match="write ttl="):
            reserved_cache(128, lifetime)
    with warnings.catch_warnings(action="error"):
        reserved_cache(128, 1), reserved_cache(128, True)


def test_a_default_that_changes_is_pointed_out_once():
    def function(x, log=[], unchanged=[]):  # noqa: B006
        log.append(x)

    plain = reserved_cache(function)
    with pytest.warns(UserWarning, match=r'ignore=\["log"\]') as warned:
        [plain(1) for _ in range(100)]
    assert ([each.filename for each in warned], plain.cache_info().currsize) == ([__file__], 100)
    mended = reserved_cache(ignore=["log"])(function)
    with warnings.catch_warnings(action="error"):
        [mended(1) for _ in range(100)]
    assert mended.cache_info().hits == 99


def test_lists_that_repeat_each_other_without_bound_are_refused():
    def doubled(times):
        return functools.reduce(lambda inner, _: [inner, inner], range(times), [])

    function = reserved_cache(lambda tree: object())
    for times in 22, 100:
        with pytest.raises(TypeError, match=r"the argument 'tree'.* 1,000,000 items"):
            function(doubled(times))
    assert function(doubled(2)) is function([[[], []], [[], []]])
    assert function([0] * 1_000_001), "only repetition is limited"


def test_a_part_that_a_key_repeats_is_looked_into_once():
    reads = []

    @dataclasses.dataclass(frozen=True)
    class Leaf:
        value: int

        def __hash__(self):
            return 0

        def __getattribute__(self, name):
            reads.append(name)
            return object.__getattribute__(self, name)

    reserved_cache(lambda tree: 0)(functools.reduce(lambda inner, _: (inner, inner), range(10), Leaf(1)))
    assert 0 < reads.count("value") < 10


def test_frozen_time():
    with freeze_time() as frozen:
        shared = reserved_cache(cache=ReservedCache(9, ttl=60))(lambda: object())
        real = reserved_cache(ttl=60)(lambda: object())
        following = reserved_cache(ttl=60, timer=lambda: time.monotonic())(lambda: object())
        functions = shared, real, following
        before = [function() for function in functions]
        frozen.tick(61)
        assert [function() is old for function, old in zip(functions, before, strict=True)] == [
            True,
            True,
            False,
        ]


def test_keywords_in_another_order_and_equal_numbers_are_the_same_call():
    function = reserved_cache(lambda *args, **kwargs: (args, list(kwargs)))
    assert function(a=1, b=2) is function(b=2, a=1) and function(1) is function(True)
    ordered = reserved_cache(key=lambda **kwargs: tuple(kwargs.items()))(lambda **kwargs: list(kwargs))
    assert (ordered(a=1, b=2), ordered(b=2, a=1)) == (["a", "b"], ["b", "a"])


def test_one_frame_stands_between_a_caller_and_any_kind_of_method():
    def caller_of_body():
        return traceback.extract_stack()[-4].name  # past the body and the wrapper

    class Kinds:
        @reserved_cache
        def plain(self):
            return caller_of_body()

        @classmethod
        @reserved_cache
        def of_class(cls):
            return caller_of_body()

        @staticmethod
        @reserved_cache
        def static(argument):
            return caller_of_body()

    assert {Kinds().plain(), Kinds.of_class(), Kinds.static(1)} == {sys._getframe().f_code.co_name}


def test_recursion_costs_one_frame_for_each_level():
    @reserved_cache(None)
    def depth(levels):
        return depth(levels - 1) if levels else len(traceback.extract_stack())

    assert depth(100) - len(traceback.extract_stack()) == 2 * 101


@pytest.mark.unaudited
@pytest.mark.parametrize("margin", range(6))
def test_running_out_of_stack_leaves_every_key_cacheable(margin):
    @reserved_cache(None)
    def depth(levels):
        return depth(levels - 1) + 1 if levels else 0

    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(traceback.extract_stack()) + 100 + margin)
    try:
        with pytest.raises(RecursionError):
            depth(200)
    finally:
        sys.setrecursionlimit(limit)
    assert (depth(200), depth.cache_info().currsize, running(depth)) == (200, 201, 0)


def test_partialmethod_works_on_either_side():
    class Shop:
        def _price(self, currency, item):
            return [self, currency, item]

        async def _stock(self, place, item):
            return [self, place, item]

        price = reserved_cache(_price)
        euros = functools.partialmethod(price, "EUR")
        pounds = functools.partialmethod(reserved_cache(_price), "GBP")
        dollars = reserved_cache(functools.partialmethod(_price, "USD"))
        stock = reserved_cache(functools.partialmethod(_stock, "here"))

    shop = Shop()
    for name, currency in ("euros", "EUR"), ("pounds", "GBP"), ("dollars", "USD"):
        assert getattr(shop, name)(1) is getattr(Shop, name)(shop, item=1)
        assert getattr(shop, name)(1) == [shop, currency, 1] != getattr(Shop(), name)(1)
    assert shop.dollars.cache_invalidate(1) and inspect.iscoroutinefunction(shop.stock)
    with pytest.raises(StopIteration) as stop:
        shop.stock(1).send(None)
    assert stop.value.value == [shop, "here", 1]


@pytest.mark.filterwarnings("ignore:.*iscoroutinefunction:DeprecationWarning")
@pytest.mark.parametrize("decorate", [lambda method: method, reserved_cache], ids=["plain", "cached"])
def test_wraps_copies_from_a_bound_method_what_it_would_without_the_cache(decorate):
    def mark(function):
        if sys.version_info >= (3, 12):
            return inspect.markcoroutinefunction(function)
        function._is_coroutine = asyncio.coroutines._is_coroutine  # as asgiref does
        return function

    class Shop:
        @decorate
        @mark
        async def stock(self, item: int):
            """The docstring."""

    outer = functools.wraps(Shop().stock)(lambda item: None)
    assert asyncio.iscoroutinefunction(outer) and str(inspect.signature(outer)) == "(item: int)"
    assert (outer.__name__, outer.__module__, outer.__doc__) == ("stock", __name__, "The docstring.")
