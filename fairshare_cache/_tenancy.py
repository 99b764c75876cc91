"""What counts as a tenant, and how one is found."""

import enum
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Final

from ._errors import TenantError, UnhashableTenantError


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
