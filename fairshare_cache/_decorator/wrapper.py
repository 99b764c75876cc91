"""The text of a decorated function: its key, the back end's lines for a hit, and the loader's for a miss."""

from collections.abc import Callable, MutableSet
from inspect import Parameter
from typing import Any

from .._core.backend import Entries, Ticket
from .._loading.background import Background
from .._loading.loader import RUN, Loader
from .._loading.semaphore import FairSemaphore
from .calls import Calls
from .keys import detached
from .options import LoadOptions
from .source import POSITIONAL, Source


def make_wrapper(
    calls: Calls,
    entries: Entries,
    options: LoadOptions,
    semaphore: FairSemaphore | None,
    classes: MutableSet[type] | None,
) -> Callable[..., Any]:
    target = calls.target
    slots = None if semaphore is None else semaphore._slots
    loader = Loader(
        entries, calls, target.title, target.is_async, options.store_if, options.check_results, slots
    )
    source, key_lines, tags = calls.wrapper_source()
    hit, values = entries.hit_code()
    source.provide(**values, body=target.function)
    if classes is not None:
        source.provide(classes=classes, isinstance=isinstance, type=type)
        receiver = "cls" if target.signature_is_exact else "(args and args[0])"
        key_lines += f"    if $isinstance({receiver}, $type):\n        $classes.add({receiver})\n"
    keying = f"{key_lines}{hit}    $call = $loader.begin($key, {tags})\n"
    if options.background:
        keying += f"    $call.arguments = {source.packed()}\n"
        loader.background = _background(calls, loader, options)
    miss = _run_lines(source, loader, f"$body({source.arguments()})", target.is_async)
    return source.define(calls.or_uncached(source, keying, miss), is_async=target.is_async)


def _run_lines(source: Source, loader: Loader, body: str, is_async: bool) -> str:
    source.provide(loader=loader, BaseException=BaseException)
    if is_async:
        return RUN.format(body=body, await_="await ", carry_out="carry_out_async")
    return RUN.format(body=body, await_="", carry_out="carry_out")


def _background(calls: Calls, loader: Loader, options: LoadOptions) -> Background:
    title, is_async = calls.target.title, calls.target.is_async
    source = Source([Parameter(name, Parameter.POSITIONAL_ONLY) for name in ("claimed", "refresh")], title)
    lines = "    $call = claimed\n" + _run_lines(source, loader, "refresh()", is_async)
    return Background(
        title,
        source.define(lines, is_async=is_async),
        loader.interrupt,
        lambda arguments, tickets: _DetachedCall(calls, arguments, tickets),
        options.background_context,
    )


class _DetachedCall:
    """The caller may change a container and change it back, and a proxy may go by thread."""

    def __init__(self, calls: Calls, arguments: Any, tickets: list[Ticket]) -> None:
        (args, kwargs), parameters = arguments, calls.target.parameters
        given = dict(zip([each.name for each in parameters if each.kind in POSITIONAL], args, strict=False))
        kept = [each.default for each in parameters] + list(map((given | kwargs).get, calls.ignored))
        self._args, self._kwargs = detached((args, kwargs), kept)
        self._calls = calls
        self._key = tickets[0].key

    def run_body(self) -> Any:
        return self._calls.target.function(*self._args, **self._kwargs)

    def check_keys(self) -> None:
        """The caller has moved on, and the result must not be another call's or another tenant's."""
        if self._calls.key_of(*self._args, **self._kwargs) != self._key:
            raise RuntimeError(
                f"the refresh of {self._calls.target.title} is no longer the call that started it: "
                "an argument has been changed, or its tenant or key depends on the thread. "
                "Use a ContextVar, or background_context="
            )
