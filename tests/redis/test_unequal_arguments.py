import enum
import json
from collections import Counter, OrderedDict, defaultdict, namedtuple
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import chain
from pathlib import Path, PurePosixPath
from uuid import UUID

import numpy as np
import pytest
from django.utils.safestring import SafeString
from freezegun import freeze_time

from fairshare_cache import reserved_cache

from ..decorator.test_unequal_arguments import (
    NEW_YORK,
    SCALARS,
    SUBCLASSES,
    Box,
    TestUnequalArguments,  # noqa: F401
    families,
    money,
    nested,
    numbering,
    zone,
)


@pytest.fixture
def cache(make):
    return make(10_000)


@pytest.mark.filterwarnings("ignore:.*stores nothing")
def test_generated_keys_share_an_entry_only_if_equal(cache):
    keys, found = list(chain.from_iterable(families(0, 600))), 0
    for number, key in enumerate(keys):
        try:
            first = cache.setdefault(("a", key), number)
        except TypeError as error:
            assert "cannot be a key on Redis" in str(error) or "unhashable" in str(error)
            continue
        found += first != number
        assert first == number or keys[first] == key
    assert found > 100


@pytest.mark.parametrize("key_of", [lambda amount: ("a", amount), lambda amount: (amount, "a")])
def test_nothing_is_stored_under_a_key_or_tenant_with_its_own_equality(cache, key_of):
    euros, dollars = (money(Decimal)(5, currency) for currency in ("EUR", "USD"))
    cache[key_of(5)] = "plain"
    with pytest.warns(UserWarning, match="Money has an __eq__ of its own. Use plain values") as caught:
        cache[key_of(euros)] = "euros"
        assert cache.get(key_of(dollars)) is cache.pop(key_of(euros), None) is None
        assert cache.setdefault(key_of(dollars), "dollars") == "dollars"
        assert list(cache.for_tenant(euros)) == []
        cache.for_tenant(euros).clear()
    assert len(caught) == 1 and dict(cache.items()) == {key_of(5): "plain"}


def test_the_reserve_of_such_a_tenant_is_left_out(make):
    with pytest.warns(UserWarning, match="can hold nothing on Redis"):
        cache = make(reserves={money(int)(5, "EUR"): 10, "a": 20})
    assert cache.stats().reserve == 20


def test_a_key_that_is_nested_too_deeply_is_refused(cache):
    with pytest.raises(TypeError, match="cannot be a key on Redis: it is nested too deeply"):
        cache["a", nested(lambda x: (x,), 3000, 1)] = 1
    with pytest.raises(TypeError, match="argument 'value': it is nested too deeply"):
        numbering(cache).cache_invalidate(nested(lambda x: [x], 3000, 1))


class Level(enum.IntEnum):
    HIGH = 3


class Access(enum.Flag):
    READ, WRITE = 1, 2


class Colour(enum.Enum):
    RED = 1


class Attributes(dict):
    def __getitem__(self, name):
        found = super().__getitem__(name)
        return Attributes(found) if type(found) is dict else found


def rightly_keyed():
    inner = [1, {"a": (2, [3])}]
    return {
        "plain": (None, True, 1, 0.5, "a", b"b", frozenset("ab"), float("inf"), float("nan"), int),
        "numbers": (Decimal("1.50"), Decimal("-Infinity"), Fraction(1, 3), 10**30),
        "numpy": (np.float64(0.1), np.float32(0.1), np.int64(7), np.uint8(7), np.float64("inf")),
        "enums": (Level.HIGH, Access.READ | Access.WRITE, Access(0), Colour.RED),
        "dates": (date(2024, 1, 2), datetime(2024, 1, 2, 3), timedelta(1, 2, 3), time(1, 2, 3, 4)),
        "zones": (
            *(datetime(2024, 1, 2, 3, tzinfo=each) for each in (UTC, zone(2), NEW_YORK)),
            *(time(1, 2, 3, 4, tzinfo=each) for each in (UTC, NEW_YORK)),
            datetime.max.replace(tzinfo=UTC),
        ),
        "others": (UUID(int=1), PurePosixPath("/a"), Path("b"), Box((1, 2)), SafeString("a")),
        "containers": [inner, {1, 2}, OrderedDict(b=1, a=inner), Counter("aab"), defaultdict(list, a=inner)],
        "a named tuple": namedtuple("Pair", "a b")(1, inner),
        "a dict that wraps its values": Attributes(a={"b": 1}),
        "subclasses of scalars": tuple(
            SUBCLASSES[base][0](*arguments(1)) for base, arguments in SCALARS.items() if base is not time
        ),
        "subclasses of sequences": [SUBCLASSES[base][0]([1, 2]) for base in (list, tuple, set, frozenset)],
        "subclasses of dicts": [SUBCLASSES[base][0](b=1, a=2) for base in (dict, OrderedDict, Counter)],
    }


def stored_keys(cache, typed):
    function, digests = reserved_cache(cache=cache, name=f"{typed}", typed=typed)(lambda value: 0), {}
    for name, value in rightly_keyed().items():
        function(value)
        digests[name] = cache.popitem()[0][2].hex()
    return digests


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("typed", [False, True])
def test_what_was_keyed_rightly_keeps_its_stored_key(cache, typed):
    """The sample is what `stored_keys` gave in release 0.2.0."""
    sample = json.loads((Path(__file__).parent / "samples" / "keys-0.2.0.json").read_text())
    assert stored_keys(cache, typed) == sample["typed" if typed else "untyped"]


def test_a_frozen_clock_changes_no_key(cache):
    function, moments = numbering(cache), rightly_keyed()["zones"]
    function(moments)
    with freeze_time("2020-01-01"):
        assert function(moments) == 0
