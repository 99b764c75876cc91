"""`@reserved_cache` on Redis. Two handles on one name stand for two processes."""

import dataclasses
import importlib
import inspect
import sys
import types
from contextvars import ContextVar, copy_context

import pytest

from fairshare_cache import TenantError, reserved_cache

from ..decorator.test_proxies import check_everybody_gets_their_own, each_way, who
from ..loads import running
from ..support import PATIENCE, in_thread, together
from .audit import shards_of
from .tools import Gate

MISSING = object()


@dataclasses.dataclass(frozen=True)
class Shop:
    name: str


def cached(cache, body, name="load", **options):
    return reserved_cache(cache=cache, name=name, **options)(body)


def leases(cache, server):
    return sum(shard.state["leases"] for shard in shards_of(cache, server.admin))


def test_processes_share_results_but_functions_and_tenants_do_not(make):
    one = cached(make(), lambda org, key: "one", tenant="org")
    same = cached(make(), lambda org, key: "same", tenant="org")
    other = cached(make(), lambda org, key: "other", tenant="org", name="other")
    assert [one("a:b", "c"), same("a:b", "c"), same("a", "b:c"), other("a:b", "c")] == [
        "one",
        "one",
        "same",
        "other",
    ]
    assert (same.cache_info(), same.cache_parameters()) == ((1, 1, 100, 2), {"maxsize": 100, "typed": False})


def test_a_call_is_one_round_trip_on_a_hit_and_two_on_a_miss(make, server):
    load = cached(make(), lambda key: key)
    load(0)
    before = server.scripts_run()
    assert [load(1), load(1), load(1)] == [1, 1, 1] and server.scripts_run() - before == 4


def test_every_spelling_is_one_entry(make):
    load = cached(make(), lambda key, page=1, after=MISSING, **more: key)
    load(1, x=1, y=2), load(key=1.0, page=True, y=2, x=1), load(1, 1, MISSING, x=1, y=2)
    assert load.cache_info()[:2] == (2, 1)
    assert [load.cache_invalidate(page=1, key=1, x=1, y=2) for _ in range(2)] == [True, False]
    assert str(inspect.signature(load)).startswith("(key, page=1")


def test_typed_and_containers(make):
    load = cached(make(), lambda value: repr(value), typed=True)
    values = [True, 1, 1.0, [1], [1.0], (1,), {1}, {"a": [1], "b": 2}, Shop("a")]
    assert [load(value) for value in values] == list(map(repr, values))
    assert load({"b": 2, "a": [1]}) == repr({"a": [1], "b": 2}) and load.cache_info().currsize == len(values)


@pytest.mark.parametrize("argument", [object(), [1, {"a": object()}], Shop(len)])
def test_an_argument_with_no_stable_encoding_is_named(make, argument):
    load = cached(make(), lambda key, connection: key)
    for operation in load, load.cache_invalidate:
        with pytest.raises(TypeError, match="the argument 'connection'"):
            operation(1, argument)
    with pytest.raises(TypeError, match="key= returned"):
        cached(make(), lambda connection: 1, key=lambda connection: connection)(argument)
    load = cached(make(), lambda key, connection: key, ignore=["connection"])
    assert (load(1, argument), load(1, object()), load.cache_info().hits) == (1, 1, 1)


def test_what_decoration_refuses(make, make_async):
    with pytest.raises(TypeError, match="name="):
        reserved_cache(cache=make())(lambda: 1)
    with pytest.raises(TypeError, match="not an async function"):
        cached(make_async(), lambda: 1)
    with pytest.raises(TypeError, match="reserves would have no effect"):
        reserved_cache(cache=make(), reserves={})
    with pytest.raises(TypeError, match="one tenant's view"):
        reserved_cache(cache=make().for_tenant("a"), tenant="org")


def define(source, module):
    namespace = {"__name__": module}
    exec(source, namespace)
    return namespace["load"]


def test_two_functions_with_one_name_are_refused_but_a_reload_is_not(make):
    cache = make()
    first = reserved_cache(cache=cache)(define("def load(): return 1", "app"))
    reloaded = reserved_cache(cache=cache)(define("def load(): return 1", "app"))
    assert (first(), reloaded(), reloaded.cache_info().hits) == (1, 1, 1)
    with pytest.raises(TypeError, match=r"also called app\.load"):
        reserved_cache(cache=cache.for_tenant("a"))(define("def load(): return 2", "app"))


