"""The text of a decorated function: its key, the back end's lines for a hit, and the loader's for a miss."""

import textwrap
from collections.abc import Callable, MutableSet
from inspect import Parameter
from typing import Any, Final

from .._core.backend import Entries, Ticket
from .._core.subclasses import UnkeyableError
from .._loading.background import Background
from .._loading.loader import RUN, Loader
from .._loading.semaphore import FairSemaphore
from .batches import Arguments, batch_result
from .call_keys import CallKeys
from .keys import detached
from .options import LoadOptions
from .source import POSITIONAL, Source
from .switch import register

# The body runs outside the handler, so that its own errors are not chained to ours.
_WRAPPER: Final = """\
{opening}\
    try:
{keying}\
    except $unkeyable as $error:
        $warn_uncached($error, {packed})
    else:
{miss}\
{uncached}\
"""
_BATCH_KEYING: Final = """\
    $found, $missing = $look_up(*$listed[0], **$listed[1])
    if not $missing:
        return $found
    $call = $loader.begin_batch($missing)
"""
_BATCH_UNCACHED: Final = """\
    $run = $batch.with_items($listed, $batch.items_of($listed))
    if not $batch.items_of($listed):
        return {{}}
    return $batch.uncached_result($listed, {await_}$body(*$run[0], **$run[1]))
"""
_BATCH_BODY: Final = "$body(*($run := $batch.for_run($listed, $call.tickets))[0], **$run[1])"


def make_wrapper(
    keys: CallKeys,
    entries: Entries,
    options: LoadOptions,
    semaphore: FairSemaphore | None,
    classes: MutableSet[type] | None,
) -> Callable[..., Any]:
    target, batch = keys.target, keys.batch
    loader = Loader(
        entries,
        keys,
        target.title,
        target.is_async,
        options.store_if,
        options.check_results,
        None if semaphore is None else semaphore._slots,
        None if batch is None else batch.values_for,
    )
    source, key_lines, tags = keys.wrapper_source()
    source.provide(
        body=target.function, unkeyable=(UnkeyableError, RecursionError), warn_uncached=keys.warn_uncached
    )
    await_, opening, packed = "await " * target.is_async, "", source.packed()
    if classes is not None:
        source.provide(classes=classes, isinstance=isinstance, type=type)
        receiver = "cls" if target.signature_is_exact else "(args and args[0])"
        opening = f"    if $isinstance({receiver}, $type):\n        $classes.add({receiver})\n"
    if batch is None:
        hit, values = entries.hit_code()
        source.provide(**values)
        keying = f"{key_lines}{hit}    $call = $loader.begin($key, {tags})\n"
        body, result = f"$body({source.arguments()})", "$loader.result($call)"
        uncached = f"    return {await_}{body}\n"
    else:
        source.provide(batch=batch, look_up=keys.batch_look_up(entries.hit_code()), batch_result=batch_result)
        opening += f"    $listed = $batch.listed({packed})\n"
        keying, packed = _BATCH_KEYING, "*$listed"
        body, result = _BATCH_BODY, "$batch_result($found, $missing, $call.tickets)"
        uncached = _BATCH_UNCACHED.format(await_=await_)
    if options.background:
        keying += f"    $call.arguments = [{packed}]\n"
        loader.background = _background(keys, loader, options)
    text = _WRAPPER.format(
        opening=opening,
        keying=textwrap.indent(keying, "    "),
        packed=packed,
        miss=textwrap.indent(_run_lines(source, keys, loader, body, result), "    "),
        uncached=uncached,
    )
    wrapper = source.define(text, is_async=target.is_async)

    source.provide(check_tenant=keys.check_tenant)
    disabled = f"{opening}    $check_tenant({packed})\n{uncached}"
    register(wrapper, lambda: source.define(disabled, is_async=target.is_async))
    return wrapper


def _run_lines(source: Source, keys: CallKeys, loader: Loader, body: str, result: str) -> str:
    source.provide(loader=loader, BaseException=BaseException)
    is_async = keys.target.is_async
    return RUN.format(
        body=body,
        result=result,
        keep="keep" if keys.batch is None else "keep_batch",
        await_="await " * is_async,
        carry_out="carry_out_async" if is_async else "carry_out",
    )


def _background(keys: CallKeys, loader: Loader, options: LoadOptions) -> Background:
    title = keys.target.title
    source = Source([Parameter(name, Parameter.POSITIONAL_ONLY) for name in ("claimed", "refresh")], title)
    lines = "    $call = claimed\n" + _run_lines(source, keys, loader, "refresh()", "None")
    return Background(
        title,
        source.define(lines, is_async=keys.target.is_async),
        loader.interrupt,
        lambda arguments, tickets: _DetachedCall(keys, arguments, tickets),
        options.background_context,
    )


class _DetachedCall:
    """The caller may change a container and change it back, and a proxy may go by thread."""

    def __init__(self, keys: CallKeys, arguments: Any, tickets: list[Ticket]) -> None:
        (args, kwargs), parameters = arguments, keys.target.parameters
        given = dict(zip([each.name for each in parameters if each.kind in POSITIONAL], args, strict=False))
        kept = [each.default for each in parameters] + list(map((given | kwargs).get, keys.ignored))
        self._arguments: Arguments = detached((args, kwargs), kept)
        self._keys = keys
        self._tickets = tickets

    def run_body(self) -> Any:
        batch = self._keys.batch
        args, kwargs = self._arguments if batch is None else batch.for_run(self._arguments, self._tickets)
        return self._keys.target.function(*args, **kwargs)

    def check_keys(self) -> None:
        """The caller has moved on, and the result must not be another call's or another tenant's."""
        found = self._keys.keys_of(*self._arguments)
        if any(found.get(ticket.item) != ticket.key for ticket in self._tickets):
            raise RuntimeError(
                f"the refresh of {self._keys.target.title} is no longer the call that started it: "
                "an argument has been changed, or its tenant or key depends on the thread. "
                "Use a ContextVar, or background_context="
            )
