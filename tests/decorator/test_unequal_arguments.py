"""Two calls share an entry only if their arguments are equal. tests/redis runs the same class on Redis."""

import asyncio
import dataclasses
import enum
import itertools
import random
import warnings
import weakref
from collections import Counter, OrderedDict, defaultdict, namedtuple
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePosixPath
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from django.http import QueryDict
from django.utils.functional import SimpleLazyObject
from werkzeug.datastructures import CombinedMultiDict, ImmutableMultiDict, MultiDict
from werkzeug.local import LocalProxy

from fairshare_cache import ReservedCache, TenantError, reserved_cache

from .. import django  # noqa: F401 (it gives the settings that a QueryDict reads)
from ..support import Clock

NEW_YORK = ZoneInfo("America/New_York")


def zone(hours):
    return timezone(timedelta(hours=hours))


# What each base's constructor is given, for the number 0 or 1.
SCALARS = {
    **{base: lambda n: (n,) for base in (int, float, Decimal, Fraction, timedelta, np.float64)},
    **{base: lambda n: (str(n),) for base in (str, PurePosixPath)},
    bytes: lambda n: (b"%d" % n,),
    UUID: lambda n: (f"{n:032}",),
    date: lambda n: (2024, 1, 1 + n),
    time: lambda n: (1, 0, 0, 0, zone(n * 5)),
    datetime: lambda n: (2024, 3, 10, 2 + n, 30, 0, 0, NEW_YORK),  # the clocks skip the first
}
DICTS = dict, OrderedDict, Counter, defaultdict, MultiDict
CONTAINERS = list, tuple, set, frozenset, *DICTS


def compares_mark(base):
    def __eq__(self, other):
        return base.__eq__(self, other) is True and self.mark == getattr(other, "mark", None)

    return {"__eq__": __eq__}


def shows_nothing(base):
    """Every method that a key might be read with gives the same, whatever the value holds."""
    constants = {"__bytes__": b"", "__int__": 0, "__float__": 0.0, "as_integer_ratio": (0, 1), "items": ()}
    constants |= {"__str__": "", "isoformat": "", "__floordiv__": 0, "astimezone": datetime.min}
    methods = {name: lambda self, *_, result=result, **__: result for name, result in constants.items()}
    if base is not Counter:  # whose equality is written in terms of it
        methods["__iter__"] = lambda self: iter(())
    if base is PurePosixPath:  # likewise, from Python 3.12
        del methods["__str__"]
    methods["bytes"] = b"0" * 16
    return {name: each for name, each in methods.items() if hasattr(base, name)}


TRAITS = {
    "Plain": lambda base: {},
    "Marked": compares_mark,
    "HashedMarked": lambda base: compares_mark(base) | {"__hash__": lambda self: 0},
    "Unique": lambda base: {"__eq__": lambda self, other: self is other, "__hash__": lambda self: 0},
    "Hashed": lambda base: {"__hash__": lambda self: base.__hash__(self) if base.__hash__ else 0},
    "Blank": shows_nothing,
    "BlankMarked": lambda base: shows_nothing(base) | compares_mark(base),
}
SUBCLASSES = {
    base: [type(name + base.__name__, (base,), {"mark": 0, **trait(base)}) for name, trait in TRAITS.items()]
    for base in (*SCALARS, *CONTAINERS)
}


@dataclasses.dataclass(frozen=True)
class Box:
    item: object


@dataclasses.dataclass(frozen=True, eq=False)
class QuietBox(Box):
    item: object = dataclasses.field(compare=False)  # though the `__eq__` that it inherits compares it


