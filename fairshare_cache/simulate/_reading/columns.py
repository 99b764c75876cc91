"""Which parts of a row make a request, in any format."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache

from .._requests import InputError, quoted
from .._tenants import tenant_text
from .values import has_undecoded_bytes

_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,99}")


@dataclass(frozen=True)
class Columns:
    """With no `size` every request has size 1, and with no `time` they all come at once."""

    tenant: str
    key: str
    size: str | None
    size_is_required: bool
    time: str | None = None
    tenant_pattern: re.Pattern[str] | None = None
    integer_tenants: bool = False

    def required(self) -> dict[str, str]:
        """Column names by role."""
        names = {"tenant": self.tenant, "key": self.key}
        if self.size is not None and self.size_is_required:
            names["size"] = self.size
        if self.time is not None:
            names["time"] = self.time
        return names

    def tenant_in(self, value: Hashable) -> Hashable:
        """The tenant that a value of the tenant column stands for."""
        if self.tenant_pattern is not None:
            match = self.tenant_pattern.search(tenant_text(value))
            if not match or not match[1]:
                raise InputError(f"--tenant-pattern finds no tenant in {quoted(value)}")
            value = match[1]
        if not self.integer_tenants:
            return value
        if isinstance(value, int) or (isinstance(value, str) and _INTEGER.fullmatch(value)):
            return int(value)
        raise InputError(f"the tenant {quoted(value)} is not a plain integer, as --integer-tenants requires")

    def decoded_tenant_in(self, value: Hashable) -> Hashable:
        """Bytes that do not decode do no harm in a key, but a tenant's name would be wrong."""
        tenant = self.tenant_in(value)
        if isinstance(tenant, str) and not tenant.isascii() and has_undecoded_bytes(tenant):
            shown = quoted(tenant).replace(r"\udc", r"\x")
            raise InputError(
                f"the tenant {shown} does not decode: name the file's encoding, such as --encoding cp1252"
            )
        return tenant


def checked_pattern(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    try:
        compiled = re.compile(pattern)
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"--tenant-pattern {quoted(pattern)} is not a regular expression: {error}") from None
    if not compiled.groups:
        raise InputError("--tenant-pattern needs parentheses around the tenant, as in '^/orgs/([^/?]+)'")
    return compiled


@lru_cache(maxsize=256)
def fold(name: str) -> str:
    """A column's name without the differences that a person would not notice."""
    return " ".join(name.replace("\ufeff", "").replace("_", " ").replace("-", " ").casefold().split())
