import functools
import inspect
import subprocess
import sys
import traceback
from collections import OrderedDict
from contextvars import ContextVar
from operator import attrgetter
from types import SimpleNamespace

import pytest

from fairshare_cache import SHARED, ReservedCache, TenantError, reserved_cache

from ..fickle import Row
from ..support import PATIENCE
from .conftest import finish


def test_functions_that_share_a_cache_never_collide(cached):
    first = cached(lambda x: "first")
    others = [
        cached(lambda x: "other", cache=first.cache),
        reserved_cache(cache=first.cache)(lambda x: "third"),
    ]
    assert [first(1), others[0](1), others[1](1)] * 2 == ["first", "other", "third"] * 2
    others[0].cache_clear()
    assert [each.cache_info().currsize for each in (first, *others)] == [1, 0, 1]


def test_tenant_and_key_never_run_together(cached):
    function = cached(lambda org, key: (org, key), tenant="org")
    assert (function("a:b", "c"), function("a", "b:c")) == (("a:b", "c"), ("a", "b:c"))


def test_every_spelling_is_one_entry(cached):
    function = cached(lambda a, b=2, *, c=3, **rest: 0)
    function(1), function(1, 2), function(a=1), function(c=3, b=2, a=1)
    function(1, x=1, y=2), function(1, y=2, x=1)
    assert len(function.loads) == 2
    assert function.cache_invalidate(b=2, a=1) and not function.cache_invalidate(1)
    function(1)
    assert len(function.loads) == 3


def test_different_calls_are_different_entries(cached):
    function = cached(lambda a=0, /, *args, **kwargs: (a, args, kwargs))
    calls = [((), {}), ((0, 1), {}), ((0, (1,)), {}), ((0, ("a", 1)), {}), ((), {"a": 1}), ((1,), {})]
    for args, kwargs in calls * 2:
        assert function(*args, **kwargs) == (args[0] if args else 0, args[1:], kwargs)
    assert len(function.loads) == len(calls)


@pytest.mark.parametrize(("typed", "entries"), [(False, 1), (True, 3)])
@pytest.mark.parametrize(
    "call",
    [
        lambda function, value: function(value),
        lambda function, value: function(0, value),
        lambda function, value: function(0, name=value),
        lambda function, value: function([value]),
        lambda function, value: function({"name": value}),
    ],
)
def test_typed(cached, typed, entries, call):
    function = cached(lambda a, *args, **kwargs: 0, typed=typed, tenant=lambda: "t")
    for value in True, 1, 1.0:
        call(function, value)
    assert function.cache_info().currsize == entries


def test_containers_hit_by_value_and_are_copied(cached):
    function = cached(lambda value, **rest: repr(value))
    argument = {"a": [1, {2}], "b": (3, [4])}
    function(argument, more=[1])
    argument["a"].append(5)
    function({"b": (3, [4]), "a": [1, {2}]}, more=[1])
    assert len(function.loads) == 1
    assert "5" in function(argument, more=[1])
    assert function.cache_invalidate(argument, more=[1])


def test_containers_of_different_kinds_differ(cached):
    function = cached(lambda value: repr(value))
    values = [[1], (1,), {1}, {1: 2}, [(1, 2)], (list, (1,)), [], {}, set(), ()]
    values += OrderedDict(a=1, b=2), OrderedDict(b=2, a=1)
    assert [function(value) for value in values] == [repr(value) for value in values]


def test_an_unhashable_argument_is_named(cached):
    function = cached(lambda first, *rest, **named: 0)
    loop = []
    loop.append(loop)
    for args, kwargs, name in [
        ([bytearray()], {}, "'first'.*bytearray"),
        ([[SimpleNamespace()]], {}, "'first'.*SimpleNamespace"),
        ([loop], {}, "'first'.*contains itself"),
        ([1, bytearray()], {}, r"\*rest"),
        ([1], {"blob": bytearray()}, "'blob'"),
    ]:
        with pytest.raises(TypeError, match=name):
            function(*args, **kwargs)
    assert not function.loads


def test_a_container_that_holds_itself_is_refused_under_any_recursion_limit():
    program = """
import sys
from fairshare_cache import reserved_cache

sys.setrecursionlimit(1_000_000)
loop = []
loop.append({"inner": (loop,)})
reserved_cache(lambda value: 0)(loop)
"""
    ended = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, timeout=PATIENCE)
    assert ended.returncode == 1
    assert "'value': it contains itself" in ended.stderr


