"""Callers whose every step the test decides, and the rule for who goes next, written naively."""

import asyncio
import contextvars
from collections import Counter

from fairshare_cache import BusyError


class Caller:
    """A task that asks for a slot, and holds it until it is told to leave."""

    def __init__(self, semaphore, tenant, within=None):
        self.tenant, self.state, self.within = tenant, "waiting", within
        self._done = asyncio.Event()
        context = within.context.copy() if within else contextvars.Context()
        self.task = asyncio.get_running_loop().create_task(self._run(semaphore), context=context)

    async def _run(self, semaphore):
        try:
            async with semaphore.slot(self.tenant):
                self.state, self.context = "running", contextvars.copy_context()
                await self._done.wait()
        except BusyError as error:
            self.state, self.error = "refused", error
        finally:
            if self.state != "refused":
                self.state = "gone"

    async def leave(self):
        self._done.set()
        await settle()


async def settle():
    for _ in range(4):
        await asyncio.sleep(0)


async def ask(semaphore, tenants, within=None):
    callers = [Caller(semaphore, tenant, within) for tenant in tenants]
    await settle()
    return callers


def states(callers):
    """The first letter of each one's state, with "x" for those that were refused."""
    return "".join("x" if each.state == "refused" else each.state[0] for each in callers)


def is_idle(semaphore):
    stats = semaphore.stats()
    return (stats.running, stats.waiting) == (0, 0)


def random_options(rng, tenants):
    slots = rng.randint(1, 6)
    reserves = Counter(rng.choices(tenants, k=rng.randrange(slots)))
    limits = {each: rng.randint(max(1, reserves[each]), slots) for each in tenants if rng.random() < 0.3}
    return {
        "slots": slots,
        "spare": rng.choice([0, rng.randrange(slots)]),
        "reserves": reserves,
        "limits": limits,
    }


class Model:
    def __init__(self, slots, spare, reserves, limits):
        self.slots, self.spare, self.reserves, self.limits = slots, spare, reserves, limits
        self.running = Counter()
        self.waiting = []  # of (tenant, waiter)
        self.line = []  # a tenant goes to the back when it begins to wait, or its number running changes

    def may_start(self, tenant):
        free, own = self.slots - self.running.total(), self.running[tenant]
        return free > 0 and own < self.limits.get(tenant, own + 1) and (own == 0 or free > self.spare)

    def waiters(self, tenant):
        return [waiter for each, waiter in self.waiting if each == tenant]

    def next_waiter(self):
        allowed = [each for each in self.line if self.waiters(each) and self.may_start(each)]
        if allowed:
            return self.waiters(min(allowed, key=lambda each: self.running[each] - self.reserves[each]))[0]
        return None

    def add_running(self, tenant, change):
        self.running[tenant] += change
        self._to_the_back(tenant)

    def enqueue(self, tenant, waiter):
        if not self.waiters(tenant):
            self._to_the_back(tenant)
        self.waiting.append((tenant, waiter))

    def _to_the_back(self, tenant):
        self.line = [each for each in self.line if each != tenant] + [tenant]
