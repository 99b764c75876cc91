"""Keys and tenants that may not hold still: request proxies, and objects whose hash or equality can change.

Only a store pays for this. It files the entry under `pinned(settled(key))`, and lookups use the key as given.
"""

import copy
import dataclasses
import enum
from collections.abc import Hashable, Iterator
from typing import Any, Final

from .errors import raise_unless_it_recurs

# Types whose values never change their hash or equality. `is_steady` adds those that it meets.
STEADY_TYPES: Final[set[type]] = {type(None), bool, int, float, complex, str, bytes, range}
_MOST_STEADY_TYPES: Final = 256  # the set keeps its classes alive
_STEADY_MODULES: Final = frozenset({"datetime", "decimal", "fractions", "ipaddress", "pathlib", "uuid"})


class Frozen:
    """The contents of a list, dict or set at the time of a call. It equals nothing that a caller can pass."""

    __slots__ = ("items", "kind")

    def __init__(self, kind: object, items: Hashable) -> None:
        self.kind = kind
        self.items = items

    def __eq__(self, other: object) -> bool:
        return type(other) is Frozen and self.kind == other.kind and self.items == other.items

    def __hash__(self) -> int:
        return hash(self.items)

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.kind, self.items)

    def __repr__(self) -> str:
        return f"Frozen({self.kind!r}, {self.items!r})"


