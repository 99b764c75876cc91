"""The text of a decorated function. It calls the body itself, so that only its own frame stands between."""

from collections.abc import Callable, MutableSet
from typing import Any, Final

from .._backend import Entries
from .background import Background
from .calls import Calls
from .loading import Loader

_MISS: Final = """\
    try:
        if $loader.claim($call):
            {carry_out}
{detach}\
        if not $call.running:
            return $call.value
        $value = {await_}$body({arguments})
        if $loader.keep($call, $value):
            {carry_out}
        return $value
    except $BaseException:
        try:
            if $loader.abandon($call):
                {carry_out}
        finally:
            $call.ended = True  # so that nobody joins it, even if that was cut short too
{fall_back}\
        raise
"""
_DETACH: Final = """\
        if $call.refreshes and not $background.stays($call):
            $value = $call.value
            if $background.start($call, {packed}):
                {carry_out}
            return $value
"""
_FALL_BACK: Final = """\
        if $loader.serves_old($call):
            return $call.value
"""


def make_wrapper(
    calls: Calls, entries: Entries, loader: Loader, classes: MutableSet[type] | None
) -> Callable[..., Any]:
    target, options = calls.target, loader.options
    source, key_lines, tags = calls.wrapper_source()
    hit, values = entries.hit_code()
    source.provide(**values, loader=loader, body=target.function, BaseException=BaseException)
    if classes is not None:
        source.provide(classes=classes, isinstance=isinstance, type=type)
        receiver = "cls" if target.signature_is_exact else "(args and args[0])"
        key_lines += f"    if $isinstance({receiver}, $type):\n        $classes.add({receiver})\n"
    carry_out = "await $loader.carry_out_async($call)" if target.is_async else "$loader.carry_out($call)"
    detach = ""
    if options.background:
        source.provide(background=Background(calls, loader))
        detach = _DETACH.format(packed=source.packed(), carry_out=carry_out)
    miss = _MISS.format(
        carry_out=carry_out,
        detach=detach,
        await_="await " if target.is_async else "",
        arguments=source.arguments(),
        fall_back="" if options.refresh_after is None else _FALL_BACK,
    )
    keying = f"{key_lines}{hit}    $call = $loader.begin($key, {tags})\n"
    return source.define(calls.or_uncached(source, keying, miss), is_async=target.is_async)
