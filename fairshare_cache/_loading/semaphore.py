"""`FairSemaphore`: its interface, and the checks on its options. The work is done in `slots.py`."""

import sys
from collections.abc import Hashable, Mapping
from contextvars import ContextVar
from typing import Any, NoReturn

from .._core.keys import STEADY_TYPES, settled
from .._core.lifetimes import Duration, checked_period
from .._core.shares import percentage
from .._core.stats import SlotStats
from .._core.tenancy import current_tenant, required_tenant
from .slots import Slot, Slots


class FairSemaphore:
    """Shares a number of slots, such as a pool's connections, fairly between tenants.

    It belongs to one process, and serves threads, greenlets, and asyncio and trio tasks, all at once.

    Args:
        slots: How many may run at once. A freed slot goes to the waiting tenant that has the fewest
            running, less its reserve.
        reserves: A head start for some tenants, as a number of slots or a percentage. They must add up to
            less than `slots`.
        limits: The most that some tenants may have running.
        default_limit: The same for every other tenant.
        spare: The last so many free slots go only to tenants with nothing running.
        max_waiting: How many callers of one tenant may wait. One more gets `BusyError` at once.
        timeout: A caller that has waited so long gets `BusyError`.
    """

    def __init__(
        self,
        slots: int,
        *,
        reserves: Mapping[Any, int | str] | None = None,
        limits: Mapping[Any, int | str] | None = None,
        default_limit: int | str | None = None,
        spare: int = 0,
        max_waiting: int | None = None,
        timeout: Duration | None = None,
    ) -> None:
        slots = checked_count(slots, "slots", least=1)
        if (spare := checked_count(spare, "spare")) >= slots:
            raise ValueError(f"spare={spare} must be less than slots={slots}")
        most = sys.maxsize if default_limit is None else _amount(default_limit, "default_limit", slots, 1)
        reserved, limited = _amounts(reserves, "reserves", slots, 0), _amounts(limits, "limits", slots, 1)
        amounts = {each: (reserved.get(each, 0), limited.get(each, most)) for each in (*reserved, *limited)}
        for tenant, (reserve, limit) in amounts.items():
            if reserve > limit:
                raise ValueError(f"the reserve of {tenant!r}, {reserve}, is above its limit of {limit}")
        if (total := sum(reserved.values())) >= slots:
            raise ValueError(
                f"reserves add up to {total}, but must be less than slots={slots}, so that nobody starves"
            )
        self._slots = Slots(
            slots,
            amounts=amounts,
            default_limit=most,
            spare=spare,
            max_waiting=sys.maxsize if max_waiting is None else checked_count(max_waiting, "max_waiting"),
            timeout=checked_period(timeout, "timeout"),
        )

    @property
    def slots(self) -> int:
        """How many may run at once."""
        return self._slots.slots

    def slot(self, tenant: Hashable | ContextVar[Any]) -> Slot:
        """Return a context manager, for `with` or `async with`, that holds a slot for a tenant."""
        if tenant is None or type(tenant) not in STEADY_TYPES or type(tenant) is ContextVar:
            found = current_tenant(tenant) if type(tenant) is ContextVar else tenant
            tenant = required_tenant(settled(found), "the tenant given to slot")
        return Slot(self._slots, tenant)

    def stats(self) -> SlotStats:
        """Return the totals of all tenants, including those that have been forgotten."""
        return self._slots.stats()

    def tenant_stats(self) -> dict[Hashable, SlotStats]:
        """Return the statistics of each tenant that is named, is using it, or has done so lately."""
        return self._slots.tenant_stats()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.slots} slots>"

    def __reduce__(self) -> NoReturn:
        raise TypeError(f"a {type(self).__name__} belongs to one process, so it cannot be pickled or copied")


def checked_count(number: object, setting: str, least: int = 0, expected: str = "a whole number") -> int:
    if isinstance(number, bool) or not isinstance(number, int):
        raise TypeError(f"{setting} must be {expected}, not {number!r}")
    if number < least:
        raise ValueError(f"{setting} must be {least} or more, not {number!r}")
    return number


def _amount(given: object, setting: str, slots: int, least: int) -> int:
    if isinstance(given, str):
        percent = percentage(given, setting, slots, whole="all the slots")
        # Rounded down to nothing, a limit would bar a tenant for ever.
        given = int(slots * percent // 100) or (least if percent else 0)
    return checked_count(given, setting, least, 'a whole number or a percentage such as "20%"')


def _amounts(given: object, setting: str, slots: int, least: int) -> dict[Hashable, int]:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"{setting} must be a mapping from tenant to amount, not {given!r}")
    return {name: _amount(each, f"{setting}[{name!r}]", slots, least) for name, each in (given or {}).items()}
