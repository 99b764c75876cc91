"""Refreshes that nobody waits for. Each has a thread or a task of its own, which ends with it."""

import contextlib
import contextvars
import os
import sys
import threading
from collections.abc import AsyncIterator, Hashable, Iterator
from typing import Any, Final

from .._backend import Call
from .._keys import pinned
from .._threads import start_daemon
from . import frameworks
from .calls import Calls
from .deadlock import enter_body, innermost
from .keys import detached
from .loading import Loader
from .options import BackgroundContext
from .signals import UNKNOWN_LOOP, is_asyncio
from .source import POSITIONAL

MOST_AT_ONCE: Final = 32
_SWALLOWED: Final = "the refresh has no result, since its background_context swallowed an exception"

_within: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("within", default=None)
"""The end of the background refresh that this code runs in. A task that it starts may outlive it."""


class Places:
    """The refreshes that are running in this process.

    A tenant may start one only while it has fewer than are free, so it can take half at most.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.tenants: dict[Call, Hashable] = {}
        self.tasks: dict[Call, Any] = {}  # asyncio holds them only weakly

    def take(self, call: Call) -> bool:
        tenant = call.key[0]
        with self.lock:
            for other in list(self.tenants):  # an interrupt or a closed loop may have kept one from leaving
                if other.ended or (other in self.tasks and other.loop.is_closed()):
                    self.free(other)
            held = list(self.tenants.values()).count(tenant)
            if held >= MOST_AT_ONCE - len(self.tenants):
                return False
            self.tenants[call] = pinned(tenant)
            return True

    def free(self, call: Call) -> None:
        with self.lock:
            self.tenants.pop(call, None)
            self.tasks.pop(call, None)


_places = Places()


def surroundings(is_async: bool, background_context: BackgroundContext | None) -> list[Any]:
    """Called by the caller. Return the context managers that its refresh is to run in, outermost first."""
    managers = [_refreshing(), *(frameworks.for_a_task() if is_async else frameworks.for_a_thread())]
    if background_context is not None:
        managers.append(own := background_context())
        if not (hasattr(type(own), "__enter__") or (is_async and hasattr(type(own), "__aenter__"))):
            hint = ". Only an async function can have an async one" * hasattr(type(own), "__aenter__")
            raise TypeError(f"background_context must return a context manager, not {own!r}{hint}")
    return managers


@contextlib.contextmanager
def entered(managers: list[Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for manager in managers:
            stack.enter_context(manager)
        yield
        return
    raise RuntimeError(_SWALLOWED)


@contextlib.asynccontextmanager
async def entered_async(managers: list[Any]) -> AsyncIterator[None]:
    async with contextlib.AsyncExitStack() as stack:
        for manager in managers:
            if hasattr(type(manager), "__aenter__"):
                await stack.enter_async_context(manager)
            else:
                stack.enter_context(manager)
        yield
        return
    raise RuntimeError(_SWALLOWED)


@contextlib.contextmanager
def _refreshing() -> Iterator[None]:
    _within.set(end := threading.Event())
    try:
        yield
    finally:
        end.set()


def is_within_a_refresh() -> bool:
    end = _within.get()
    return end is not None and not end.is_set()


class Background:
    def __init__(self, calls: Calls, loader: Loader) -> None:
        self._calls = calls
        self._body = calls.target.function
        self._name = f"refresh of {calls.target.title}"
        self._loader = loader
        self._has_warned = False

    def stays(self, call: Call) -> bool:
        """Leave the call `running` if it is to refresh in place, as it would without `background`."""
        # Nobody waits for an outer refresh, and it must not be built from a value that is itself due.
        if not is_within_a_refresh():
            obstacle = frameworks.obstacle(call.loop is not None)
            if obstacle is None:
                return False
            if not self._has_warned:
                self._has_warned = True
                _logger().warning("The caller waits for each %s, because %s", self._name, obstacle)
        enter_body(call)
        return True

    def start(self, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Hand the refresh over, or put it off if there is no place. Return whether steps are left."""
        if call.loop is UNKNOWN_LOOP or not _places.take(call):
            return self._loader.skip_refresh(call)
        try:
            around = surroundings(call.loop is not None, self._loader.options.background_context)
        except Exception:
            _places.free(call)
            raise
        context = contextvars.copy_context()
        context.run(innermost.set, None)  # it holds up no body that its caller is within
        args, kwargs = self._detach(args, kwargs)
        if call.loop is None:
            call.thread = 0
            if start_daemon(self._name, context.run, self._refresh, call, around, args, kwargs):
                return False
        else:
            with contextlib.suppress(RuntimeError):  # the loop is ending
                if is_asyncio(call.loop):
                    self._start_task(call, self._refresh_async(call, around, args, kwargs), context)
                else:
                    spawn = sys.modules["trio"].lowlevel.spawn_system_task
                    spawn(self._refresh_async, call, around, args, kwargs, name=self._name, context=context)
                return False
        _places.free(call)
        return self._loader.skip_refresh(call)

    def _detach(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, Any]:
        """The caller may change a container and change it back, and a proxy may go by thread."""
        parameters = self._calls.target.parameters
        given = dict(zip([each.name for each in parameters if each.kind in POSITIONAL], args, strict=False))
        kept = [each.default for each in parameters] + list(map((given | kwargs).get, self._calls.ignored))
        return detached((args, kwargs), kept)  # type: ignore[no-any-return]

    def _start_task(self, call: Call, refresh: Any, context: contextvars.Context) -> None:
        def ended(_: object) -> None:
            _places.free(call)
            if not call.ended:  # cancelled before its first step
                self._loader.interrupt(call)

        task = _places.tasks[call] = call.loop.create_task(refresh, name=self._name, context=context)
        task.add_done_callback(ended)

    def _refresh(self, call: Call, around: list[Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        loader, call.thread = self._loader, threading.get_ident()
        try:
            with entered(around):  # until it is stored, since pickling a result may run its queries
                untouched = contextvars.copy_context()
                self._check_key(call, args, kwargs)
                enter_body(call)
                value = self._body(*args, **kwargs)
                untouched.run(self._check_key, call, args, kwargs)
                if loader.keep(call, value):
                    loader.carry_out(call)
        except BaseException:
            if self._abandon(call):
                loader.carry_out(call)
        finally:
            _places.free(call)

    async def _refresh_async(
        self, call: Call, around: list[Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        loader = self._loader
        try:
            async with entered_async(around):
                untouched = contextvars.copy_context()
                self._check_key(call, args, kwargs)
                enter_body(call)
                value = await self._body(*args, **kwargs)
                untouched.run(self._check_key, call, args, kwargs)
                if loader.keep(call, value):
                    await loader.carry_out_async(call)
        except BaseException as error:
            with contextlib.suppress(Exception):  # which would end a whole trio program
                if self._abandon(call):
                    await loader.carry_out_async(call)
            if not isinstance(error, Exception):
                raise
        finally:
            _places.free(call)

    def _abandon(self, call: Call) -> bool:
        if call.ended and isinstance(sys.exception(), Exception):
            _logger().exception("The %s ended, but cleaning up after it failed", self._name)
        return self._loader.abandon(call)

    def _check_key(self, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """The caller has moved on, and the result must not be another call's or another tenant's."""
        if self._calls.key_of(*args, **kwargs) != call.key:
            raise RuntimeError(
                f"the {self._name} is no longer the call that started it: an argument has been changed, "
                "or its tenant or key depends on the thread. Use a ContextVar, or background_context="
            )


def _logger() -> Any:
    import logging  # slow to import, and seldom needed

    return logging.getLogger("fairshare_cache")


def _after_fork() -> None:
    global _places
    _places = Places()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
