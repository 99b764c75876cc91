"""Keys as bytes that are equal in every process when the keys are equal, which pickles are not.

A value is a one-letter tag, the length of its body, a colon and the body. This is part of the layout.
"""

import dataclasses
import enum
import numbers
import sys
import weakref
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from fractions import Fraction
from pathlib import PurePosixPath
from typing import Any, Final
from uuid import UUID
from zoneinfo import ZoneInfo

from .._core.backend import StandIn, UnstableKeyError
from .._core.keys import compares_by_fields
from .._core.mapping import UNSET
from .._core.subclasses import UnkeyableError, contents, own_equality
from .._core.tenancy import SHARED

_LARGEST_EXPONENT: Final = 5000  # the digits of Decimal("1e999999999") would take minutes to write out
_MICROSECOND: Final = timedelta(microseconds=1)
_SECOND: Final = timedelta(seconds=1)
_LAST_SECOND: Final = 86_399  # of a day
_NUMBERS: Final = (int, float, Decimal, Fraction)
_OTHER_BASES: Final = (str, bytes, tuple, frozenset, UUID, date, time, timedelta, PurePosixPath)
_NUMBER_LIBRARIES: Final = ("numpy", "gmpy2")  # whose own `__eq__` compares the number and nothing else

_classes: weakref.WeakValueDictionary[str, type] = weakref.WeakValueDictionary()


@dataclasses.dataclass(frozen=True)
class FunctionName:
    """Stands for a decorated function in a key, and equals nothing that a caller can pass."""

    name: str


@dataclasses.dataclass(frozen=True)
class Encoded:
    """Part of a key whose class this process has not loaded. It still finds its entry."""

    data: bytes

    def __repr__(self) -> str:
        """As it reads where the class is known, so that tools and metrics call a tenant the same."""
        ((tag, body),) = _split(self.data)
        try:
            name, *parts = _items(body)
            if tag == b"E":
                return str(parts[0])
            fields = ", ".join(f"{field}={value!r}" for field, value in parts)
            return str(name).partition(":")[2] + (f"({fields})" if tag == b"D" else "")
        except (LookupError, AttributeError, TypeError, ValueError):
            return f"Encoded({self.data!r})"


def encode(value: Any, stand_in: StandIn | None = None) -> bytes:
    kind = type(value)
    if kind is str:
        body = value.encode("utf-8", "surrogatepass")
        return b"s%d:%b" % (len(body), body)
    if kind is int:
        body = b"%x" % value
        return b"i%d:%b" % (len(body), body)
    if kind is tuple:
        body = b"".join([encode(item, stand_in) for item in value])
        return b"t%d:%b" % (len(body), body)
    tag, body = _tag_and_body(value, stand_in)
    return b"%b%d:%b" % (tag, len(body), body)


def decode(data: bytes) -> Any:
    """Return a value equal to the one encoded. No module is imported and no constructor of users' runs."""
    ((tag, body),) = _split(data)
    try:
        return _DECODERS[tag](body)
    except (LookupError, AttributeError, TypeError, ValueError):
        return Encoded(data)


