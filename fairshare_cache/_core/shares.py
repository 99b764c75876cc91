"""Checking sizes, reserves and limits, and turning percentages into amounts."""

import math
import numbers
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Final, NamedTuple, TypeAlias, cast

from .errors import raise_unless_it_recurs
from .mapping import UNSET

Amount: TypeAlias = float | str
"""A number in the units of `maxsize`, or a percentage such as `"20%"`."""

AUTO: Final = "auto"
BYTES: Final = "bytes"
_PICKLE_PROTOCOL: Final = 5  # fixed, so that sizes do not change with the default


class Terms(NamedTuple):
    """What the settings say of one tenant. None leaves an amount to the default."""

    reserve: float | None = None
    limit: float | None = None
    given_reserve: Amount | None = None  # as written
    given_limit: Amount | None = None


UNNAMED: Final = Terms()


class Shares(NamedTuple):
    """How a cache is divided, in the units of its `maxsize`."""

    maxsize: float
    reserves: dict[Hashable, float]
    default_reserve: float | None  # None stands for "auto"
    limits: dict[Hashable, float]
    default_limit: float
    sized: bool  # whether entries have sizes other than 1
    whole: bool  # whether a part of the cache is rounded down to a whole number
    given: dict[str, Any]  # the settings as written, so that percentages follow a new maxsize

    @property
    def unreserved(self) -> float:
        """The room outside the fixed reserves."""
        return self.maxsize - sum(self.reserves.values())

    def by_tenant(self) -> dict[Hashable, Terms]:
        columns = self.reserves, self.limits, self.given["reserves"], self.given["limits"]
        return {name: Terms(*(each.get(name) for each in columns)) for name in self.reserves | self.limits}

    def without_tenants(self) -> "Shares":
        return self._replace(reserves={}, limits={}, given=self.given | {"reserves": {}, "limits": {}})


def exact_number(number: object, setting: str) -> float:
    """Check a size or an amount, and return it as an int, a `Fraction` or infinity.

    Floats would make running totals drift, so 0.1 becomes one tenth.
    """
    if isinstance(number, bool) or not isinstance(number, numbers.Real):
        raise TypeError(f"{setting} must be a number, not {number!r}")
    value = cast(float, number)
    if not value >= 0:
        raise ValueError(f"{setting} must be zero or more, not {number!r}")
    if value == math.inf:
        return math.inf
    return int(value) if value == int(value) else _fraction(str(value))


def measured(getsizeof: Callable[[Any], object], value: object) -> float:
    try:
        size = getsizeof(value)
    except Exception as error:
        error.add_note("raised by the cache's getsizeof")
        raise
    return size if type(size) is int and size >= 0 else exact_number(size, "the result of getsizeof")


def size_in_bytes(value: object) -> int:
    """What `getsizeof="bytes"` stands for in process."""
    if isinstance(value, str):
        return len(value) if value.isascii() else len(value.encode("utf-8", "surrogatepass"))
    if isinstance(value, bytes):
        return len(value)
    import pickle  # slow to import, and most caches never need it

    try:
        return len(pickle.dumps(value, _PICKLE_PROTOCOL))
    except Exception as error:
        raise_unless_it_recurs(error, pickle.dumps, value, _PICKLE_PROTOCOL)
        # Never a `ValueError`, which would pass for a value with no room.
        raise TypeError(
            f'getsizeof="{BYTES}" measures a value by its pickle, and this {type(value).__qualname__} cannot '
            f"be pickled: {error}. Give getsizeof a function that can measure it"
        ) from error


def plain_number(number: float) -> float:
    """Return an exact number as users wrote it: an int or a float."""
    return int(number) if number != math.inf and number == int(number) else float(number)


