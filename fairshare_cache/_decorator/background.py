"""Refreshes that nobody waits for. Each has a thread or a task of its own, which ends with it."""

import contextlib
import contextvars
import os
import sys
import threading
from collections.abc import Hashable
from typing import Any, Final

from .._backend import Call
from .._keys import pinned
from .._threads import start_daemon
from .calls import Calls
from .deadlock import enter_body, innermost
from .keys import detached
from .loading import Loader
from .signals import UNKNOWN_LOOP, is_asyncio
from .source import POSITIONAL

MOST_AT_ONCE: Final = 32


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


class Background:
    def __init__(self, calls: Calls, loader: Loader) -> None:
        self._calls = calls
        self._body = calls.target.function
        self._name = f"refresh of {calls.target.title}"
        self._loader = loader

    def start(self, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> bool:
        """Hand the refresh over, or put it off if there is no place. Return whether steps are left."""
        if call.loop is UNKNOWN_LOOP or not _places.take(call):
            return self._loader.skip_refresh(call)
        context = contextvars.copy_context()
        context.run(innermost.set, None)  # it holds up no body that its caller is within
        args, kwargs = self._detach(args, kwargs)
        if call.loop is None:
            call.thread = 0
            if start_daemon(self._name, context.run, self._refresh, call, args, kwargs):
                return False
        else:
            with contextlib.suppress(RuntimeError):  # the loop is ending
                if is_asyncio(call.loop):
                    self._start_task(call, self._refresh_async(call, args, kwargs), context)
                else:
                    spawn = sys.modules["trio"].lowlevel.spawn_system_task
                    spawn(self._refresh_async, call, args, kwargs, name=self._name, context=context)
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

    def _refresh(self, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        loader, call.thread = self._loader, threading.get_ident()
        try:
            untouched = contextvars.copy_context()
            self._check_key(call, args, kwargs)
            enter_body(call)
            value = self._body(*args, **kwargs)
            untouched.run(self._check_key, call, args, kwargs)
            if loader.keep(call, value):
                loader.carry_out(call)
        except BaseException:
            if loader.abandon(call):
                loader.carry_out(call)
        finally:
            _places.free(call)

    async def _refresh_async(self, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        loader = self._loader
        try:
            untouched = contextvars.copy_context()
            self._check_key(call, args, kwargs)
            enter_body(call)
            value = await self._body(*args, **kwargs)
            untouched.run(self._check_key, call, args, kwargs)
            if loader.keep(call, value):
                await loader.carry_out_async(call)
        except BaseException as error:
            with contextlib.suppress(Exception):  # which would end a whole trio program
                if loader.abandon(call):
                    await loader.carry_out_async(call)
            if not isinstance(error, Exception):
                raise
        finally:
            _places.free(call)

    def _check_key(self, call: Call, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        """The caller has moved on, and the result must not be another call's or another tenant's."""
        if self._calls.key_of(*args, **kwargs) != call.key:
            raise RuntimeError(
                f"the {self._name} is no longer the call that started it: an argument has been changed, "
                "or its tenant or key depends on the thread. Use a ContextVar, or leave background= out"
            )


def _after_fork() -> None:
    global _places
    _places = Places()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
