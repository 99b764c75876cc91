"""Handing out a semaphore's slots to threads, greenlets and tasks, by the rule in `turns.py`.

Nesting works as in make's job server: whoever holds a slot has one to lend. So a slot is used by a chain of
requests, each lent it by the one before, and is freed when they have all left.

An interrupt can strike anywhere. So a request leaves by setting `left` or by outliving its owner, neither of
which takes a call, and whoever has to wait looks for such requests. If a change is cut short, the next one
starts again from `held` and `waiting`.
"""

import math
import sys
import threading
import warnings
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from time import monotonic
from typing import Any, Final, TypeVar

from .._core.backend import Steps
from .._core.errors import BusyError, level_of_caller
from .._core.keys import holds_still, pinned, unpinned
from .._core.process import after_fork, bare_lock
from .._core.stats import IDLE_TENANTS_KEPT, SlotStats
from .._core.tenancy import Lookalikes
from .nesting import Call, innermost
from .steps import cannot_sleep, has_stopped, is_closed, run, run_async, running_loop, signal_for
from .turns import Lane, Turns

T = TypeVar("T")

# A waiter looks up now and then for slots that were never given back. The more there are, the less often.
CHECK_SECONDS_FOR_EACH: Final = 0.05
LONGEST_CHECK_SECONDS: Final = 10.0

holding: ContextVar["Request | None"] = ContextVar("holding", default=None)
"""The innermost request whose work this code is. Tasks that it starts inherit it, as does `to_thread`."""


class Account(Lane):
    __slots__ = ("acquired", "held_seconds", "is_named", "rejected", "wait_seconds")

    def __init__(self, name: Hashable, reserve: int, limit: int, is_named: bool) -> None:
        Lane.__init__(self, name, reserve, limit)
        self.is_named = is_named
        self.acquired = self.rejected = 0
        self.wait_seconds = self.held_seconds = 0.0

    def add(self, other: "Account") -> None:
        self.acquired += other.acquired
        self.rejected += other.rejected
        self.wait_seconds += other.wait_seconds
        self.held_seconds += other.held_seconds

    def row(self) -> tuple[int, int, int, int, float, float]:
        """The fields of `SlotStats`, which takes too long to make under the lock."""
        waiting = len(self.waiters)
        return self.running, waiting, self.acquired, self.rejected, self.wait_seconds, self.held_seconds


class Request:
    """One wish for a slot: `take`, or else `wait`, then `enter` the work, and in any case `release`."""

    __slots__ = (
        *("account", "askers", "borrower", "is_held", "left", "lender", "lenders", "loop"),
        *("marker", "outer", "owner", "signal", "since", "slots", "tenant", "thread"),
    )

    def __init__(self, slots: "Slots", tenant: Hashable, loop: Any, owner: Callable[[], object]) -> None:
        self.slots = slots
        self.tenant = tenant  # settled
        self.loop = loop  # None if it blocks its thread
        self.owner = owner  # returns None once nobody is left to release it
        self.thread = threading.get_ident()
        self.outer = holding.get()
        self.is_held = self.left = False
        self.account: Any = None
        self.since = 0.0  # when it began to wait, and then when it got its slot
        self.marker: Any = None
        self.signal: Any = None  # from when it queues until it has woken up with a slot
        self.lender: Request | None = None
        self.borrower: Request | None = None
        self.lenders: Any = ()  # while it waits, the holders that it is nested in
        self.askers: Any = None  # and the other way round, in order

    def take(self) -> bool:
        """Take a slot if no wait is needed for it, or none is possible."""
        slots = self.slots
        if slots.lookalikes.named_by_text and self.tenant not in slots.accounts:
            slots.lookalikes.check(self.tenant)
        if slots.change(Slots.take, self):
            return True
        if cannot_sleep(self.loop):
            slots.warn_of_blocking()
            self.take_out_of_turn()
            return True
        return False

    def take_out_of_turn(self) -> None:
        self.slots.change(Slots.take_out_of_turn, self)

    def wait(self, call: Call | None = None) -> Steps[None]:
        """The calls that it holds up can be asked for it, so that those who wait for them may lend theirs."""
        slots, held_up = self.slots, [call] if call else []
        outer = innermost.get()
        while outer is not None:
            held_up.append(outer)
            outer = outer.outer
        self.signal = signal = signal_for(self.loop)
        self.since = now = started = monotonic()
        try:
            for each in held_up:
                if each.queued is None:
                    each.queued = {}
                each.queued[self] = None
            while not slots.change(Slots.queue, self):
                if self.left:
                    raise slots.busy_error(self.tenant, has_waited=False)
                check = min(CHECK_SECONDS_FOR_EACH * (1 + len(slots.waiting)), LONGEST_CHECK_SECONDS)
                signal.timeout = seconds = min(check, started + slots.timeout - now)
                if seconds <= 0 and slots.change(Slots.refuse, self):
                    raise slots.busy_error(self.tenant, has_waited=True)
                if seconds > 0 and (yield signal):
                    now += seconds  # a test may have frozen the clock, and must not wait for ever
                now = max(monotonic(), now)
        finally:
            for each in held_up:
                (each.queued or {}).pop(self, None)

    def can_lend(self) -> bool:
        return self.is_held and not self.left and self.borrower is None

    def is_gone(self) -> bool:
        """Whether it will never be released, or cannot wake up to use a slot."""
        if self.left or self.owner() is None:
            return True
        return has_stopped(self.loop) if self.signal is not None else is_closed(self.loop)

    def enter(self) -> None:
        """Make what follows in this context the holder's work."""
        self.marker = holding.set(self)

    def release(self) -> None:
        """It may be repeated, and called on a request that has no slot."""
        self.left = True
        self.slots.change(Slots.retire, self)
        # Those that have left are dropped, or a task that starts its own successor would keep them all.
        while self.outer is not None and self.outer.left:
            self.outer = self.outer.outer
        marker, self.marker = self.marker, None
        # Generators can leave out of order, and one that entered later must go on lending.
        if marker is not None and holding.get() is self:
            try:
                holding.reset(marker)
            except ValueError:  # it is released in another context, as by a dependency of FastAPI's
                pass


