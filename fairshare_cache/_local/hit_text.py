"""The lines with which a decorated function answers a hit, in either build."""

import math
from typing import Any, Final

from .._core.backend import Code
from .records import COMPILED

NOTHING: Final = object()
"""What `LocalEntries.hit` returns for a miss."""

# `LocalEntries.hit` written out, because in pure Python one more call would add half to its cost.
_HIT: Final = """\
    try:
        $entry = $table.get($key)
    except $TypeError:
        $key = $freeze($key)
        $entry = $table.get($key)
    if $entry is not None{fresh}:
        $owner = $entry.owner
        if (
            $entry.stamp is $owner.stamp
            or $entry.stamp is $owner.timed_stamp and $timer() < $entry.deadline[0]
        ) and $owner.credit:
            $owner.credit -= 1
            $scope.hits += 1
            return $entry.value
        if $touch($entry):
            $scope.hits += 1
            return $entry.value
"""
_FRESH: Final = " and $clock() < $due.get($entry, $long_ago)"

# Python code is slow to read the fields of compiled records.
_COMPILED_HIT: Final = """\
    try:
        $value = $hit($key)
    except $TypeError:
        $key = $freeze($key)
        $value = $hit($key)
    if $value is not $nothing:
        return $value
"""


def hit_text(entries: Any) -> Code:
    if COMPILED:
        return _COMPILED_HIT, {"hit": entries.hit, "nothing": NOTHING, "TypeError": TypeError}
    store, ages = entries.store, entries.ages
    values: dict[str, Any] = {
        "table": store.table,
        "timer": store.timer,
        "touch": store.touch,
        "scope": entries.scope,
        "TypeError": TypeError,
    }
    if ages is not None:
        values.update(clock=ages.clock, due=ages.due, long_ago=-math.inf)
    return _HIT.format(fresh="" if ages is None else _FRESH), values