def test_a_module_may_be_edited_and_reloaded(make, tmp_path, monkeypatch):
    cache, file = make(), tmp_path / "edited_module.py"
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setitem(sys.modules, "settings", types.SimpleNamespace(cached=reserved_cache(cache=cache)))
    text = "import settings\n@settings.cached\ndef load(key): return [1 for _ in key]\n"
    file.write_text(text)
    module = importlib.import_module("edited_module")
    kept = [module.load]
    assert module.load("a") == [1]
    for edited, expected in ("# A comment.\n" + text, [1]), (text.replace("1", "2"), [2]):
        file.write_text(edited)
        kept.append(importlib.reload(module).load)
        assert (module.load("a"), module.load(str(expected[0]))) == ([1], expected)
    file.write_text(text + "first = load\n" + text.replace("1", "3"))
    with pytest.raises(TypeError, match="also called"):
        importlib.reload(module)
    del sys.modules["edited_module"]


def ascending(): ...
def descending(): ...


# Two deploys of one function with their options, and two different calls that have equal keys.
DEPLOYS = {
    "keywords": ("*, user, doc", "*, doc, user", {}, {}, "user=1, doc=2", "user=2, doc=1"),
    "positions": ("user, doc", "doc, user", {}, {}, "1, 2", "1, 2"),
    "a name": ("user", "team", {}, {}, "1", "1"),
    "the tenant": ("a, b", "a, b", {"tenant": "a"}, {"tenant": "b"}, "1, 2", "2, 1"),
    "ignore": ("a, b", "a, b", {"ignore": "a"}, {"ignore": "b"}, "0, 1", "1, 0"),
    "key": ("a, b", "a, b", {"key": lambda a: a}, {"key": lambda b: b}, "1, 0", "0, 1"),
    "under key": ("a, b", "b, a", {"key": lambda *args: args}, {"key": lambda *args: args}, "1, 2", "1, 2"),
    "stars": ("pair", "*pair", {}, {}, "(1, 2)", "1, 2"),
    "a default": ("order=ascending", "order=descending", {}, {}, "", ""),
}


@pytest.mark.parametrize("deploys", DEPLOYS.values(), ids=DEPLOYS)
def test_no_change_of_signature_serves_another_calls_result(make, deploys):
    for number, (parameters, options, call) in enumerate([deploys[::2], deploys[1::2]]):
        load = cached(make(), eval(f"lambda {parameters}: {number}"), **options)
        assert (eval(f"load({call})"), eval(f"load({call})"), load.cache_info().hits) == (number, number, 1)
    assert len(load.cache) == 1, "the two calls were meant to have one key"


def test_a_deploy_that_changes_only_what_is_not_in_the_key_still_hits(make):
    cached(make(), lambda key, page=1: "old")(1)
    assert cached(make(), lambda log, key, page=2: "new", ignore=["log"])(None, 1, 1) == "old"


@each_way
def test_a_proxy_stands_for_whoever_is_behind_it(make, wrap, options):
    inbox = cached(make(8), lambda argument, page: (who.get(), page), **options)
    check_everybody_gets_their_own(inbox, wrap, 100)


def test_a_spawned_worker_shares_the_main_modules_functions(make):
    parent, worker = (
        reserved_cache(cache=make())(define("def load(): return __name__", module))
        for module in ("__main__", "__mp_main__")
    )
    assert parent() == worker() == "__main__"


def test_a_view_gives_the_tenant(make):
    cache, variable = make(), ContextVar("org")
    load = cached(cache.for_tenant(variable), lambda: variable.get())
    fixed = cached(cache.for_tenant("a"), lambda: "fixed", "fixed")
    with pytest.raises(TenantError, match="org"):
        load()
    results = []
    for tenant in "aba":
        variable.set(tenant)
        results.append(load())
    assert (results, fixed(), cache.for_tenant("a").stats().entries) == (["a", "b", "a"], "fixed", 2)
    variable.set(None)
    with pytest.raises(TenantError):
        load()


