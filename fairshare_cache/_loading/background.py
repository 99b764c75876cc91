"""Refreshes that nobody waits for. Each has a thread or a task of its own, which ends with it."""

import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Hashable
from typing import Any, Final, Protocol

from .._core.backend import HIT, Ticket
from .._core.errors import logger
from .._core.keys import pinned
from .._core.process import after_fork, bare_lock, start_daemon
from . import frameworks
from .nesting import Call, innermost
from .slots import holding
from .steps import UNKNOWN_LOOP, is_asyncio

MOST_AT_ONCE: Final = 32


class Detached(Protocol):
    """A call's arguments, made safe from what its caller does next."""

    def check_keys(self) -> None:
        """Raise if they no longer give the keys that are being refreshed."""

    def run_body(self) -> Any: ...


class Refreshes:
    """Those that are running in this process.

    A tenant may start one only while it has fewer than could still start, so it can have half at most.
    """

    def __init__(self) -> None:
        self.lock = bare_lock()
        self.tenants: dict[Call, Hashable] = {}
        self.tasks: dict[Call, Any] = {}  # asyncio holds them only weakly

    def add(self, call: Call, tenant: Hashable) -> bool:
        with self.lock:
            self._remove_ended()
            held = list(self.tenants.values()).count(tenant)
            if held >= MOST_AT_ONCE - len(self.tenants):
                return False
            self.tenants[call] = pinned(tenant)
            return True

    def remove(self, call: Call) -> None:
        with self.lock:
            self.tenants.pop(call, None)
            self.tasks.pop(call, None)

    def _remove_ended(self) -> None:
        """An interrupt or a closed loop may have kept one from leaving."""
        for call in list(self.tenants):
            if call.loop.is_closed() if call in self.tasks else call.tickets is None:
                self.remove(call)


running = Refreshes()


class Background:
    """Takes one function's refreshes off its callers. `run(call, body)` is the loader's `RUN`."""

    def __init__(
        self,
        title: str,
        run: Callable[[Call, Callable[[], Any]], Any],
        interrupt: Callable[[Call], object],
        detach: Callable[[Any, list[Ticket]], Detached],
        background_context: Callable[[], Any] | None,
    ) -> None:
        self._name = f"refresh of {title}"
        self._run = run
        self._interrupt = interrupt
        self._detach = detach
        self._background_context = background_context
        self._has_warned = False

    def is_for(self, call: Call) -> bool:
        """If not, the call refreshes in place, as it would without `background`."""
        # Nobody waits for an outer refresh, and it must not be built from a value that is itself due.
        if call.arguments is None or _is_within_a_refresh():
            return False
        obstacle = frameworks.obstacle(call.loop is not None)
        if obstacle is not None and not self._has_warned:
            self._has_warned = True
            logger().warning("The caller waits for each %s, because %s", self._name, obstacle)
        return obstacle is None

    def start(self, caller: Call, tickets: list[Ticket]) -> bool:
        """Take the tickets over and leave the caller their old values, unless too many are running."""
        call = Call(caller.loop)
        call.in_background = True
        served = [_as_served(ticket) for ticket in caller.tickets or ()]
        has_started = False
        try:
            call.tickets = tickets
            if call.loop is not UNKNOWN_LOOP and running.add(call, tickets[0].key[0]):
                work = call, self._surroundings(call), self._detach(caller.arguments, tickets)
                for ticket in tickets:
                    ticket.call = call
                has_started = self._spawn(*work)
        finally:
            if has_started:
                caller.tickets = served
            else:
                call.tickets = None
                running.remove(call)
        return has_started

    def _surroundings(self, call: Call) -> list[Any]:
        """Called by the caller. Return the context managers for the refresh to run in, outermost first."""
        is_async = call.loop is not None
        managers = frameworks.for_a_task() if is_async else frameworks.for_a_thread()
        if self._background_context is not None:
            managers.append(own := self._background_context())
            if not (hasattr(type(own), "__enter__") or (is_async and hasattr(type(own), "__aenter__"))):
                hint = ". Only an async function can have an async one" * hasattr(type(own), "__aenter__")
                raise TypeError(f"background_context must return a context manager, not {own!r}{hint}")
        return managers

    def _spawn(self, call: Call, managers: list[Any], detached: Detached) -> bool:
        context = contextvars.copy_context()
        context.run(innermost.set, None)  # it holds up no body that its caller is within
        context.run(holding.set, None)  # and so it borrows no slot
        if call.loop is None:
            call.thread = 0
            return start_daemon(self._name, context.run, self._refresh, call, managers, detached) is not None
        try:
            if is_asyncio(call.loop):
                refresh = self._refresh_async(call, managers, detached)
                task = running.tasks[call] = call.loop.create_task(refresh, name=self._name, context=context)
                task.add_done_callback(lambda _: self._after_task(call))
            else:
                spawn = sys.modules["trio"].lowlevel.spawn_system_task
                spawn(self._refresh_async, call, managers, detached, name=self._name, context=context)
        except RuntimeError:  # the loop is ending
            return False
        return True

    def _after_task(self, call: Call) -> None:
        running.remove(call)
        self._interrupt(call)  # in case it was cancelled before its first step
        call.tickets = None

    def _refresh(self, call: Call, managers: list[Any], detached: Detached) -> None:
        def body() -> Any:
            for manager in managers:
                stack.enter_context(manager)
            untouched = contextvars.copy_context()
            detached.check_keys()
            value = detached.run_body()
            untouched.run(detached.check_keys)
            return value

        call.thread, has_ended = threading.get_ident(), False
        try:
            with contextlib.ExitStack() as stack:  # until it is stored, as pickling a result may run queries
                self._run(call, body)
                has_ended = True
        except BaseException:
            self._log_failure(has_ended)
        finally:
            running.remove(call)

    async def _refresh_async(self, call: Call, managers: list[Any], detached: Detached) -> None:
        async def body() -> Any:
            for manager in managers:
                if hasattr(type(manager), "__aenter__"):
                    await stack.enter_async_context(manager)
                else:
                    stack.enter_context(manager)
            untouched = contextvars.copy_context()
            detached.check_keys()
            value = await detached.run_body()
            untouched.run(detached.check_keys)
            return value

        has_ended = False
        try:
            async with contextlib.AsyncExitStack() as stack:
                await self._run(call, body)
                has_ended = True
        except Exception:  # which would end a whole trio program
            self._log_failure(has_ended)
        finally:
            running.remove(call)

    def _log_failure(self, has_ended: bool) -> None:
        if has_ended:  # or else the loader has logged it
            logger().exception("The %s ended, but cleaning up after it failed", self._name)


def _is_within_a_refresh() -> bool:
    outer = innermost.get()
    while outer is not None and not (outer.running and outer.in_background):
        outer = outer.outer
    return outer is not None


def _as_served(ticket: Ticket) -> Ticket:
    served = Ticket(None, ticket.key, ticket.pin, ())
    served.value, served.status = ticket.value, HIT
    return served


@after_fork
def _start_afresh() -> None:
    running.__init__()  # type: ignore[misc]
