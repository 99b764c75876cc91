"""Waits that no cached call can see the end of. A takeover ends them."""

import importlib
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

from fairshare_cache import ReservedCache, reserved_cache

from ..loads import use_clock, waiters, wake_waiters
from ..support import PATIENCE, in_thread, until

quickly = reserved_cache(takeover_after=timedelta(milliseconds=20))


def test_the_body_takes_a_lock_that_a_waiter_holds(caplog):
    lock, started = threading.RLock(), threading.Event()

    @quickly
    def settings():
        started.set()
        with lock:
            return "loaded"

    def under_the_lock():
        with lock:
            leader = in_thread(settings)
            assert started.wait(PATIENCE)
            return leader, settings()

    leader, value = in_thread(under_the_lock).result(PATIENCE)
    assert value == leader.result(PATIENCE) == "loaded"
    assert [(record.levelname, "settings" in record.message) for record in caplog.records] == [
        ("WARNING", True)
    ]


def test_the_body_imports_a_module_that_makes_the_same_call(tmp_path, monkeypatch):
    importing, loading = threading.Event(), threading.Event()

    @quickly
    def settings():
        loading.set()
        return importlib.import_module("plugin_that_calls").NAME

    app = types.SimpleNamespace(settings=settings, importing=importing, loading=loading)
    monkeypatch.setitem(sys.modules, "app_that_loads", app)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "plugin_that_calls.py").write_text(
        "import app_that_loads as app\nNAME = 'plugin'\n"
        "app.importing.set()\napp.loading.wait()\nSEEN = app.settings()\n"
    )
    importer = in_thread(importlib.import_module, "plugin_that_calls")
    assert importing.wait(PATIENCE)
    assert in_thread(settings).result(PATIENCE) == importer.result(PATIENCE).SEEN == "plugin"
    del sys.modules["plugin_that_calls"]


@pytest.mark.parametrize("frozen", [False, True])
def test_the_body_hands_its_own_key_to_a_thread_pool(frozen, monkeypatch):
    if frozen:
        use_clock(monkeypatch, lambda: 0)
    depths = iter(range(2))

    @quickly
    def function():
        return next(depths) or pool.submit(function).result(PATIENCE) + 1

    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()  # a thread that the body started might inherit its context
        assert (function(), function()) == (2, 1)


def test_a_pool_thread_that_a_body_started_waits_like_any_other_once_that_body_has_ended():
    runs, release = [], threading.Event()

    @reserved_cache
    def function():
        runs.append(len(runs))
        if len(runs) == 1:
            return pool.submit(int).result()
        return release.wait(PATIENCE)

    with ThreadPoolExecutor(1) as pool:
        function()
        function.cache_clear()
        leader = in_thread(function)
        until(lambda: len(runs) == 2)
        waiter = pool.submit(function)
        until(lambda: waiters(function))
        release.set()
        assert leader.result(PATIENCE) and waiter.result(PATIENCE) and len(runs) == 2


@pytest.mark.skipif(not getattr(sys.flags, "thread_inherit_context", 0), reason="threads inherit no context")
def test_a_deadlock_through_a_thread_that_inherits_the_context_is_seen_at_once():
    depths = iter(range(2))

    @reserved_cache(takeover_after=10 * PATIENCE)
    def function():
        return next(depths) or in_thread(function).result(PATIENCE) + 1

    assert (function(), function()) == (2, 2)


def test_fifty_callers_wait_a_minute_by_default_for_each_further_run(clock, monkeypatch):
    use_clock(monkeypatch, clock)
    runs, release = [], threading.Event()

    @reserved_cache
    def slow():
        runs.append(clock.now)
        return release.wait(PATIENCE)

    calls = [in_thread(slow) for _ in range(51)]
    for clock.now, expected in (0, 1), (59, 1), (60, 2), (119, 2), (120, 3):
        wake_waiters()
        until(lambda expected=expected: len(runs) == expected and waiters(slow) == 51 - expected)
    release.set()
    assert all(call.result(PATIENCE) for call in calls) and runs == [0, 60, 120]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"takeover_after": -1}, ValueError, "takeover_after must be zero or more"),
        ({"takeover_after": "1m"}, TypeError, "takeover_after must be seconds"),
        ({"refresh_after": float("nan")}, ValueError, "refresh_after must be zero or more"),
        ({"refresh_after": True}, TypeError, "refresh_after must be seconds"),
        ({"refresh_after": 60, "ttl": timedelta(minutes=1)}, ValueError, "ttl of 60 seconds must be longer"),
        ({"refresh_after": 60, "cache": ReservedCache(1, ttl=30)}, ValueError, "ttl of 30 seconds"),
        ({"background": True}, TypeError, "needs refresh_after"),
        ({"check_results": None}, TypeError, "True or False"),
        ({"version": 1.5}, TypeError, "version must be"),
        ({"tags": "users"}, TypeError, r"write \['users'\]"),
        ({"tags": lambda missing, other: []}, TypeError, "given as tags= cannot take"),
    ],
)
def test_bad_options_for_loading_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        reserved_cache(**options)(lambda key: key)
