"""The errors that the package raises besides the built-in ones."""


class NoRoomError(ValueError):
    """A value cannot fit: it is larger than its tenant's limit, or than the room outside others' reserves."""


class TenantError(Exception):
    """The tenant is missing or wrong.

    It is neither a `ValueError` nor a `KeyError`, because cachetools' decorators swallow those.
    """


class UnhashableTenantError(TenantError, TypeError):
    """Also a `TypeError`, which is what any mapping raises for a key that holds such a tenant."""