def part_of(room: float, numerator: float, denominator: float, whole: bool) -> float:
    if room == math.inf:
        return room
    return int(room * numerator // denominator) if whole else _fraction(room * numerator) / denominator


def resolve_shares(
    *,
    maxsize: float,
    reserves: Mapping[Any, Amount] | None,
    default_reserve: Amount | None,
    limits: Mapping[Any, Amount] | None,
    default_limit: Amount | None,
    sized: bool,
) -> Shares:
    """Check the settings together. `sized` says whether entries have sizes other than 1."""
    capacity = exact_number(maxsize, "maxsize")
    whole = not (sized and isinstance(maxsize, float))

    def amount(given: object, setting: str) -> float:
        return _amount(given, setting, capacity, sized, whole)

    def amounts(given: object, setting: str) -> dict[Hashable, float]:
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(f"{setting} must be a mapping from tenant to amount, not {given!r}")
        return {tenant: amount(each, f"{setting}[{tenant!r}]") for tenant, each in (given or {}).items()}

    shares = Shares(
        capacity,
        amounts(reserves, "reserves"),
        None if default_reserve in (None, AUTO) else amount(default_reserve, "default_reserve"),
        amounts(limits, "limits"),
        math.inf if default_limit is None else amount(default_limit, "default_limit"),
        sized,
        whole,
        {
            "maxsize": maxsize,
            "reserves": dict(reserves or {}),
            "default_reserve": default_reserve,
            "limits": dict(limits or {}),
            "default_limit": default_limit,
        },
    )
    _check_consistent(shares)
    return shares


def changed_terms(
    shares: Shares,
    tenant: Hashable,
    old: Terms,
    reserved: float,
    reserve: Amount | None,
    limit: Amount | None,
) -> Terms:
    """Check a change to one tenant's amounts, in which `UNSET` keeps one and None removes it.

    `reserved` is the sum of all the named reserves before the change. No tenant in `shares` is looked at.
    """

    def amount(given: Amount | None, setting: str) -> float | None:
        return None if given is None else _amount(given, setting, shares.maxsize, shares.sized, shares.whole)

    reserve = old.given_reserve if reserve is UNSET else reserve
    limit = old.given_limit if limit is UNSET else limit
    terms = Terms(amount(reserve, "reserve"), amount(limit, "limit"), reserve, limit)
    if terms.reserve is not None:
        _check_reserve(tenant, terms.reserve, shares.default_limit if terms.limit is None else terms.limit)
        if terms.reserve > (room := shares.maxsize - reserved + (old.reserve or 0)):
            raise ValueError(
                f"the reserve of {tenant!r}, {plain_number(terms.reserve)}, does not fit: other tenants' "
                f"reserves leave {plain_number(room)} of the maxsize of {plain_number(shares.maxsize)}"
            )
    return terms


def _amount(given: object, setting: str, capacity: float, sized: bool, whole: bool) -> float:
    if isinstance(given, str):
        percent = percentage(given, setting, capacity)
        part = part_of(capacity, percent, 100, whole)
        # Rounded down to nothing, a limit would refuse every store.
        return part or int(percent > 0 and "limit" in setting.partition("[")[0])
    number = exact_number(given, setting)
    if 0 < number < 1:
        raise ValueError(
            f"{setting} is {given!r}, less than one unit of maxsize; "
            f'for a share of the cache write "{float(number * 100):g}%"'
        )
    return number if sized or number == math.inf else int(number)


def _fraction(value: str | float) -> float:
    from fractions import Fraction  # slow to import, and most caches never need it

    return cast(float, Fraction(value))


def percentage(text: str, setting: str, maxsize: float, whole: str = "the whole cache") -> float:
    match = re.fullmatch(r"\s*([0-9]+|[0-9]*\.[0-9]+)\s*%\s*", text)
    if match is None:
        also = f', or "{AUTO}"' if setting == "default_reserve" else ""
        raise ValueError(f'{setting} must be a number or a percentage such as "20%"{also}, not {text!r}')
    percent = _fraction(match[1])
    if percent > 100:
        raise ValueError(f"{setting} is {text!r}, more than {whole}")
    if maxsize == math.inf:
        raise ValueError(f"{setting} is {text!r}, but a percentage needs a finite maxsize")
    return percent


def _check_reserve(tenant: Hashable, reserve: float, limit: float) -> None:
    if reserve == math.inf:
        raise ValueError(f"reserves[{tenant!r}] must be finite")
    if reserve > limit:
        raise ValueError(
            f"the reserve of {tenant!r}, {plain_number(reserve)}, is above its limit of {plain_number(limit)}"
        )


def _check_consistent(shares: Shares) -> None:
    for tenant, reserve in shares.reserves.items():
        _check_reserve(tenant, reserve, shares.limits.get(tenant, shares.default_limit))
    if shares.unreserved < 0:
        raise ValueError(
            f"reserves add up to {plain_number(sum(shares.reserves.values()))}, "
            f"more than the maxsize of {plain_number(shares.maxsize)}"
        )
    if shares.default_reserve == math.inf:
        raise ValueError("default_reserve must be finite")
    if shares.default_reserve is not None and shares.default_reserve > shares.default_limit:
        raise ValueError(
            f"default_reserve, {plain_number(shares.default_reserve)}, "
            f"is above the default_limit of {plain_number(shares.default_limit)}"
        )