def generated(shape, detail, depth):
    """`shape` chooses the classes, and `detail` what they hold. So values of one shape are nearly equal."""
    base = shape.choice([*CONTAINERS, Box] if depth else [*SCALARS])
    if base is Box:
        return shape.choice([Box, QuietBox])(generated(shape, detail, depth - 1))
    kind = shape.choice([base, base, *SUBCLASSES[base]])
    if base in SCALARS:
        value = kind(*SCALARS[base](detail.randrange(2)))
    else:
        items = [generated(shape, detail, shape.randrange(depth)) for _ in range(shape.randint(1, 2))]
        if base in DICTS:
            names = ["a", "a"] if base is MultiDict else detail.sample("ab", 2)
            pairs = list(zip(names, items, strict=False))
            value = (
                kind(None, pairs) if base is defaultdict else kind(dict(pairs) if base is Counter else pairs)
            )
        else:
            value = kind(items)
    if kind is not base:
        object.__setattr__(value, "mark", detail.randrange(2))
    return value


def families(seed, count):
    detail = random.Random(seed)
    for number in range(count):
        try:
            yield [generated(random.Random(f"{seed} {number}"), detail, number % 4) for _ in range(5)]
        except TypeError:  # a set cannot hold it
            continue


def query(text):
    return QueryDict(text, mutable=True)


def pairs_of(text):
    return [tuple(pair.split("=")) for pair in text.split("&")]


class Page(list):
    def __init__(self, rows, number):
        super().__init__(rows)
        self.number = number

    def __eq__(self, other):
        return list.__eq__(self, other) and self.number == other.number


class Lazy(dict):
    def __init__(self, rows):
        self.rows = rows

    def __getitem__(self, name):
        return self.rows[name]

    def __iter__(self):
        return iter(self.rows)


class Translated(dict):
    language = "en"

    def __getitem__(self, name):
        return super().__getitem__(name) + self.language


def translated(language):
    texts = Translated(title="in ")
    texts.language = language
    return texts


class Status(enum.Enum):
    OK = 200

    @classmethod
    def _missing_(cls, value):
        member = object.__new__(cls)
        member._name_, member._value_ = "UNKNOWN", value
        return member


def money(base):
    class Money(base):
        def __new__(cls, amount, currency):
            self = super().__new__(cls, amount)
            self.currency = currency
            return self

        def __eq__(self, other):
            return super().__eq__(other) is True and self.currency == getattr(other, "currency", None)

        __hash__ = base.__hash__

    return Money


def nested(wrap, depth, innermost):
    for _ in range(depth):
        innermost = wrap(innermost)
    return innermost


def numbering(cache, is_async=False, **options):
    """A cached function that returns the number of the run that made its result."""
    runs = itertools.count()

    def number(value):
        return next(runs)

    async def number_async(value):
        return next(runs)

    return reserved_cache(cache=cache, name="number", **options)(number_async if is_async else number)


@pytest.fixture
def cache():
    return ReservedCache(10_000)