def test_an_unhashable_default_need_not_be_hashed():
    @reserved_cache
    def function(x, scratch=bytearray()):  # noqa: B008
        return [x]

    assert function(1) is function(1)


@pytest.mark.parametrize("ignore", ["connection", ["connection"]])
def test_an_ignored_connection_does_not_spoil_a_hit(cached, ignore):
    function = cached(lambda connection, x: x, ignore=ignore)
    assert (function(bytearray(), 1), function(object(), 1), len(function.loads)) == (1, 1, 1)


@pytest.mark.parametrize("options", [{"ignore": ["org"]}, {"key": lambda org, x: x}, {"key": lambda x: [x]}])
def test_the_tenant_stays_in_the_key(cached, options):
    function = cached(lambda org, x: org, tenant="org", **options)
    assert [function("a", 1), function("b", 1), function(x=1, org="a")] == ["a", "b", "a"]
    assert len(function.loads) == 2


variable = ContextVar("org")


def with_override(override=None):
    return override or variable.get()


@pytest.mark.parametrize(
    "tenant",
    [
        "user.team.org",
        variable,
        variable.get,
        with_override,
        lambda user, x: user.team.org,
        lambda user: user.team.org,
        lambda person, **_: person.team.org,
        lambda *args: args[0].team.org,
        lambda *, user: user.team.org,
    ],
)
def test_every_form_of_tenant(cached, tenant):
    function = cached(lambda user, x=0: user.team.org, tenant=tenant, ignore=["user"])

    def call(org):
        token = variable.set(org)
        try:
            return function(SimpleNamespace(team=SimpleNamespace(org=org)))
        finally:
            variable.reset(token)

    assert [call("a"), call("b"), call("a")] == ["a", "b", "a"]
    assert function.cache.tenant_stats()["a"].hits == 1
    for missing in None, []:
        with pytest.raises(TenantError):
            call(missing)
    with pytest.raises(
        TenantError if isinstance(tenant, str | ContextVar) else (TenantError, AttributeError)
    ):
        function(SimpleNamespace())
    assert len(function.loads) == 2


