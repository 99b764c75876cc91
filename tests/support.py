"""Small tools that many tests share."""

import os
import signal
import sys
import threading
import time
from concurrent.futures import Future

PATIENCE = 30  # seconds after which a test counts as hung; nothing waits this long when it passes
COUNTS_ARE_EXACT = getattr(sys, "_is_gil_enabled", lambda: True)()  # of hits and misses that race


class Clock:
    def __init__(self):
        self.now = 0

    def __call__(self):
        return self.now


class Value:
    """Something that a weak reference can watch."""


def fill(cache, tenant, count, value=0, start=0):
    for key in range(start, start + count):
        cache[tenant, key] = value


def held(cache, tenant):
    return cache.for_tenant(tenant).stats().size


def request(cache, key):
    """Read through the cache as a service would, and return whether it hit."""
    if cache.get(key) is not None:
        return True
    cache[key] = 1
    return False


def in_thread(function, *args):
    """Start a call in a daemon thread, so that a hang fails the test instead of stopping the run."""
    future = Future()

    def run():
        try:
            future.set_result(function(*args))
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


def together(count, function):
    """Release `count` threads at once on `function(number)`, and return their results."""
    barrier = threading.Barrier(count)

    def run(number):
        barrier.wait(PATIENCE)
        return function(number)

    return [future.result(PATIENCE * 4) for future in [in_thread(run, number) for number in range(count)]]


def until(condition):
    """Yield the processor until another thread has made a condition true."""
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0)


def in_child(function):
    """Fork, and return whether `function` returns something true there."""
    # Not within `catch_warnings`: from Python 3.14 that takes a lock, which a fork can leave held.
    pid = os.fork()
    if pid == 0:
        try:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(PATIENCE)
            os._exit(0 if function() else 1)
        finally:
            os._exit(2)
    return os.waitpid(pid, 0)[1] == 0