def _tag_and_body(value: Any, stand_in: StandIn | None) -> tuple[bytes, bytes]:
    def joined(items: Iterable[object]) -> bytes:
        return b"".join([encode(item, stand_in) for item in items])

    kind = type(value)

    def compares_as(base: type) -> bool:
        return isinstance(value, base) and kind.__eq__ is base.__eq__

    if value is None:
        return b"n", b""
    if value is SHARED:
        return b"S", b""
    if kind is FunctionName:
        return b"F", joined([value.name])
    if kind is Encoded:
        return next(_split(value.data))
    if compares_as(bytes):
        return b"b", bytes.__bytes__(value)
    if compares_as(str):
        return b"s", str.encode(value, "utf-8", "surrogatepass")
    if kind in _NUMBERS or kind is bool:
        return _number(value, kind)
    if isinstance(value, numbers.Real | Decimal):
        for base in _NUMBERS:
            if compares_as(base):
                return _number(value, base)
        if (library_type := _library_number(kind)) is not None:
            return _number(value, library_type)
        if not isinstance(value, enum.Enum):
            raise own_equality(value)
    if compares_as(tuple):
        return b"t", joined(contents(value, tuple))
    if compares_as(frozenset):
        return b"z", b"".join(sorted([encode(item, stand_in) for item in contents(value, frozenset)]))
    if isinstance(value, enum.Enum):
        if isinstance(value, enum.Flag):
            return b"E", joined([_name_of(kind), value._value_])
        if kind.__members__.get(value._name_) is not value:  # `_missing_` made it
            raise UnkeyableError(f"the {kind.__qualname__} is not one of its named members", value)
        return b"E", joined([_name_of(kind), value._name_])
    # Each is read with its base's methods, which see what its base's `__eq__` compares.
    if compares_as(UUID):
        return b"u", value.int.to_bytes(16)
    if compares_as(datetime):
        return _moment(value)
    if compares_as(date):
        return b"d", date.isoformat(value).encode()
    if compares_as(time):
        return b"c", _time_of_day(value).encode()
    if compares_as(timedelta):
        return b"l", b"%x" % timedelta.__floordiv__(value, _MICROSECOND)
    if compares_as(PurePosixPath):
        if str(value) != PurePosixPath.__str__(value):  # which of the two it compares depends on the Python
            raise UnkeyableError(f"the type {kind.__qualname__} has a __str__ of its own", value)
        return b"p", joined([str(value)])
    if compares_by_fields(kind):
        fields = [(each.name, getattr(value, each.name)) for each in dataclasses.fields(kind) if each.compare]
        return b"D", joined([_name_of(kind), *fields])
    if isinstance(value, type) and (
        "<" not in value.__qualname__ or issubclass(value, enum.Enum) or compares_by_fields(value)
    ):
        return b"T", joined([_name_of(value)])
    substitute = UNSET if stand_in is None else stand_in(value)
    if substitute is UNSET:
        if stand_in is not None and isinstance(value, _OTHER_BASES):  # a call can do without the cache
            raise own_equality(value)
        raise UnstableKeyError(
            f"the type {kind.__qualname__} has no encoding that all processes share", value
        )
    return b"X", joined([substitute])


def _number(value: Any, base: Any) -> tuple[bytes, bytes]:
    """1, 1.0, True and Decimal(1) are one key, as in a dict. A subclass's own methods are not used."""
    if issubclass(base, numbers.Integral):
        return b"i", b"%x" % base.__int__(value)
    if base is Decimal and abs(Decimal.adjusted(value)) > _LARGEST_EXPONENT:
        raise UnstableKeyError(f"a Decimal's exponent must be within ±{_LARGEST_EXPONENT}", value)
    try:
        numerator, denominator = base.as_integer_ratio(value)
    except (OverflowError, ValueError):  # infinite, or NaN
        return b"f", str(base.__float__(value)).encode()
    return (b"i", b"%x" % numerator) if denominator == 1 else (b"q", b"%x/%x" % (numerator, denominator))


def _library_number(kind: type) -> type | None:
    """The class, such as `numpy.float64`, whose equality a number has."""
    for each in kind.__mro__:
        if each.__module__.partition(".")[0] in _NUMBER_LIBRARIES:
            has_unit = each.__name__ == "timedelta64"
            return each if kind.__eq__ is each.__eq__ and not has_unit else None
    return None


def _moment(value: datetime) -> tuple[bytes, bytes]:
    offset = datetime.utcoffset(value)
    if offset is None:
        return b"m", datetime.isoformat(value).encode()
    local = value if type(value) is datetime else datetime.combine(value, datetime.timetz(value))
    if type(local.tzinfo) is not timezone and local.replace(fold=1 - local.fold).utcoffset() != offset:
        # A time that the clocks skip or repeat equals none in another zone, nor the one an hour on.
        zone = local.tzinfo.key if isinstance(local.tzinfo, ZoneInfo) else None
        if zone is None:
            raise UnkeyableError(
                "its time is one that the clocks skip or repeat, in a zone with no key", value
            )
        return b"w", encode((local.replace(tzinfo=None), zone, local.fold))
    try:
        return b"m", local.astimezone(UTC).isoformat().encode()
    except OverflowError:  # it lies beyond one end of the calendar, so it is written as that end in some zone
        end = datetime.min if local.year == 1 else datetime.max
        zone_of_end = timezone(end - local.replace(tzinfo=None) + offset)
        return b"m", end.replace(tzinfo=zone_of_end).isoformat().encode()


