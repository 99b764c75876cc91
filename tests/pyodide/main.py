"""The tests that need no threads, sockets or processes, as `run.mjs` runs them in WebAssembly."""

import asyncio
import os
import subprocess
import sys
import threading
import time

import pytest

# The rest need a server, another process, a library that is not pure Python, a deep C stack or minutes.
FILES = [
    "tests/core/test_settings.py",
    "tests/decorator/test_keys.py",
    "tests/decorator/test_methods.py",
    "tests/decorator/test_migrating.py",
    "tests/decorator/test_proxies.py",
    "tests/decorator/test_testing.py",
    "tests/loading/test_refreshing.py",
    "tests/loading/test_results.py",
    "tests/loading/test_tasks.py",
    "tests/local/test_changing_keys.py",
    "tests/local/test_concurrency.py",
    "tests/local/test_contract.py",
    "tests/local/test_lifetimes.py",
    "tests/local/test_mapping.py",
    "tests/local/test_pickling.py",
    "tests/local/test_recording.py",
    "tests/policy/test_automatic_reserves.py",
    "tests/reference/test_classical.py",
    "tests/reference/test_errata.py",
    "tests/reference/test_interface.py",
    "tests/simulate/test_simulation.py",
]


class TimerLoop(asyncio.BaseEventLoop):
    """CPython's own event loop, less the sockets. Pyodide's is JavaScript's, and cannot be run to an end."""

    def __init__(self):
        super().__init__()
        self._selector = self

    def select(self, timeout):
        assert timeout is not None, "every task is waiting, and nothing can wake one"
        time.sleep(timeout)

    def _process_events(self, events):
        pass

    def _write_to_self(self):
        pass


class Plugin:
    """Skips a test as soon as it tries to start a thread or a process."""

    @pytest.fixture(autouse=True)
    def one_thread(self, request, monkeypatch):
        if "trio" in request.node.name:
            pytest.skip("trio needs sockets")
        self.asked = False
        monkeypatch.setattr(threading.Thread, "start", self._refuse)
        monkeypatch.setattr(subprocess.Popen, "__init__", self._refuse)
        monkeypatch.setattr(os, "fork", self._refuse, raising=False)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_call(self):
        try:
            return (yield)
        finally:
            if self.asked:  # even if the refusal was caught, as in a callback
                pytest.skip("it needs a thread or a process")

    def _refuse(self, *args, **kwargs):
        self.asked = True
        raise NotImplementedError("WebAssembly has one thread")


def main(arguments):
    assert sys.version_info[:2] == (3, 14), sys.version
    asyncio._set_running_loop(None)
    asyncio.run, asyncio.sleep = asyncio.runners.run, asyncio.tasks.sleep
    asyncio.new_event_loop = asyncio.events.new_event_loop = TimerLoop
    options = ["--capture=sys", "-p", "no:cacheprovider", "-p", "no:faulthandler", "--disable-warnings"]
    return int(pytest.main([*options, *(arguments or FILES)], plugins=[Plugin()]))
