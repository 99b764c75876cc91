"""What counts as a tenant, and how one is found."""

import contextlib
import enum
import warnings
from collections.abc import Callable, Hashable, Iterable
from contextvars import ContextVar
from typing import Any, Final

from .errors import TenantError, UnhashableTenantError, level_of_caller


class _Shared(enum.Enum):
    SHARED = "SHARED"

    # Enum's own hash is written in Python, and this one is in every key that has no tenant.
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return "SHARED"

    __str__ = __repr__


SHARED: Final = _Shared.SHARED
"""The tenant of entries that belong to nobody in particular."""


def hashable_tenant(tenant: object) -> Hashable:
    try:
        hash(tenant)
    except TypeError as error:
        raise UnhashableTenantError(f"a tenant must be hashable, and {tenant!r} is not") from error
    return tenant


def required_tenant(tenant: object, source: str) -> Hashable:
    if tenant is None:
        raise TenantError(f"no tenant: {source} is None")
    return hashable_tenant(tenant)


def current_tenant(variable: ContextVar[Any]) -> Hashable:
    source = f"the context variable {variable.name!r}"
    try:
        tenant = variable.get()
    except LookupError:
        raise TenantError(f"no tenant: {source} is not set") from None
    return required_tenant(tenant, source)


def tenant_of_key(key: object, tenant_of: Callable[[Any], object] | None) -> Hashable:
    if tenant_of is None:
        return hashable_tenant(key[0]) if isinstance(key, tuple) and key else SHARED
    try:
        tenant = tenant_of(key)
    except (KeyError, ValueError) as error:
        # Left as they are, these two would pass for a miss and for an oversized value.
        raise TenantError(f"tenant_of raised {error!r} for the key {key!r}") from error
    except Exception as error:
        error.add_note("raised by the cache's tenant_of")
        raise
    return hashable_tenant(tenant)


class Lookalikes:
    """Warns once of each tenant that is spelt like a named one but is not it, as `"42"` is not `42`."""

    def __init__(self, owner: str = "cache") -> None:
        self._owner = owner
        self.named_by_text: dict[str, Hashable] = {}  # never replaced; empty if there is nothing to check
        self._warned: set[str] = set()

    def watch(self, names: Iterable[Hashable]) -> None:
        named = {text: name for name in names if (text := str(name)) not in self._warned}
        self.named_by_text.clear()
        self.named_by_text.update(named)

    def add(self, name: Hashable) -> None:
        if (text := str(name)) not in self._warned:
            self.named_by_text[text] = name

    def discard(self, name: Hashable) -> None:
        if self.named_by_text.get(text := str(name)) == name:
            self.named_by_text.pop(text, None)

    @staticmethod
    def usual_spellings(name: Hashable) -> list[Hashable]:
        """The tenants that a name is most often mistaken for, when there is no time to look at them all."""
        from uuid import UUID  # slow to import

        spellings: list[Hashable] = [text := str(name)]
        for kind in int, UUID:
            with contextlib.suppress(ValueError):
                spellings.append(kind(text))
        return spellings

    def check(self, unnamed: Hashable) -> None:
        text = str(unnamed)
        named = self.named_by_text.pop(text, unnamed)
        if named is not unnamed:
            self._warned.add(text)
            warnings.warn(
                f"the tenant {unnamed!r} is not the tenant {named!r} that the {self._owner}'s settings name, "
                "so it does not get that reserve or limit",
                stacklevel=level_of_caller(),
            )
