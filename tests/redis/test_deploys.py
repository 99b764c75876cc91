"""Workers with old and new code on one name. Each `make()` stands for another worker."""

import gzip
import itertools
import json
import marshal
import zlib

import pytest

from fairshare_cache import reserved_cache
from fairshare_cache.redis import LayoutError

from .tools import snapshot

SIGNATURES = [
    "org, *, user, doc",
    "org, *, doc, user",
    "org, user, doc",
    "org, doc, user",
    "doc, org, user",
    "org, user, page",
    "org, user=1, doc=2",
    "org, *user, doc=2",
    "org, user, **doc",
]


def deployed(make, signature="org, user", **options):
    """A function that returns its arguments by name, and its version."""
    scope = {"version": options.get("version")}
    exec(f"def load({signature}): return dict(locals()), version", scope)
    return reserved_cache(cache=make(), name="load", **{"tenant": "org"} | options)(scope["load"])


def calls_to(function):
    for first, second in (1, 2), (2, 1):
        for args, kwargs in [
            (("a", first, second), {}),
            ((first, "a", second), {}),
            (("a",), {"user": first, "doc": second}),
            (("a", first), {"doc": second}),
        ]:
            try:
                yield args, kwargs, function.__wrapped__(*args, **kwargs)
            except TypeError:
                continue


@pytest.mark.parametrize("options", [{}, {"key": lambda *args, **kwargs: (*args, *kwargs.values())}])
def test_no_change_of_signature_serves_another_calls_result(make, options):
    functions = [deployed(make, signature, **options) for signature in SIGNATURES]
    for old, new in itertools.permutations(functions, 2):
        for function in old, new:
            for args, kwargs, expected in calls_to(function):
                assert function(*args, **kwargs) == expected


@pytest.mark.parametrize(
    ("old", "new"), [({"ignore": ["user"]}, {"ignore": ["doc"]}), ({"tenant": "org"}, {"tenant": "user"})]
)
def test_nor_does_a_change_in_which_arguments_count(make, old, new):
    deployed(make, "org, user, doc", **old)(1, 2, 2)
    assert deployed(make, "org, user, doc", **new)(2, 1, 2)[0] == {"org": 2, "user": 1, "doc": 2}
    deployed(make, "org, user, doc", **old)(1, 3, 2)
    assert deployed(make, "org, user, doc", **new)(1, 2, 4)[0] == {"org": 1, "user": 2, "doc": 4}


@pytest.mark.parametrize(
    "defaults",
    [(gzip.compress, zlib.compress), (json, marshal), [type("Codec", (), {"__module__": m})() for m in "ab"]],
    ids=["functions", "modules", "instances"],
)
def test_nor_does_a_default_of_the_same_name_from_another_module(make, defaults):
    for default in defaults:

        @reserved_cache(cache=make(), name="load")
        def load(tool=default):
            return repr(tool)

        assert (load(), load(), load.cache_info().hits) == (repr(default), repr(default), 1)


def test_another_version_is_a_quiet_miss_and_the_same_one_a_hit(make, caplog):
    versions = [None, 1, 1, "two", None]
    workers = [deployed(make, version=version) for version in versions]
    assert [worker("a", 1)[1] for worker in workers] == versions
    assert [worker.cache_info().hits for worker in workers] == [0, 0, 1, 0, 0]
    stats = make().stats()
    assert (stats.hits, stats.misses, stats.entries, caplog.messages) == (1, 4, 1, [])


@pytest.mark.parametrize("change", [{"version": 2}, {"signature": "org, user_id"}])
def test_invalidations_cross_editions(make, change):
    old, new = (deployed(make, tags=["users"], **options) for options in ({}, change))
    for one, other in (old, new), (new, old):
        one("a", 1)
        assert other.cache_invalidate("a", 1)
        one("a", 1)
        other.cache_clear(tenant="a")
        one("a", 1)
        assert make().invalidate_tag("users") == 1 and one.cache_info().hits == 0


def test_a_refresh_never_serves_another_versions_value(make, advance):
    deployed(make, version=1, refresh_after=5)("a", 1)
    advance(5)
    assert deployed(make, version=2, refresh_after=5, background=True)("a", 1)[1] == 2
    assert (make().stats().hits, make().stats().misses, len(make())) == (0, 2, 1)


@pytest.mark.parametrize("opened", [False, True])
def test_functions_run_uncached_on_a_later_layout(make, server, caplog, opened):
    cache = make()
    uncached = cache.health().uncached_calls
    data, _ = cache._server.layout.keys[0]

    @reserved_cache(cache=cache, name="load")
    def load(key):
        server.admin.hset(data, "layout", "99/1")
        return key

    assert load(0) == 0 if opened else server.admin.hset(data, "layout", "99/1")
    before = snapshot(server.admin)
    assert [load(1), load(1), load.cache_info().hits] == [1, 1, 0] and snapshot(server.admin) == before
    assert ["version 99" in message for message in caplog.messages] == [True]
    assert cache.health().uncached_calls - uncached == 2 + opened
    with pytest.raises(LayoutError):
        load.cache_invalidate(1)