def test_other_sources_of_the_tenant(cached):
    cache = ReservedCache(9)
    cached(lambda: 0, cache=cache)()
    cached(lambda: 0, cache=cache.for_tenant("fixed"))()
    cached(lambda: 0, cache=cache.for_tenant(ContextVar("org", default="by default")))()
    cached(lambda x: 0, cache=cache, tenant=attrgetter("real"))(7)
    assert set(cache.tenant_stats()) == {SHARED, "fixed", "by default", 7}
    function = cached(lambda x, org: 0, tenant_of=lambda key: key[1])
    function(1, "second")
    assert list(function.cache.tenant_stats()) == ["second"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tenant": "ogr"}, r"\(org, \*rest\).*for_tenant\('ogr'\)"),
        ({"tenant": "rest"}, "must name a parameter"),
        ({"tenant": "org.a()"}, "dotted path"),
        ({"tenant": 42}, "for_tenant"),
        ({"tenant": "org", "tenant_of": str}, "not both"),
        ({"ignore": ["db"]}, "'db'"),
        ({"ignore": ["org"], "key": str}, "not both"),
        ({"key": "org"}, "key must be"),
        ({"store_if": True}, "store_if"),
        ({"name": ""}, "name"),
        ({"maxsize": -1}, "maxsize"),
        ({"maxsize": "org"}, "maxsize"),
        ({"reserves": {"a": 0.2}}, '"20%"'),
        ({"cache": {}}, "cache must be"),
        ({"cache": ReservedCache(1), "maxsize": 1024, "seed": 0}, "maxsize, seed"),
        ({"cache": ReservedCache(1), "ttl": -1}, "ttl"),
        ({"cache": ReservedCache(1).for_tenant("a"), "tenant": "org"}, "view"),
    ],
)
def test_a_bad_option_fails_at_decoration(cached, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cached(lambda org, *rest: 0, **options)


def test_a_key_function_that_does_not_fit_fails_at_decoration(cached):
    with pytest.raises(TypeError, match="key="):
        cached(lambda a: 0, key=lambda x, y: 0)


def test_parameters_may_have_the_names_of_our_variables(cached):
    function = cached(
        lambda key, key_, entry, table, load, cached, type, hash, TypeError, default0=5, *self, **tenant: key,
        tenant="entry.real",
        typed=True,
    )
    assert [function([n % 2], *range(9), owner=1, self=2) for n in range(4)] == [[0], [1], [0], [1]]
    assert len(function.loads) == 2
    assert function.cache_invalidate([0], *range(9), owner=1, self=2)


def test_names_and_defaults_never_become_code():
    class Hostile:
        def __repr__(self):
            return "1/0"

    def function(x=Hostile()):  # noqa: B008
        return x

    function.__name__ = function.__qualname__ = "f(): pass\n1/0 $key"
    assert isinstance(reserved_cache(function)(), Hostile)


class Scaler:
    def __call__(self, org, x=1):
        return [x]

    def method(self, org, x=1):
        return [x]


class AsyncScaler:
    async def __call__(self, org, x=1):
        return [x]


@pytest.mark.parametrize(
    "function",
    [
        Scaler(),
        Scaler().method,
        AsyncScaler(),
        functools.partial(lambda extra, org, x=1: [x], 0),
        functools.partial(AsyncScaler(), x=1),
        functools.wraps(Scaler().method)(lambda *args, **kwargs: Scaler()(*args, **kwargs)),
    ],
)
def test_any_callable(function):
    wrapper = reserved_cache(tenant="org")(function)
    assert finish(wrapper("a")) is finish(wrapper(x=1, org="a"))
    assert finish(wrapper("a", x=2)) == [2]
    assert inspect.signature(wrapper) == inspect.signature(function)
    assert wrapper.__wrapped__ is function


def test_builtins_and_classes():
    assert reserved_cache(max)([1, 3]) == 3
    make = reserved_cache(SimpleNamespace)
    assert make(a=1) is make(a=1)


def injecting(function, *args_first, **injected):
    @functools.wraps(function)
    def wrapper(*args, **kwargs):
        return function(*args_first, *args, **kwargs, **injected)

    return wrapper


def test_above_a_decorator_that_supplies_arguments():
    by_name = reserved_cache(tenant="org")(injecting(lambda org, *, db: [org, db], db="db"))
    assert by_name("a") is by_name(org="a") == ["a", "db"]
    by_position = injecting(lambda db, org, x: [org, x], "db")
    function = reserved_cache(by_position)
    assert function("a", 1) is function("a", 1) is not function("b", 1)
    # Here `org` would be read from the wrong place, so the call is refused.
    with pytest.raises(TypeError):
        reserved_cache(tenant="org", ignore=["db"])(by_position)("a", 1)


@pytest.mark.parametrize(
    "wrap", [lambda row: row, lambda row: (row,), lambda row: frozenset([row]), lambda row: [row]]
)
def test_a_result_is_not_stored_if_the_body_changed_the_key(cached, wrap):
    row = Row(1)
    function = cached(lambda argument: row.change("mutate", 2))
    function(wrap(row))
    assert len(function.cache) == 0


def test_errors_and_tracebacks_read_well():
    @reserved_cache
    def divide(a, b):
        return a / b

    with pytest.raises(TypeError, match=r"divide\(\) missing 1 required positional argument: 'b'"):
        divide(1)
    with pytest.raises(ZeroDivisionError) as caught:
        divide(1, 0)
    frames = traceback.extract_tb(caught.tb)[1:]
    assert [frame.name for frame in frames] == ["divide", "divide"]
    assert frames[0].line == "value = body(a, b)"
    assert caught.value.__context__ is None


def test_an_ignored_argument_may_be_left_out_of_an_invalidation(cached):
    load = cached(lambda connection, org, key, *, log: key, tenant="org", ignore=["connection", "log"])
    for arguments in [], [None]:
        load(object(), "a", 1, log=print)
        assert load.cache_invalidate(*arguments, org="a", key=1)
    with pytest.raises(TypeError, match="missing 1 required positional argument: 'key'"):
        load.cache_invalidate("a", 1)


def test_unless_the_tenant_comes_from_it(cached):
    load = cached(lambda request, key: key, tenant=lambda request: request or "public", ignore=["request"])
    with pytest.raises(TypeError, match="missing 1 required positional argument: 'request'"):
        load.cache_invalidate(key=1)
