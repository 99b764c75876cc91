"""Seeded histories: the rule is followed, the bound holds, no slot is lost and nobody starves."""

import random
from collections import Counter

import pytest

from fairshare_cache import FairSemaphore
from fairshare_cache._loading.turns import Lane, Turns

from .tools import Caller, Model, ask, is_idle, random_options, settle

TENANTS = "abcde"


def test_the_rule_alone_chooses_as_the_model_does():
    for seed in range(80):
        rng = random.Random(seed)
        model = Model(**random_options(rng, TENANTS))
        turns = Turns(model.slots, model.spare)
        lanes = {each: Lane(each, model.reserves[each], model.limits.get(each, 1000)) for each in TENANTS}
        for step in range(150):
            tenant, chance = rng.choice(TENANTS), rng.random()
            assert turns.may_start(lanes[tenant]) == model.may_start(tenant), seed
            if chance < 0.02 or (chance < 0.5 and model.may_start(tenant)):  # some go out of turn
                turns.start(lanes[tenant]), model.add_running(tenant, 1)
            elif chance < 0.5:
                turns.enqueue(lanes[tenant], (tenant, step)), model.enqueue(tenant, (tenant, step))
            elif chance < 0.6 and model.waiting:
                tenant, waiter = model.waiting.pop(rng.randrange(len(model.waiting)))
                turns.dequeue(lanes[tenant], waiter)
            elif model.running.total():
                tenant = rng.choice(list(model.running.elements()))
                turns.stop(lanes[tenant]), model.add_running(tenant, -1)
            while (waiter := model.next_waiter()) is not None:
                assert turns.next_waiter() == waiter, seed
                tenant = waiter[0]
                turns.dequeue(lanes[tenant], waiter), model.waiting.remove((tenant, waiter))
                turns.start(lanes[tenant]), model.add_running(tenant, 1)
            assert turns.next_waiter() is None, seed


def in_state(callers, state):
    return [each for each in callers if each.state == state]


async def test_the_semaphore_runs_and_refuses_those_that_the_model_does():
    for seed in range(40):
        rng = random.Random(seed)
        options, most = random_options(rng, TENANTS), rng.choice([0, 2, 1000])
        semaphore, model = FairSemaphore(**options, max_waiting=most), Model(**options)
        expected, acquired = {}, Counter()

        for step in range(1000):
            live = [each for each, state in expected.items() if state in ("waiting", "running")]
            if step < 60 and (not live or rng.random() < 0.6):
                caller = Caller(semaphore, tenant := rng.choice(TENANTS))
                if model.may_start(tenant) or len(model.waiters(tenant)) < most:
                    model.enqueue(tenant, caller)
                expected[caller] = "waiting" if (tenant, caller) in model.waiting else "refused"
            elif live:
                (caller := rng.choice(live)).task.cancel()
                if expected[caller] == "running":
                    model.add_running(caller.tenant, -1)
                else:
                    model.waiting.remove((caller.tenant, caller))
                expected[caller] = "gone"
            else:
                break
            while (caller := model.next_waiter()) is not None:
                model.waiting.remove((caller.tenant, caller)), model.add_running(caller.tenant, 1)
                expected[caller] = "running"
                acquired[caller.tenant] += 1
            await settle()
            assert {each: each.state for each in expected} == expected, seed

        stats = semaphore.tenant_stats()
        assert Counter({tenant: each.acquired for tenant, each in stats.items()}) == acquired
        assert semaphore.stats().rejected == len(in_state(expected, "refused")) and is_idle(semaphore)


async def test_nested_callers_that_come_and_go_in_any_order_keep_the_bound_and_lose_no_slot():
    for seed in range(30):
        rng = random.Random(seed)
        slots = rng.randint(1, 3)
        semaphore, callers = FairSemaphore(slots), []
        for step in range(1000):
            running, waiting = in_state(callers, "running"), in_state(callers, "waiting")
            if step < 50 and (not running or rng.random() < 0.55):
                parents = [None, *running * 3, *[each for each in callers if hasattr(each, "context")][-2:]]
                callers += await ask(semaphore, rng.choice("ab"), rng.choice(parents))
            elif running:
                for each in rng.choices(running * 2 + waiting, k=2):  # so that some go as they are served
                    each.task.cancel()
                await settle()
            else:
                assert not waiting, seed
                break
            running, waiting = in_state(callers, "running"), in_state(callers, "waiting")
            lenders = {outer for each in running for outer in outers(each)}
            stats = semaphore.stats()
            assert len(set(running) - lenders) <= stats.running <= min(slots, len(running)), seed
            assert stats.waiting == len(waiting) and (stats.running == slots or not waiting), seed
            assert not any(set(outers(each)) & (set(running) - lenders) for each in waiting), seed
        assert is_idle(semaphore)


def outers(caller):
    while (caller := caller.within) is not None:
        yield caller


@pytest.mark.parametrize("seed", range(15))
async def test_nobody_starves_though_every_tenant_always_wants_more(seed):
    rng = random.Random(seed)
    semaphore = FairSemaphore(**random_options(rng, TENANTS))
    callers, running = await ask(semaphore, sorted(TENANTS * 8)), []
    served = Counter()
    for step in range(160):
        running += [each for each in in_state(callers, "running") if each not in running]
        await (oldest := running.pop(0)).leave()
        served[oldest.tenant] += step >= 80
        callers.remove(oldest)
        callers += await ask(semaphore, oldest.tenant)
    assert all(served[each] >= 2 for each in TENANTS), served
    for each in callers:
        each.task.cancel()
    await settle()
