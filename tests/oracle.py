"""Threads, tasks and processes call, refresh and invalidate, and every value that they get is checked.

The rule: a call gets only its own key's value, and if it starts after an invalidation has returned, none that
was read before that. Each worker's choices are seeded, though their interleaving is not.

With local copies, other processes are held to that only once the clock, which the writers move, has gone on.
"""

import contextlib
import itertools
import logging
import math
import multiprocessing
import random
import time
from collections import Counter

import anyio

from fairshare_cache import reserved_cache

from .support import PATIENCE, together

TENANTS, KEYS = "abc", range(4)
ROWS = list(itertools.product(TENANTS, KEYS))
processes = multiprocessing.get_context("spawn")


class Database:
    """Each row's version, and the latest whose invalidation has returned. Processes share it."""

    def __init__(self, staleness=0):
        self.staleness, self.now = staleness, processes.RawValue("d")
        self.written, self.invalidated = (processes.RawArray("q", len(ROWS)) for _ in range(2))
        self.lock = processes.Lock()


class Service:
    """One process's functions. `page` is built from `plain`, so it is invalidated after that."""

    def __init__(self, database, cache, options):
        self.database, self.cache = database, cache
        self._fails = itertools.cycle([False] * 9 + [True])
        self._invalidated, self._writes = [0] * len(ROWS), itertools.count(1)  # by this process

        def cached(function, **more):
            tags = more | {"tags": lambda key: [f"{function.__name__}:{key}"]}
            return reserved_cache(cache=cache, tenant="org", name=function.__name__, **tags, **options)(
                function
            )

        @cached
        def plain(org, key):
            version = database.written[ROWS.index((org, key))]
            time.sleep(0.0002)
            return self._result("plain", org, key, version)

        @cached
        async def awaited(org, key):
            version = database.written[ROWS.index((org, key))]
            for _ in range(3):
                await anyio.lowlevel.checkpoint()
            return self._result("awaited", org, key, version)

        @cached
        def page(org, key):
            return "page", *plain(org, key)[1:]

        def many(org, key):
            versions = [database.written[ROWS.index((org, each))] for each in key]
            time.sleep(0.0002)
            self._result("many", org, None, math.inf)
            return {each: ("many", org, each, version) for each, version in zip(key, versions, strict=True)}

        self.functions = {"many": cached(many, batch="key"), "plain": plain, "awaited": awaited, "page": page}

    def _result(self, *result):
        if next(self._fails):
            raise LookupError(*result)
        return result

    def write(self, rng, org, key):
        database, row = self.database, ROWS.index((org, key))
        with database.lock:
            database.written[row] = version = database.written[row] + 1
        for name, function in self.functions.items():
            choice = rng.random()
            if choice < 0.7:
                function.cache_invalidate(org, [key] if name == "many" else key)
            elif choice < 0.9:
                self.cache.for_tenant(org).invalidate_tag(f"{name}:{key}")
            elif choice < 0.95:
                function.cache_clear(tenant=org)
            else:
                self.cache.for_tenant(org).clear()
        with database.lock:
            self._invalidated[row] = max(self._invalidated[row], version)
            if not database.staleness or next(self._writes) % 3 == 0:
                database.now.value += database.staleness
                for row, version in enumerate(self._invalidated):
                    database.invalidated[row] = max(database.invalidated[row], version)

    @contextlib.contextmanager
    def checked(self, name, org, key, seen):
        row = ROWS.index((org, key))
        oldest, results = max(self.database.invalidated[row], self._invalidated[row]), []
        try:
            yield results.append
        except LookupError as error:
            seen["failed"] += 1
            results.append((name, *error.args[1:]))
        seen["foreign"] += results[0][:3] != (name, org, key)
        seen["stale"] += results[0][3] < oldest
        seen[name] += 1

    def requests(self, rng, count):
        for _ in range(count):
            org, key = rng.choice(ROWS)
            if rng.random() < (0.03 if self.database.staleness else 0.1):  # or few copies would last
                self.write(rng, org, key)
            yield org, key

    def thread(self, rng, count, seen):
        for org, key in self.requests(rng, count):
            name = rng.choice(["plain", "plain", "page", "many"])
            if name == "many":
                self.batch(org, rng.sample(KEYS, 3), seen)
                continue
            with self.checked(name, org, key, seen) as note:
                note(self.functions[name](org, key))

    def batch(self, org, keys, seen):
        seen["batches"] += 1
        with contextlib.ExitStack() as stack:
            notes = {key: stack.enter_context(self.checked("many", org, key, seen)) for key in keys}
            try:
                found = self.functions["many"](org, keys)
            except LookupError as error:
                found = {key: (*error.args[:2], key, math.inf) for key in keys}
            for key, note in notes.items():
                note(found[key])

    async def task(self, rng, count, seen):
        for org, key in self.requests(rng, count):
            with anyio.CancelScope() as scope, self.checked("awaited", org, key, seen) as note:
                if rng.random() < 0.2:
                    scope.cancel()
                note(await self.functions["awaited"](org, key))
            seen["cancelled"] += scope.cancelled_caught

    def run(self, seed, count):
        """Return what was seen by four threads, an asyncio loop and a trio one, of `count` calls each."""

        async def tasks(rng, seen):
            async with anyio.create_task_group() as group:
                for _ in range(8):
                    group.start_soon(self.task, random.Random(rng.random()), count // 8, seen)

        def work(number):
            seen, rng = Counter(), random.Random(f"{seed} {number}")
            if number < 2:
                anyio.run(tasks, rng, seen, backend=["asyncio", "trio"][number])
            else:
                self.thread(rng, count, seen)
            return seen

        log = logging.getLogger("fairshare_cache")
        was_disabled, log.disabled = log.disabled, True
        try:
            return sum(together(6, work), Counter())
        finally:
            log.disabled = was_disabled


def _worker(database, open_cache, rounds, seed, barrier, results):
    for options, count in rounds:
        service = Service(database, open_cache(database), options)
        barrier.wait(PATIENCE)
        results.put(service.run(seed, count))
        barrier.wait(4 * PATIENCE)


def in_processes(open_cache, rounds, workers=2, staleness=0):
    """Yield what the workers saw in each round, which is a pair of the decorator's options and a count."""
    shared = Database(staleness), open_cache, rounds
    barrier, results = processes.Barrier(workers), processes.Queue()
    started = [
        processes.Process(target=_worker, args=(*shared, each, barrier, results)) for each in range(workers)
    ]
    try:
        for process in started:
            process.start()
        for _ in rounds:
            yield sum((results.get(timeout=4 * PATIENCE) for _ in started), Counter())
    finally:
        for process in started:
            process.kill()
            process.join()


def wrong(seen):
    return seen["stale"] + seen["foreign"]