class TestUnequalArguments:
    @pytest.mark.filterwarnings("ignore:.*run uncached")
    @pytest.mark.parametrize("seed", range(3))
    def test_generated_subclasses_share_an_entry_only_if_equal(self, cache, seed):
        function, runs, hits = numbering(cache, typed=seed == 2), [], 0
        for value in itertools.chain.from_iterable(families(seed, 250)):
            try:
                run = function(value)
            except TypeError as error:
                assert "cannot be cached on the argument 'value'" in str(error)
                continue
            if run == len(runs):
                runs.append(value)
            else:
                hits += 1
                assert runs[run] == value
        assert hits > 100 and len(runs) > 100

    @pytest.mark.filterwarnings("error")
    @pytest.mark.parametrize("wrap", [lambda each: each, lambda each: {"form": [each]}])
    @pytest.mark.parametrize(
        "parse",
        [
            query,
            lambda text: MultiDict(pairs_of(text)),
            lambda text: ImmutableMultiDict(pairs_of(text)),
            lambda text: CombinedMultiDict([ImmutableMultiDict(pairs_of(text))]),
            lambda text: LocalProxy(lambda: query(text)),
        ],
    )
    def test_a_query_string_is_keyed_by_all_its_values(self, cache, parse, wrap):
        function, texts = numbering(cache), ["id=1&id=9", "id=2&id=9", "id=1&id=3", "id=1", "id=9"]
        assert [function(wrap(parse(text))) for text in texts * 2] == [0, 1, 2, 3, 4] * 2
        assert function.cache_invalidate(wrap(parse("id=2&id=9")))

    @pytest.mark.parametrize(
        ("build", "cause"),
        [
            (lambda n: Page([1], n), "Page has an __eq__ of its own"),
            (lambda n: {"pages": [Page([1], n)]}, "Page has an __eq__ of its own"),
            (lambda n: Lazy({"a": n}), "Lazy changes how its contents are read"),
            (lambda n: translated(str(n)), "Translated changes how its contents are read"),
        ],
    )
    def test_what_cannot_be_keyed_runs_uncached_with_one_warning(self, cache, build, cause):
        function = numbering(cache)
        with pytest.warns(UserWarning, match=f"argument 'value': the type {cause}.*uncached.*key=") as caught:
            assert [function(build(n)) for n in (1, 2, 1)] == [0, 1, 2]
        assert [each.filename for each in caught] == [__file__]
        assert len(cache) == 0 and function.cache_invalidate(build(1)) is False

    @pytest.mark.filterwarnings("ignore:.*run uncached")
    async def test_an_async_function_runs_uncached_too(self, cache):
        function = numbering(cache, is_async=True)
        assert [await function(Page([1], n)) for n in (1, 2)] == [0, 1]
        assert await function.cache_ainvalidate(Page([1], 1)) is False

    @pytest.mark.filterwarnings("ignore:.*run uncached")
    def test_an_uncached_call_needs_a_tenant_and_raises_only_its_own_error(self, cache):
        function = reserved_cache(cache=cache, name="f", tenant="org")(lambda org, value: 1 / 0)
        with pytest.raises(TenantError):
            function(None, Page([], 1))
        with pytest.raises(ZeroDivisionError) as caught:
            function("a", Page([], 1))
        assert caught.value.__context__ is None

    @pytest.mark.filterwarnings("ignore:.*run uncached")
    @pytest.mark.parametrize("options", [{}, {"tenant": "value"}])
    @pytest.mark.parametrize("base", [Decimal, int, float, Fraction])
    def test_money_in_two_currencies(self, cache, base, options):
        function, kind = numbering(cache, **options), money(base)
        assert [function(each) for each in (kind(5, "EUR"), kind(5, "USD"), 5)] == [0, 1, 2]

    @pytest.mark.filterwarnings("ignore:.*run uncached")
    def test_values_that_only_look_alike(self, cache):
        repeated = datetime(2024, 11, 3, 1, 30, tzinfo=NEW_YORK)
        values = [Status(404), Status(500), np.timedelta64(5, "ns"), np.timedelta64(5, "Y")]
        values += [repeated, repeated.astimezone(UTC), time(23, tzinfo=zone(-2)), time(1, tzinfo=UTC)]
        function = numbering(cache)
        assert [function(each) for each in values] == list(range(len(values)))

    @pytest.mark.filterwarnings("error")
    @pytest.mark.parametrize(
        "equals",
        [
            (time(12, tzinfo=zone(2)), time(10, tzinfo=UTC)),
            (time(1, 0, 0, 7, tzinfo=zone(5)), time(2, 0, 0, 7, tzinfo=zone(6))),
            (time(23, tzinfo=zone(-5)), time(22, tzinfo=zone(-6))),
            (datetime.max.replace(tzinfo=zone(-1)), datetime.max.replace(hour=21, tzinfo=zone(-3))),
            (datetime.min.replace(tzinfo=zone(1)), datetime.min.replace(hour=2, tzinfo=zone(3))),
            (datetime.max.replace(tzinfo=NEW_YORK),) * 2,
            (datetime(2024, 11, 3, 1, 30, tzinfo=NEW_YORK),) * 2,
        ],
    )
    def test_equal_times_are_one_key(self, cache, equals):
        function = numbering(cache)
        assert [function(each) for each in equals] == [0, 0]
        cache.clear()
        cache["a", equals[0]] = "value"
        assert cache["a", equals[1]] == "value" and list(cache) == [("a", equals[1])]

    @pytest.mark.filterwarnings("error")
    @pytest.mark.parametrize("proxy", [SimpleLazyObject, LocalProxy, lambda get: weakref.proxy(get())])
    def test_a_subclass_behind_a_proxy_is_cached(self, cache, proxy):
        function, kind = numbering(cache), SUBCLASSES[list][0]
        rows = [kind([1]), kind([2]), kind([1])]
        assert [function(proxy(lambda each=each: each)) for each in rows] == [0, 1, 0]

    @pytest.mark.parametrize("depth", [300, 3000])
    @pytest.mark.parametrize(
        "wrap", [lambda x: [x], lambda x: {"a": x}, lambda x: (x,), lambda x: frozenset([x]), Box]
    )
    def test_a_deeply_nested_argument_works(self, cache, wrap, depth):
        function = reserved_cache(cache=cache, name="f", key=lambda value: value)(lambda value, n: n)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert [function(nested(wrap, depth, n), n) for n in (1, 2, 1)] == [1, 2, 1]
        assert all("argument 'value': it is nested too deeply" in str(each.message) for each in caught)
        assert len(caught) == 1 or function.cache_info().hits == 1

    @pytest.mark.parametrize(
        ("endless", "message"),
        [
            (lambda: map(str, itertools.count()), "64 tags at most"),
            (lambda: itertools.repeat("a"), "did not end"),
        ],
    )
    def test_endless_tags_are_refused(self, cache, endless, message):
        with pytest.raises(ValueError, match=message):
            cache.set("key", 1, tags=endless())
        with pytest.raises(ValueError, match=message):
            numbering(cache, tags=lambda value: endless())(1)
        cache.set("key", 1, tags=itertools.repeat("a", 1000))
        assert cache.invalidate_tag("a") == 1


