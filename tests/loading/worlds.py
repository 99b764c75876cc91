"""What the contracts of loading run in: a back end, a scheduler, and a source that the test controls."""

import contextlib
import functools
import inspect
import threading
from concurrent.futures import Future
from contextvars import copy_context

import anyio
from anyio.from_thread import start_blocking_portal

from fairshare_cache import reserved_cache

from .. import loads
from ..support import PATIENCE, Clock, in_thread

SCHEDULERS = ["threads", "asyncio", "trio"]


def eventually(condition):
    pause = threading.Event()
    for _ in range(PATIENCE * 1000):
        if condition():
            return
        pause.wait(0.001)
    raise AssertionError("the condition never came true")


class World:
    """`new_cache(clock, **options)` gives the cache. On Redis each is a new handle, as in another process."""

    def __init__(self, portal, new_cache, advance_server, is_batched):
        self.is_batched = is_batched  # whether each call of a source is a batch of one
        self.portal = portal
        self.clock = Clock()
        self.new_cache = functools.partial(new_cache, self.clock)
        self.sources = []
        self._advance_server = advance_server

    def source(self, **options):
        self.sources.append(Source(self, options))
        return self.sources[-1]

    def start(self, function, *args):
        if self.portal is None:
            return in_thread(copy_context().run, function, *args)
        return self.portal.start_task_soon(function, *args)

    def do(self, function, *args, **kwargs):
        """Use a cache, or a view of one, whether or not it must be awaited."""

        async def run():
            result = function(*args, **kwargs)
            return await result if hasattr(result, "__await__") else result

        return function(*args, **kwargs) if self.portal is None else self.portal.call(run)

    def advance(self, seconds):
        """Move every clock, and wake the waiters to read it."""
        self._advance_server(seconds)
        self.clock.now += seconds
        loads.wake_waiters()

    def settle(self):
        """Wait for the refreshes in the background."""
        eventually(lambda: not loads.refreshing())


@contextlib.contextmanager
def open_world(monkeypatch, scheduler, new_cache, advance_server=lambda seconds: None):
    scheduler, is_batched, _ = scheduler.partition(", batched")
    with contextlib.nullcontext() if scheduler == "threads" else start_blocking_portal(scheduler) as portal:
        world = World(portal, new_cache, advance_server, bool(is_batched))
        loads.use_clock(monkeypatch, world.clock)
        try:
            yield world
        finally:
            for source in world.sources:
                source.holding = False
                for run in source.runs:
                    run.finish()
        world.settle()
        eventually(loads.is_at_rest)


class Run:
    """One run of a body. Unless the test says otherwise, it returns its number."""

    def __init__(self, number):
        self.number = self.usual = number
        self.outcome = Future()

    def finish(self, *value):
        if not self.outcome.done():
            self.outcome.set_result(value[0] if value else self.usual)

    def fail(self, error):
        self.outcome.set_exception(error)


class Source:
    """A cached `load(org, key)`. While it is `holding`, each run lasts until the test ends it."""

    def __init__(self, world, options):
        self.world, self.runs, self.holding = world, [], False
        self.within = None  # what the next run returns the result of
        lock = threading.Lock()

        def begin():
            with lock:
                self.runs.append(run := Run(len(self.runs) + 1))
                within, self.within = self.within, None
                if not self.holding:
                    run.finish()
            return run, within

        def load(org, key):
            run, within = begin()
            result = run.outcome.result(PATIENCE)
            return result if within is None else within()

        async def load_async(org, key):
            run, within = begin()
            while not run.outcome.done():
                await anyio.sleep(0.001)
            result = run.outcome.result()
            return result if within is None else await within()

        self._lock = lock
        self.cache = options.pop("cache") if "cache" in options else world.new_cache()
        options = {"tenant": "org", "name": "load", "takeover_after": 1000} | options
        decorate = _as_batch_of_one if world.is_batched else reserved_cache
        self.load = decorate(cache=self.cache, **options)(load if world.portal is None else load_async)

    def __call__(self, org="a", key="key"):
        return self.start(org, key).result(PATIENCE)

    def start(self, org="a", key="key"):
        return self.world.start(self.load, org, key)

    @contextlib.contextmanager
    def held(self):
        """Hold the one run that begins within this block, or soon after."""
        before, self.holding = len(self.runs), True
        yield
        eventually(lambda: len(self.runs) > before)
        with self._lock:
            self.holding = False

    def lead(self, org="a", key="key"):
        """Start a call that runs the body, and hold it there."""
        with self.held():
            return self.start(org, key)

    def join(self, count, org="a", key="key"):
        """Start calls that wait, one after another."""
        calls = []
        for waiters in range(self.waiters() + 1, self.waiters() + 1 + count):
            calls.append(self.start(org, key))
            eventually(lambda waiters=waiters: self.waiters() == waiters)
        return calls

    def interrupt(self, call, run):
        if self.world.portal is None:
            run.fail(KeyboardInterrupt())
        else:
            call.cancel()

    def control(self, name, *args, **kwargs):
        """`cache_invalidate` or `cache_clear`, in the form that suits the function."""
        prefix = "cache_" if self.world.portal is None else "cache_a"
        return self.world.do(getattr(self.load, prefix + name), *args, **kwargs)

    def stats(self, org="a"):
        return self.world.do(self.cache.for_tenant(org).stats)

    def waiters(self):
        return loads.waiters(self.load)


def _as_batch_of_one(**options):
    def decorate(body):
        def many(org, key):
            return {key[0]: body(org, key[0])}

        async def many_async(org, key):
            return {key[0]: await body(org, key[0])}

        def one(org, key):
            return batch(org, [key])[key]

        async def one_async(org, key):
            return (await batch(org, [key]))[key]

        is_async = inspect.iscoroutinefunction(body)
        batch = reserved_cache(batch="key", **options)(many_async if is_async else many)
        single = functools.update_wrapper(one_async if is_async else one, batch)
        single.cache_invalidate = lambda org, key: batch.cache_invalidate(org, [key])
        single.cache_ainvalidate = lambda org, key: batch.cache_ainvalidate(org, [key])
        return single

    return decorate


def results(*calls):
    """Each call's value, or the type of its error."""
    return [type(error) if (error := call.exception(PATIENCE)) else call.result() for call in calls]
