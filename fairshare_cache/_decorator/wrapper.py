"""The text of a decorated function: its key, the back end's lines for a hit, and the loader's for a miss."""

import functools
import textwrap
from collections.abc import Callable, MutableSet
from inspect import Parameter
from typing import Any, Final

from .._core.backend import Entries
from .._core.subclasses import UnkeyableError
from .._loading.background import Background
from .._loading.loader import RUN, Loader
from .._loading.semaphore import FairSemaphore
from .call_keys import CallKeys
from .calls import BatchCall, DetachedCall
from .options import LoadOptions
from .source import Source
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
    $found, $missing = $look_up(*$batch.arguments[0], **$batch.arguments[1])
    if not $missing:
        return $found
    $call = $loader.begin_batch($missing)
"""
_BATCH_UNCACHED: Final = """\
    if not ($items := $batch.distinct_items()):
        return {{}}
    return $batch.uncached_result($items, {await_}$batch.uncached_run($items)())
"""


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
        source.provide(
            BatchCall=functools.partial(BatchCall, keys, batch),
            look_up=keys.batch_look_up(entries.hit_code()),
        )
        opening += f"    $batch = $BatchCall({packed})\n"
        keying, packed = _BATCH_KEYING, "*$batch.arguments"
        body, result = "$batch.next_run($call.tickets)()", "$batch.result($found, $call.tickets)"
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
        functools.partial(DetachedCall, keys),
        options.background_context,
    )