@pytest.mark.filterwarnings("error")
def test_a_runaway_recursion_is_not_blamed_on_an_argument():
    @reserved_cache
    def descend(rows):
        return descend([rows[0] + 1])

    with pytest.raises(RecursionError):
        descend([0])


def test_a_tuple_with_a_hash_of_its_own_may_hold_a_list(cache):
    class Row(tuple):
        def __hash__(self):
            return hash(self[0])

    function = numbering(cache)
    assert [function(Row([1, [n]])) for n in (1, 2, 1)] == [0, 1, 0]


Pair = namedtuple("Pair", "name rows")


@pytest.mark.parametrize(
    ("make", "rows_of"),
    [
        (lambda: query("id=1&id=9"), lambda form: dict.__getitem__(form, "id")),
        (lambda: MultiDict(pairs_of("id=1&id=9")), lambda form: dict.__getitem__(form, "id")),
        (lambda: Pair("a", [1]), lambda pair: pair.rows),
        (lambda: SUBCLASSES[list][0]([1]), lambda rows: rows),
        (lambda: SUBCLASSES[OrderedDict][0](b=[1], a=[2]), lambda rows: rows["b"]),
        (lambda: SUBCLASSES[Counter][0](b=[1]), lambda rows: rows["b"]),
    ],
)
async def test_a_background_refresh_gets_a_faithful_copy(make, rows_of):
    clock, seen, argument = Clock(), [], make()

    @reserved_cache(refresh_after=10, background=True, timer=clock)
    async def load(value):
        seen.append(value)

    await load(argument)
    clock.now += 11
    await load(argument)
    rows_of(argument).insert(0, "changed")
    await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})
    assert len(seen) == 2 and type(seen[1]) is type(argument) and seen[1] == make()
