"""What a trace is made of, and how its readers report a fault."""

import math
import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

_PLAIN_NUMBER = re.compile(r"\+?(\d+([.,]\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_THOUSANDS_OR_DECIMALS = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
_MAX_SIZE = 2**63


class Request(NamedTuple):
    """One lookup. Two requests are for the same entry if tenant and key are both equal."""

    tenant: Hashable
    key: Hashable
    size: float = 1


class InputError(ValueError):
    """A trace, plan or option that is broken or ambiguous. The message is one line."""


class RowError(InputError):
    def __init__(self, row: int, cause: object) -> None:
        super().__init__(row, str(cause))

    def __str__(self) -> str:
        return "row {}: {}".format(*self.args)


@dataclass(frozen=True)
class Columns:
    """Where a request's parts are. With no `size`, every request has size 1."""

    tenant: str
    key: str
    size: str | None
    size_is_required: bool

    def required(self) -> dict[str, str]:
        """Column names by role."""
        names = {"tenant": self.tenant, "key": self.key}
        if self.size is not None and self.size_is_required:
            names["size"] = self.size
        return names


@lru_cache(maxsize=256)
def fold(name: str) -> str:
    """A column's name without the differences that a person would not notice."""
    return " ".join(name.replace("\ufeff", "").replace("_", " ").replace("-", " ").casefold().split())


def quoted(value: object, length: int = 60) -> str:
    """Input as it may appear in a message: escaped and short."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."


def parse_size(value: object, *, point_may_group: bool = False) -> float:
    size = value
    if isinstance(value, str):
        text = value.strip()
        if text.isdecimal() and len(text) < 19:
            return int(text)
        doubt = _THOUSANDS_OR_DECIMALS.fullmatch(text)
        if doubt and (doubt[1] == "," or point_may_group):
            raise InputError(
                f"the size {text!r} is ambiguous: write {text.replace(doubt[1], '')}, "
                f"or {text.replace(',', '.')}0 for the fraction"
            )
        size = float(text.replace(",", ".")) if _PLAIN_NUMBER.fullmatch(text) else math.nan
    if isinstance(size, bool) or not isinstance(size, int | float) or not 0 <= size < _MAX_SIZE:
        raise InputError(
            f"the size {quoted(value)} is not a plain number from 0 to 2**63, such as 1500 or 0.5"
        )
    return int(size) if size == int(size) else size


def has_undecoded_bytes(text: str) -> bool:
    return _ESCAPED_BYTE.search(text) is not None


def require_decoded(tenant: str) -> None:
    """Bytes that do not decode do no harm in a key, but a tenant's name would be wrong."""
    if has_undecoded_bytes(tenant):
        shown = quoted(tenant).replace(r"\udc", r"\x")
        raise InputError(
            f"the tenant {shown} does not decode: name the file's encoding, such as --encoding cp1252"
        )
