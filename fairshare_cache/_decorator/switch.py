"""Turning every decorated function's caching off. Their code is swapped, so that hits never have to ask."""

import contextlib
import weakref
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

from .._core.process import after_fork, bare_lock


class _Switch:
    """One wrapper's. It lives in the wrapper's own namespace, and so no longer than the wrapper does."""

    def __init__(self, wrapper: Any, define_disabled: Callable[[], Any]) -> None:
        self._wrapper = weakref.ref(wrapper)
        self._define_disabled = define_disabled
        self._enabled: CodeType = wrapper.__code__
        self._disabled: CodeType | None = None

    def turn(self, is_disabled: bool) -> None:
        if (wrapper := self._wrapper()) is None:
            return
        if is_disabled and self._disabled is None:
            twin = self._define_disabled()
            wrapper.__globals__.update(twin.__globals__)
            self._disabled = twin.__code__
        wrapper.__code__ = self._disabled if is_disabled else self._enabled


_switches: weakref.WeakSet[_Switch] = weakref.WeakSet()
_blocks: set[object] = set()  # the `disabled` blocks that are open, in any thread
_lock = bare_lock()


def register(wrapper: Any, define_disabled: Callable[[], Any]) -> None:
    switch = wrapper.__globals__["<switch>"] = _Switch(wrapper, define_disabled)
    with _lock:
        _switches.add(switch)
        if _blocks:
            switch.turn(is_disabled=True)


@contextlib.contextmanager
def disabled() -> Iterator[None]:
    """Within this block every decorated function, in every thread, runs its body and stores nothing."""
    block = object()
    try:
        _blocks.add(block)
        _turn_all()
        yield
    finally:
        _blocks.discard(block)
        _turn_all()


def _turn_all() -> None:
    with _lock:
        for switch in list(_switches):
            switch.turn(is_disabled=bool(_blocks))


@after_fork
def _start_afresh() -> None:
    global _lock
    _lock = bare_lock()