def _time_of_day(value: time) -> str:
    """In UTC, or in the nearest zone that keeps it within the day, since comparisons do not wrap round."""
    offset = time.utcoffset(value)
    if offset is None:
        return time.isoformat(value)
    local = datetime.combine(date.min, value)
    seconds = local.hour * 3600 + local.minute * 60 + local.second - offset // _SECOND
    within = min(max(seconds, 0), _LAST_SECOND)
    zone = timezone((within - seconds) * _SECOND)
    return time(within // 3600, within // 60 % 60, within % 60, local.microsecond, zone).isoformat()


def _name_of(kind: type) -> str:
    module = "__main__" if kind.__module__ == "__mp_main__" else kind.__module__
    name = f"{module}:{kind.__qualname__}"
    _classes[name] = kind
    return name


def _class_named(name: str) -> Any:
    found: Any = _classes.get(name)
    if found is None:
        module, _, path = name.partition(":")
        found = sys.modules[module]
        for step in path.split("."):
            found = vars(found)[step]
    if not isinstance(found, type):
        raise LookupError(name)
    return found


def _split(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    start = 0
    while start < len(data):
        colon = data.index(b":", start)
        end = colon + 1 + abs(int(data[start + 1 : colon]))
        yield data[start : start + 1], data[colon + 1 : end]
        start = end


def _items(body: bytes) -> list[Any]:
    return [decode(b"%b%d:%b" % (tag, len(part), part)) for tag, part in _split(body)]


def _ratio(body: bytes) -> float | Fraction:
    numerator, denominator = body.split(b"/")
    exact = Fraction(int(numerator, 16), int(denominator, 16))
    return float(exact) if abs(exact) < sys.float_info.max and float(exact) == exact else exact


def _wall_time(body: bytes) -> datetime:
    local, zone, fold = decode(body)
    moment: datetime = local.replace(tzinfo=ZoneInfo(zone), fold=fold)
    return moment


def _member(body: bytes) -> enum.Enum:
    name, member = _items(body)
    kind = _class_named(name)
    if not issubclass(kind, enum.Enum):
        raise LookupError(name)
    found: enum.Enum = kind(member) if issubclass(kind, enum.Flag) else kind[member]
    return found


def _instance(body: bytes) -> object:
    name, *pairs = _items(body)
    kind, values = _class_named(name), dict(pairs)
    if not compares_by_fields(kind) or kind.__hash__ is None:
        raise LookupError(name)
    fields = dataclasses.fields(kind)
    if list(values) != [each.name for each in fields if each.compare]:
        raise LookupError(name)
    instance = object.__new__(kind)
    for each in fields:
        object.__setattr__(instance, each.name, values.get(each.name))
    return instance


_DECODERS: Final[dict[bytes, Callable[[bytes], object]]] = {
    b"n": lambda body: None,
    b"S": lambda body: SHARED,
    b"F": lambda body: FunctionName(decode(body)),
    b"b": bytes,
    b"s": lambda body: body.decode("utf-8", "surrogatepass"),
    b"i": lambda body: int(body, 16),
    b"q": _ratio,
    b"f": float,
    b"t": lambda body: tuple(_items(body)),
    b"z": lambda body: frozenset(_items(body)),
    b"u": lambda body: UUID(bytes=body),
    b"m": lambda body: datetime.fromisoformat(body.decode()),
    b"w": _wall_time,
    b"d": lambda body: date.fromisoformat(body.decode()),
    b"c": lambda body: time.fromisoformat(body.decode()),
    b"l": lambda body: int(body, 16) * _MICROSECOND,
    b"p": lambda body: PurePosixPath(decode(body)),
    b"E": _member,
    b"D": _instance,
    b"T": lambda body: _class_named(decode(body)),
}
