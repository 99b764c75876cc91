import dataclasses
import enum
import json
import math
import subprocess
import sys
from collections import namedtuple
from contextvars import ContextVar
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePosixPath
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st
from werkzeug.local import LocalProxy

from fairshare_cache import SHARED, TenantError
from fairshare_cache.redis._encoding import Encoded, decode, encode

from ..support import fill
from .tools import snapshot


class Colour(enum.Enum):
    RED = 1


class Access(enum.Flag):
    READ, WRITE = 1, 2


class Plan(enum.StrEnum):
    FREE = "free"


@dataclasses.dataclass(frozen=True)
class Org:
    name: str
    note: str = dataclasses.field(default="", compare=False)


@dataclasses.dataclass(frozen=True)
class OwnEquality:
    name: str

    def __eq__(self, other):
        return self is other

    __hash__ = object.__hash__


class Caseless(str):
    def __eq__(self, other):
        return self.lower() == other.lower()

    def __hash__(self):
        return hash(self.lower())


Point = namedtuple("Point", "x y")

KEYS = [
    *(
        None,
        SHARED,
        "",
        "1",
        "\ud800",
        "free",
        Plan.FREE,
        b"1",
        (),
        (1,),
        ((1,),),
        (1, 2),
        Point(1, 2),
        ("a", "b"),
    ),
    *(0, -0.0, False, 1, 1.0, True, Decimal(1), 0.5, Decimal("0.5"), Fraction(1, 2), 0.1, Decimal("0.1")),
    *(10**5000, -(10**5000), math.inf, -math.inf, frozenset({1, "a"}), frozenset({"a", 1.0}), frozenset()),
    *(date(2024, 1, 1), datetime(2024, 1, 1), datetime(2024, 1, 1, tzinfo=UTC), time(1), timedelta(1)),
    datetime(2024, 1, 1, 2, tzinfo=timezone(timedelta(hours=2))),
    *(UUID(int=1), PurePosixPath("1"), Colour.RED, Access.READ, Access.READ | Access.WRITE, Access(0)),
    *(Org("a"), Org("a", "other"), Org("b"), Org, int),
]


def test_encodings_are_equal_exactly_when_keys_are():
    for one in KEYS:
        assert decode(encode(one)) == one and hash(decode(encode(one))) == hash(one)
        for other in KEYS:
            assert (encode(one) == encode(other)) == (one == other)


plain = st.recursive(
    st.none()
    | st.integers(-2, 2)
    | st.floats(allow_nan=False)
    | st.text(":s1", max_size=4)
    | st.binary(max_size=3),
    lambda inner: st.lists(inner, max_size=3).map(tuple) | st.frozensets(inner, max_size=3),
    max_leaves=6,
)


@given(plain)
def test_any_plain_key_comes_back(key):
    assert decode(encode(key)) == key


def test_encodings_do_not_depend_on_the_hash_seed():
    program = "from fairshare_cache.redis._encoding import encode; print(encode(frozenset('abcdefgh')).hex())"
    for seed in "1", "2":
        result = subprocess.run(
            [sys.executable, "-c", program], env={"PYTHONHASHSEED": seed}, capture_output=True
        )
        assert result.stdout.decode().strip() == encode(frozenset("hgfedcba")).hex(), result.stderr


@pytest.mark.parametrize("name", ["not_imported:Org", "subprocess:Popen", "os:system"])
def test_a_class_that_is_not_a_loaded_dataclass_stays_encoded(name):
    body = encode(name) + encode(("name", "a"))
    data = b"D%d:%b" % (len(body), body)
    assert decode(data) == Encoded(data) and encode(decode(data)) == data


@pytest.mark.parametrize("part", [object(), OwnEquality("a"), Caseless("a"), Decimal("1e999999999"), len])
def test_what_means_nothing_elsewhere_is_refused(make, part):
    cache = make()
    with pytest.raises(TypeError, match="cannot be a key on Redis"):
        cache["a", part] = 1
    with pytest.raises(TenantError, match="cannot be a tenant on Redis"):
        cache[part, 1] = 1
    with pytest.raises(TenantError, match="cannot be a tenant on Redis"):
        make(reserves={part: 1})
    assert len(cache) == 0


def test_rich_keys_and_tenants_are_listed_as_themselves(make):
    cache = make(reserves={Org("a"): 2, Colour.RED: 1})
    keys = {(Org("a"), UUID(int=1)), (Colour.RED, date(2024, 1, 1))}
    cache.update(dict.fromkeys(keys))
    assert set(make(reserves={Org("a"): 2, Colour.RED: 1})) == keys
    assert cache.tenant_stats()[Org("a")].reserve == 2


AWKWARD = [
    "",
    "*",
    "{x}",
    "a}b{",
    "layout",
    "state",
    "e:",
    "\0",
    "\xff\r\n",
    "]] redis.call('FLUSHALL') --",
    b"\xff",
]


def test_tenants_and_keys_are_only_data(make, server):
    cache = make(500, reserves=dict.fromkeys(AWKWARD, 2))
    expected = {(tenant, key): repr((tenant, key)) for tenant in AWKWARD for key in AWKWARD}
    cache.update(expected)
    assert dict(cache.items()) == expected and len(server.admin.keys()) == 2
    cache.for_tenant("*").clear()
    assert set(cache) == {key for key in expected if key[0] != "*"}


def test_names_are_only_data(make, server):
    names = ["a", "a:0", "{a}", "a}", "%7Ba%7D", "*", "é"]
    for name in names:
        make(name=name, shards=2)["key"] = name
    assert [make(name=name, shards=2)["key"] for name in names] == names


def test_clearing_a_tenant_leaves_all_else(make, server):
    cache, other = make(2000), make(name="other")
    server.admin.set("a", "foreign")
    fill(other, "a", 3)
    before = snapshot(server.admin)
    fill(cache, "a", 600)
    fill(cache, "ab", 5)
    scripts = server.scripts_run()
    cache.for_tenant("a").clear()
    assert server.scripts_run() - scripts > 1, "a long clear takes several scripts"
    assert set(cache) == {("ab", key) for key in range(5)}
    assert before.items() <= snapshot(server.admin).items()


def test_tenants_whose_ids_share_a_prefix_stay_apart(make, monkeypatch):
    for module in "_layout", "_bulk":
        monkeypatch.setattr(f"fairshare_cache.redis.{module}.tenant_prefix", lambda tenant: b"same")
    cache = make()
    fill(cache, "a", 3)
    fill(cache, "b", 2)
    for tenant in "ab":
        cache.set((tenant, 0), 0, tags=["tag"])
    assert len(cache.for_tenant("b")) == 2 and cache.for_tenant("b").invalidate_tag("tag") == 1
    cache.for_tenant("b").clear()
    assert set(cache) == {("a", 0), ("a", 1), ("a", 2)}


def test_a_lookalike_tenant_draws_one_warning(make):
    cache = make(reserves={42: 5}, codec=json, secret=None)
    with pytest.warns(UserWarning, match="'42' is not the tenant 42") as caught:
        fill(cache, "42", 3)
        fill(cache, 42, 3)
    assert len(caught) == 1


def test_a_request_proxy_stands_for_the_object_behind_it(make):
    who = ContextVar("who")
    proxy, cache = LocalProxy(who), make()
    for name in "u1", "u2":
        who.set(name)
        cache[proxy, ("inbox", proxy)] = name
    assert dict(cache.items()) == {(name, ("inbox", name)): name for name in ("u1", "u2")}
    cache.for_tenant(proxy).clear()
    assert list(cache.values()) == ["u1"]
