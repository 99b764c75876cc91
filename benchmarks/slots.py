"""What a slot of a FairSemaphore costs, when it is free and when many tenants wait for it."""

import asyncio
import threading

from harness import BUILD, OURS, race, ratio, report, verdict

from fairshare_cache import FairSemaphore

SLOTS = 10
OPERATIONS = 20_000
ROUNDS = 9


def uncontended() -> None:
    fair, plain = FairSemaphore(SLOTS), threading.Semaphore(SLOTS)

    def ours():
        for _ in range(OPERATIONS):
            with fair.slot("acme"):
                pass

    def theirs():
        for _ in range(OPERATIONS):
            plain.acquire()
            plain.release()

    times = race({OURS: ours, "threading.Semaphore": theirs}, OPERATIONS, ROUNDS)
    report(f"A free slot ({verdict(ratio(times, 'threading.Semaphore'), 2)})", times)


class Crowd:
    """Each tenant has one task, which asks again as soon as it has had its slot."""

    def __init__(self, waiting: int) -> None:
        self.runner = asyncio.Runner()
        self.semaphore = FairSemaphore(SLOTS)
        self.left = 0
        loop = self.runner.get_loop()
        self.tasks = [loop.create_task(self.work(tenant)) for tenant in range(SLOTS + waiting)]

    async def work(self, tenant: int) -> None:
        while True:
            async with self.semaphore.slot(tenant):
                await asyncio.sleep(0)
            self.left -= 1
            if self.left == 0:
                self.runner.get_loop().stop()

    def serve(self) -> None:
        self.left = OPERATIONS
        self.runner.get_loop().run_forever()


def contended() -> None:
    many, few = Crowd(10_000), Crowd(10)
    with many.runner, few.runner:
        times = race({OURS: many.serve, "with 10 waiting": few.serve}, OPERATIONS, ROUNDS)
    report(f"A slot with 10,000 tenants waiting ({verdict(ratio(times, 'with 10 waiting'), 2)})", times)


if __name__ == "__main__":
    print(f"{BUILD}\n")
    uncontended()
    contended()