class Pin:
    """Holds a key's place in a dict, whatever becomes of the key.

    It equals what the key equals, but no other pin, so that removing it can never remove another.
    """

    __slots__ = ("hash", "key", "parts_hash")

    def __init__(self, key: Any) -> None:
        self.key = key
        self.hash = hash(key)
        self.parts_hash = _hash_anew(key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        if type(other) is Pin:
            return other is self
        try:
            return other is self.key or bool(self.key == other or self.key == settled(other))
        except Exception as error:  # the caller's key is not to blame for a stored one
            raise_unless_it_recurs(error, _is_equal, self.key, other)
            return False

    def __repr__(self) -> str:
        try:
            return f"<formerly {self.key!r}>"
        except Exception:
            return f"<formerly a {type(self.key).__name__}>"


def _is_equal(key: Any, other: object) -> bool:
    return bool(key == other or key == settled(other))


def pinned(key: Any) -> Any:
    """What to file a settled key under."""
    return key if is_steady(key) else Pin(key)


def unpinned(pin: Any) -> Any:
    return pin.key if type(pin) is Pin else pin


def holds_still(pin: Any) -> bool:
    """Whether a pinned key still hashes as it did. If not, it is no longer the key that was stored."""
    if type(pin) is not Pin:
        return True
    try:
        return _hash_anew(pin.key) == pin.parts_hash
    except Exception as error:
        raise_unless_it_recurs(error, _hash_anew, pin.key)
        return False


def is_steady(key: Any) -> bool:
    """Whether a key is sure to keep its hash and equality."""
    if type(key) is tuple:
        for part in key:
            if type(part) not in STEADY_TYPES:
                break
        else:
            return True
    pending = [key]
    seen: dict[int, object] = {}  # a part that occurs many times over is looked into once
    while pending:
        part = pending.pop()
        kind = type(part)
        if kind in STEADY_TYPES or id(part) in seen:
            continue
        seen[id(part)] = part
        if kind is tuple:
            pending += part
        elif _is_steady_type(kind):
            if len(STEADY_TYPES) < _MOST_STEADY_TYPES:
                STEADY_TYPES.add(kind)
        else:
            parts = _parts(part)
            if parts is None or (dataclasses.is_dataclass(kind) and not part.__dataclass_params__.frozen):
                return False
            pending += parts
    return True


def settled(key: Any) -> Any:
    """The key, with each proxy in it replaced by the object that it stands for now."""
    if is_steady(key):
        return key
    try:
        parts = _parts(key)
        if parts is None:
            target = _behind(key)
            return key if target is key else settled(target)
        replaced = list(map(settled, parts))
    except RecursionError:
        return key
    return key if all(new is old for new, old in zip(replaced, parts, strict=True)) else _with(key, replaced)


def _hash_anew(key: Any) -> int:
    """A frozenset remembers its hash, whatever becomes of its items. From Python 3.14 so does a tuple."""
    kind: Any = type(key)
    if kind is Frozen:
        return _hash_anew(key.items)
    if kind.__hash__ is tuple.__hash__ or kind.__hash__ is frozenset.__hash__:
        parts = key if kind is tuple else _members(key)
        return hash(tuple([part if type(part) in STEADY_TYPES else _hash_anew(part) for part in parts]))
    return hash(key)


def _is_steady_type(kind: Any) -> bool:
    return (
        any(
            kind.__eq__ is base.__eq__ and kind.__hash__ is base.__hash__
            for base in (object, str, int, bytes)
        )
        or issubclass(kind, enum.Enum)
        or str(kind.__module__).partition(".")[0] in _STEADY_MODULES
    )


def _parts(key: Any) -> list[Any] | None:
    """What a key's equality rests on, if that is known."""
    kind: Any = type(key)
    if kind.__eq__ is tuple.__eq__ or kind.__eq__ is frozenset.__eq__:
        return list(_members(key))
    if kind is Frozen:
        return [key.items]
    return [getattr(key, name) for name in _compared_fields(kind)] if compares_by_fields(kind) else None


def _members(key: Any) -> Iterator[Any]:
    """What a tuple or a frozenset compares by, whatever a subclass's `__iter__` gives."""
    return tuple.__iter__(key) if isinstance(key, tuple) else frozenset.__iter__(key)


def _with(key: Any, parts: list[Any]) -> Any:
    kind = type(key)
    if kind is Frozen:
        return Frozen(key.kind, parts[0])
    if isinstance(key, tuple):
        return tuple.__new__(kind, parts)
    if isinstance(key, frozenset):
        return frozenset.__new__(kind, parts)
    twin = copy.copy(key)
    for name, part in zip(_compared_fields(kind), parts, strict=True):
        object.__setattr__(twin, name, part)
    return twin


def compares_by_fields(kind: type) -> bool:
    """Whether this is a dataclass with the generated `__eq__`. Another could look at anything."""
    code = getattr(kind.__eq__, "__code__", None)
    if not dataclasses.is_dataclass(kind) or code is None or code.co_filename != "<string>":
        return False
    if "__eq__" in vars(kind):
        return True
    # A subclass may leave out a field that the inherited method still compares.
    owner = next(each for each in kind.__mro__ if "__eq__" in vars(each))
    return dataclasses.is_dataclass(owner) and {*_compared_fields(owner)} <= {*_compared_fields(kind)}


def _compared_fields(kind: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.compare]


def _behind(value: Any) -> Any:
    """The object behind a proxy, or else the value itself."""
    kind: Any = type(value)
    if hasattr(kind, "_get_current_object"):  # Werkzeug's, and those modelled on it
        return value._get_current_object()
    if kind.__hash__ is None:
        return value
    if hasattr(kind, "__getattr__"):
        try:
            return _target_of(value)
        except AttributeError:
            pass
        except Exception as error:
            raise_unless_it_recurs(error, _target_of, value)
    apparent = value.__class__
    if apparent is not kind and apparent.__hash__ is object.__hash__:
        # Nothing would keep the real object alive, and the next one at its address would pass for it.
        raise TypeError(
            f"a {kind.__name__} stands for a {apparent.__name__} that cannot be reached through it, "
            "so it cannot be a key or a tenant. Pass that object itself, or its id in the database"
        )
    return value


def _target_of(proxy: Any) -> Any:
    """Any proxy forwards attributes, and a method that it forwards is bound to the real object."""
    target = type(proxy).__getattr__(proxy, "__sizeof__").__self__
    if hash(target) == hash(proxy) and proxy == target:
        return target
    raise AttributeError("it stands for no other object")