class Slot:
    """If an interrupt keeps `__exit__` from even starting, the slot is freed once this object has gone."""

    __slots__ = ("__weakref__", "_request", "_slots", "_tenant")

    def __init__(self, slots: "Slots", tenant: Hashable) -> None:
        self._slots = slots
        self._tenant = tenant
        self._request: Request | None = None

    def __enter__(self) -> None:
        request = self._ask(None)
        try:
            if not request.take():
                run(request.wait())
            request.enter()
        except BaseException:
            request.left = True
            request.release()
            raise

    async def __aenter__(self) -> None:
        request = self._ask(running_loop())
        try:
            if not request.take():
                await run_async(request.wait())
            request.enter()
        except BaseException:
            request.left = True
            request.release()
            raise

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        if (request := self._request) is not None:
            request.left = True
            request.release()

    async def __aexit__(self, kind: object, error: object, traceback: object) -> None:
        self.__exit__(kind, error, traceback)

    def _ask(self, loop: Any) -> Request:
        if self._request is not None and not self._request.left:
            raise RuntimeError("this slot is in use: call slot() again for each `with`")
        self._request = request = Request(self._slots, self._tenant, loop, weakref.ref(self))
        return request


class Slots:
    """The state of one semaphore. Every method that takes a request is called through `change`."""

    def __init__(
        self,
        slots: int,
        *,
        amounts: dict[Hashable, tuple[int, int]] | None = None,
        default_limit: int = sys.maxsize,
        spare: int = 0,
        max_waiting: int = sys.maxsize,
        timeout: float = math.inf,
    ) -> None:
        """`amounts` has the reserve and the limit of each tenant that is named."""
        self.slots = slots
        self.default_limit = default_limit
        self.max_waiting = max_waiting
        self.timeout = timeout
        self.turns = Turns(slots, spare)
        self.held: dict[Request, None] = {}  # with any that has left, but whose borrower has not
        self.waiting: dict[Request, None] = {}
        self.accounts: dict[Hashable, Account] = {}
        for tenant, (reserve, limit) in (amounts or {}).items():
            account = Account(pinned(tenant), reserve, limit, is_named=True)
            self.accounts[account.name] = account
        self.lookalikes = Lookalikes("semaphore")
        self.lookalikes.watch(amounts or ())
        # Unnamed tenants with nothing running or waiting, oldest first. Past the bound, only totals are kept.
        self.idle: OrderedDict[Account, None] = OrderedDict()
        self.forgotten = Account(None, 0, 0, is_named=False)
        self.lock = bare_lock()
        self.busy = self.damaged = self.has_warned = False
        self.arrivals = 0  # since the last sweep
        _everything.add(self)

    def change(self, method: Callable[["Slots", Any], T], request: Any) -> T | bool:
        with self.lock:
            # A finalizer or a signal handler must not wait. A sweep finds what it leaves.
            if self.busy:
                return True
            try:
                self.busy = True
                if self.damaged:
                    self._rebuild()
                self.damaged = True
                result = method(self, request)
                self.damaged = False
                return result
            finally:
                self.busy = False

    def take(self, request: Request) -> bool:
        account, lender = self._account_of(request.tenant), request.outer
        while lender is not None and not (lender.slots is self and lender.can_lend()):
            lender = lender.outer
        if lender is None and not self.turns.may_start(account):
            return False
        request.account = account
        self._grant(request, lender)
        return True

    def take_out_of_turn(self, request: Request) -> None:
        request.account = self._account_of(request.tenant)
        self._grant(request, None)

    def queue(self, request: Request) -> bool:
        """Return whether it has a slot. If not, it is now waiting, or has been refused and has `left`."""
        if not request.is_held:
            # A sweep visits every holder, so newcomers to a queue share the cost of one.
            self.arrivals += 1
            if request in self.waiting or not self.waiting or self.arrivals >= len(self.held):
                self.sweep()
        if request.is_held or (request not in self.waiting and self.take(request)):
            request.signal = None
            return True
        if request not in self.waiting:
            request.account = account = self._account_of(request.tenant)
            request.lenders = [each for each in holders(request.outer) if each.slots is self]
            if len(account.waiters) >= self.max_waiting and not request.lenders:
                self.refuse(request)
            else:
                self.waiting[request] = None
                self._enqueue(request)
        return False

    def refuse(self, request: Request) -> bool:
        """Unless it has just been given a slot."""
        if request.is_held:
            return False
        request.left = True
        request.account.rejected += 1
        self.retire(request)
        return True

    def lend(self, pair: tuple[Request, Request]) -> None:
        lender, request = pair
        if lender.can_lend() and request in self.waiting:
            self._serve(request, lender)

    def retire(self, request: Request) -> None:
        """Forget a request that has left, and pass on any slot that this frees."""
        if request in self.waiting:
            self._dequeue(request)
        while request.left and request in self.held:
            lender, borrower = request.lender, request.borrower
            if lender is None:
                if borrower is None:  # or else it stays, since the slot counts as its tenant's
                    self._free(request)
                return
            del self.held[request]
            lender.borrower, request.lender, request.borrower = borrower, None, None
            if borrower is not None:
                borrower.lender = lender
            self._serve_askers(lender)
            request = lender

    def sweep(self, _: None = None) -> None:
        """Free the slots that will never be given back."""
        self.arrivals = 0
        for request in [each for each in self.held if each.borrower is None and each.is_gone()]:
            is_asleep = not request.left and request.signal is not None
            request.left = True
            self.retire(request)
            if is_asleep:  # its loop stopped before it could wake up, and may run again
                request.is_held = request.left = False

    def stats(self) -> SlotStats:
        return SlotStats(*map(sum, zip(*[row for _, row in self._rows()], strict=True)))

    def tenant_stats(self) -> dict[Hashable, SlotStats]:
        return {unpinned(name): SlotStats(*row) for name, row in self._rows()[1:] if holds_still(name)}

    def busy_error(self, tenant: Hashable, has_waited: bool) -> BusyError:
        if has_waited:
            return BusyError(
                f"no slot came free for {tenant!r} within timeout={self.timeout:g} seconds", tenant
            )
        cause = f"it has as many callers waiting as max_waiting={self.max_waiting} allows"
        return BusyError(f"no slot is free for {tenant!r}, and {cause}", tenant)

    def warn_of_blocking(self) -> None:
        if not self.has_warned:
            self.has_warned = True
            warnings.warn(
                "no slot of a FairSemaphore was free, and waiting would block this thread's event loop, "
                "so the call runs beyond the bound. Await it under asyncio or trio, or run it in a thread",
                stacklevel=level_of_caller(),
            )

    def _rows(self) -> list[tuple[Hashable, Any]]:
        """The first is for all the tenants that have been forgotten."""
        self.change(Slots.sweep, None)
        with self.lock:
            return [(each.name, each.row()) for each in [self.forgotten, *self.accounts.values()]]

    def _account_of(self, tenant: Hashable) -> Account:
        account = self.accounts.get(tenant)
        if account is None:
            account = Account(pinned(tenant), 0, self.default_limit, is_named=False)
            self.accounts[account.name] = account
            self._note_if_idle(account)
        elif not account.running and account in self.idle:  # it may only borrow, or be refused
            self.idle.move_to_end(account)
        return account

    def _note_if_idle(self, account: Account) -> None:
        if not (account.running or account.waiters or account.is_named):
            self.idle[account] = None
            while len(self.idle) > IDLE_TENANTS_KEPT:
                oldest = self.idle.popitem(last=False)[0]
                if self.accounts.pop(oldest.name, None) is not None:
                    self.forgotten.add(oldest)

    def _grant(self, request: Request, lender: Request | None) -> None:
        account = request.account
        request.lender, request.since = lender, monotonic()
        self.held[request] = None
        request.is_held = True
        account.acquired += 1
        if lender is None:
            self.idle.pop(account, None)
            self.turns.start(account)
        else:
            lender.borrower = request

    def _free(self, request: Request) -> None:
        account = request.account
        del self.held[request]
        account.held_seconds += monotonic() - request.since
        self.turns.stop(account)
        self._note_if_idle(account)
        self._hand_out()

    def _serve(self, request: Request, lender: Request | None) -> None:
        """One whose loop has stopped is passed over. If that runs again, it wakes up and queues again."""
        request.signal.set()
        self._dequeue(request)
        if not request.is_gone():
            self._grant(request, lender)

    def _serve_askers(self, lender: Request) -> None:
        while lender.askers and lender.can_lend():
            self._serve(next(iter(lender.askers)), lender)

    def _hand_out(self) -> None:
        while (request := self.turns.next_waiter()) is not None:
            self._serve(request, None)

    def _enqueue(self, request: Request) -> None:
        self.idle.pop(request.account, None)
        self.turns.enqueue(request.account, request)
        for lender in request.lenders:
            lender.askers = lender.askers or OrderedDict()
            lender.askers[request] = None

    def _dequeue(self, request: Request) -> None:
        del self.waiting[request]
        self.turns.dequeue(request.account, request)
        for lender in request.lenders:
            del lender.askers[request]
        request.account.wait_seconds += monotonic() - request.since
        request.lenders, request.since = (), monotonic()
        self._note_if_idle(request.account)

    def _rebuild(self) -> None:
        self.turns = Turns(self.slots, self.turns.spare)
        for account in [*self.accounts.values()]:
            account.reset()
        for request in self.held:
            request.is_held, request.borrower, request.askers = True, None, None
            self.waiting.pop(request, None)
        for request in self.held:
            if request.lender is None:
                self.idle.pop(request.account, None)
                self.turns.start(request.account)
            else:
                request.lender.borrower = request
        for request in self.waiting:
            for lender in request.lenders:
                lender.askers = None
        for request in self.waiting:
            self._enqueue(request)
        for account in [*self.accounts.values()]:
            self._note_if_idle(account)
        for lender in list(self.held):
            self._serve_askers(lender)
        self._hand_out()
        self.sweep()


def lend_to(requests: list[Request], lenders: list[Request]) -> None:
    """Holders that are waiting for these requests' work lend them their slots."""
    for request in requests:
        for lender in lenders:
            if lender.slots is request.slots:
                lender.slots.change(Slots.lend, (lender, request))


def holders(request: Request | None) -> list[Request]:
    """Those of a request and its outer ones that still hold a slot, the innermost first."""
    found = []
    while request is not None:
        if request.is_held and not request.left:
            found.append(request)
        request = request.outer
    return found


_everything: Final["weakref.WeakSet[Slots]"] = weakref.WeakSet()


@after_fork
def _free_other_threads_slots() -> None:
    for slots in list(_everything):
        slots.lock, slots.busy, slots.damaged = bare_lock(), False, True
        slots.waiting.clear()  # any that lives on, as a greenlet does, queues again when it next looks up
        for request in slots.held:
            request.left |= request.thread != threading.get_ident()