def test_methods_need_an_instance_that_means_something_elsewhere(make):
    cache = make()

    class Client:
        @reserved_cache(cache=cache, name="by identity")
        def by_identity(self, key):
            return key

        @reserved_cache(cache=cache, name="ignored", ignore=["self"])
        def ignored(self, key):
            return key

    @dataclasses.dataclass(frozen=True)
    class Account:
        org: str

        @reserved_cache(cache=cache, name="by value", tenant="self.org")
        def by_value(self, key):
            return self.org

    with pytest.raises(TypeError, match=r"key=, or ignore=\['self'\]"):
        Client().by_identity(1)
    assert (Client().ignored(1), Client().ignored(1), Client.ignored.cache_info().hits) == (1, 1, 1)
    assert [Account(org).by_value(1) for org in "aba"] == ["a", "b", "a"]
    assert Account("a").by_value.cache_invalidate(1) and Account.by_value.cache_info().currsize == 1


def test_a_class_method_is_invalidated_by_a_process_that_never_called_it(make, monkeypatch):
    def define():
        def find(cls, key):
            return cls.__name__

        find.__qualname__ = "Model.find"
        model = type("Model", (), {"find": classmethod(reserved_cache(cache=make())(find))})
        child = type("Child", (model,), {})
        monkeypatch.setitem(globals(), "Model", model)
        return model, child

    model, child = define()
    assert (model.find(1), child.find(1)) == ("Model", "Child")
    _, child_elsewhere = define()
    assert child_elsewhere.find.cache_invalidate(1)
    child.find(1)
    assert child.find.cache_info().misses == 3


def test_clearing_touches_only_this_function_and_tenant(make):
    cache = make(shards=3)
    load, other = (cached(cache, lambda org, key: key, name, tenant="org") for name in ("load", "other"))
    assert load.cache_invalidate("a", 1) is False, "it may be the first operation on a new cache"
    cache["a", "plain"] = 1
    for function in load, other:
        for org in "ab":
            [function(org, key) for key in range(5)]
    load.cache_clear(tenant="a")
    assert (load.cache_info()[1:], len(cache)) == ((10, 100, 5), 16)
    load.cache_clear()
    assert (load.cache_info(), other.cache_info().currsize) == ((0, 0, 100, 0), 10)
    assert list(cache.for_tenant("a")) == ["plain"]
    for key in list(cache):
        del cache[key]
    assert other.cache_info().currsize == 0


def test_results_that_are_not_stored_leave_no_lease(make, server):
    cache, results = make(10, getsizeof=len), ["", "x" * 11, iter([]), 5]
    load = cached(cache, lambda index: results[index], store_if=bool)
    assert (load(0), load(1)) == ("", "x" * 11)
    with pytest.raises(IndexError):
        load(9)
    with pytest.raises(TypeError, match="only once"):
        load(2)
    with pytest.raises(TypeError, match="len"):
        load(3)
    assert (len(cache), cache.stats().refusals, leases(cache, server), running(load)) == (0, 1, 0, 0)


def test_handles_released_together_load_each_key_once(make):
    runs = []
    loads = [cached(make(), lambda key: runs.append(key) or key) for _ in range(3)]
    results = together(9, lambda number: [loads[number % 3](key) for key in range(30)])
    assert results == [list(range(30))] * 9 and sorted(runs) == list(range(30))


def test_a_load_that_outlasts_its_lease_is_still_stored(make, advance):
    gates = Gate(), Gate()
    loads = [cached(make(lease=10), lambda gate=gate: gate.hold() or gates.index(gate)) for gate in gates]
    calls = []
    for load, gate in zip(loads, gates, strict=True):
        calls.append(in_thread(load))
        gate.wait()
        advance(10)
    for call, gate in zip(calls, gates, strict=True):
        gate.opened.set()
        call.result(PATIENCE)
    assert ([call.result() for call in calls], loads[1]()) == ([0, 1], 0)


def test_the_leases_of_dead_workers_are_dropped_in_time(make, server, advance):
    cache = make()
    entries = cached(cache, lambda key: key).cache_info.__self__._entries
    for key in range(5):
        tickets = [entries.ticket(None, ("a", "load", key), None, ())]
        cache._driver.run(entries.claim(tickets))
        entries.finish(tickets)  # the renewals stop, and the server is never told
    advance(2 * 3600)
    load = cached(cache, lambda key: key)
    assert leases(cache, server) == 5
    for key in range(100, 2000):  # one store in 64 looks
        if load(key) % 50 == 0 and not leases(cache, server):
            break
    assert leases(cache, server) == 0


def test_the_body_may_ask_for_its_own_key_from_a_thread_that_carries_its_context(make):
    depths = iter(range(2))
    function = cached(
        make(), lambda: next(depths) or in_thread(copy_context().run, function).result(PATIENCE) + 1
    )
    assert (function(), function()) == (2, 2)
