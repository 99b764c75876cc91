"""Putting a decorated function together from checked options."""

import functools
import sys
import weakref
from collections.abc import Callable, MutableSet
from dataclasses import dataclass
from types import FunctionType
from typing import Any

from .._core.backend import Entries, Function
from .._loading.semaphore import FairSemaphore
from .batches import BatchParameter
from .call_keys import CallKeys, KeyOptions
from .controls import Controls
from .methods import ClassMethod, Method, invalidate_for_every_class
from .options import LoadOptions
from .portability import signature_of, stand_in_for
from .target import Target, function_of_partialmethod
from .wrapper import make_wrapper


@dataclass(frozen=True)
class Decorator:
    keys: KeyOptions
    loads: LoadOptions
    cache: Any  # as given: a cache or a view, or None for a new cache for each function
    new_cache: Callable[[], object]
    name: str | None

    def __call__(self, function: Any) -> Any:
        if isinstance(function, staticmethod):
            return staticmethod(self._wrap(Target(function.__func__), is_method=False)[0])
        if isinstance(function, classmethod):
            return ClassMethod(self._wrap(Target(function.__func__), is_method=True)[0])
        if isinstance(function, functools.partialmethod):
            function = function_of_partialmethod(function)
        if not callable(function):
            hint = "; put @property above it" if isinstance(function, property) else ""
            raise TypeError(f"@reserved_cache decorates functions, not {function!r}{hint}")

        target = Target(function)
        receiver = target.receiver
        # A key need not hold the class, so where `classmethod` would hide it, the wrapper notes it.
        classes: weakref.WeakSet[type] = weakref.WeakSet()
        noted = classes if receiver == "cls" and sys.version_info >= (3, 13) else None
        wrapper, entries = self._wrap(target, is_method=receiver in ("self", "cls"), classes=noted)
        if receiver is None:
            return wrapper
        if receiver not in ("self", "cls"):
            return Method(wrapper, lambda: self._wrap(target, is_method=True)[0])
        method = Method(wrapper)
        if receiver == "cls":
            batch = None if self.keys.batch is None else BatchParameter(target, self.keys.batch)
            invalidate_for_every_class(method, wrapper, lambda: {*classes, *entries.receivers()}, batch)
        return method

    def _wrap(
        self, target: Target, *, is_method: bool, classes: MutableSet[type] | None = None
    ) -> tuple[Any, Entries]:
        cache: Any = self.new_cache() if self.cache is None else self.cache
        entries: Entries = cache._entries_of(self._describe(target))
        if entries.driver is not None and entries.driver.is_async and not target.is_async:
            raise TypeError(
                f"{target.title} is not an async function, so it cannot await this cache. "
                "Give it a synchronous cache opened on the same name"
            )
        self.loads.check_against(entries.ttl)
        keys = CallKeys(target, self.keys, entries.token, entries.instance_code() if is_method else None)
        most = self.loads.max_loads
        semaphore = FairSemaphore(most) if isinstance(most, int) else most
        wrapper: Any = make_wrapper(keys, entries, self.loads, semaphore, classes)

        # The attributes of a class or a callable object are its state, and not for copying.
        updated = functools.WRAPPER_UPDATES if isinstance(target.function, FunctionType) else ()
        functools.update_wrapper(wrapper, target.function, updated=updated)
        vars(wrapper).update(
            Controls(keys, entries, self.keys.typed).methods(), cache=cache, semaphore=semaphore
        )
        return wrapper, entries

    def _describe(self, target: Target) -> Function:
        return Function(
            body=target.function,
            title=target.title,
            name=self.name or target.stable_name,
            own_name=target.stable_name,
            receiver=target.receiver,
            owns_cache=self.cache is None,
            signature=signature_of(
                target, self.keys.tenant, self.keys.ignore, self.keys.key, self.keys.typed, self.keys.batch
            ),
            stand_in=stand_in_for(target),
            version=self.loads.version,
            ttl=self.loads.ttl,
            takeover_after=self.loads.takeover_after,
            refresh_after=self.loads.refresh_after,
        )
