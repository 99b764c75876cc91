"""From the `TENANT` option to the tenant of an operation."""

import enum
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, Final
from uuid import UUID

from django.db.models import Model
from django.utils.functional import LazyObject

from .. import SHARED, TenantError
from ._settings import imported, is_function_of_nothing

# Their values hold still, and mean the same in every process.
_PLAIN: Final = (str, int, bytes, UUID, enum.Enum)
_NO_TENANT: Final = (
    "no tenant: the cache's TENANT is unset or gave None. In MIDDLEWARE, whatever sets it must come before "
    "the session and cache middleware. Commands and background tasks must set it themselves, and so must "
    "a test, around client.force_login() and client.session, which run outside any middleware. "
    "What belongs to no tenant, such as Celery's results, needs an alias in CACHES without TENANT"
)


def tenant_finder(option: object) -> Callable[[], Hashable]:
    """Check the option, and return a function that gives the current tenant."""
    if option is None:
        return lambda: SHARED
    source = imported(option, "TENANT")
    if isinstance(source, ContextVar):
        return lambda: _plain(_value_of(source))
    if not is_function_of_nothing(source):
        raise TypeError(
            "TENANT must be a synchronous function of no arguments, a ContextVar, "
            f"or the dotted path of either, not {source!r}"
        )
    return lambda: _plain(source())


def _value_of(variable: ContextVar[Any]) -> object:
    try:
        return variable.get()
    except LookupError:
        return None


def _plain(tenant: Any) -> Hashable:
    """The tenant as a value that cannot later come to mean another."""
    kind = type(tenant)  # isinstance would believe a proxy
    if issubclass(kind, _PLAIN):
        return tenant  # type: ignore[no-any-return]
    if tenant is None:
        raise TenantError(_NO_TENANT)
    if issubclass(kind, tuple):
        return tuple(map(_plain, tenant))
    if isinstance(tenant, Model):  # this also makes a lazy object load
        if tenant.pk is None:
            raise TenantError(f"the tenant is a row of {tenant._meta.label} that is unsaved or deleted")
        model = tenant._meta.concrete_model or tenant
        return model._meta.label, _plain(tenant.pk)
    if issubclass(kind, LazyObject):
        return _plain(tenant._wrapped)
    raise TenantError(
        f"TENANT gave an object of the type {kind.__qualname__}. "
        "It must give a string, an integer, a UUID, an enum member, a model row, or a tuple of those"
    )
