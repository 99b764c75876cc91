"""The tests' one window on the loader. All else is tested through the public interface."""

from fairshare_cache._core.backend import Ticket
from fairshare_cache._loading import background, flights, slots


def _all_tickets():
    """Those that are running, and those that are waiting."""
    runs, waiting = [], []
    for found in list(flights.listed.values()):
        flight = found.flight if isinstance(found, Ticket) else found
        runs += [found] if flight is None else flight.runs
        waiting += [] if flight is None else list(flight.waiters)
    return runs, waiting


def _of(function, tickets):
    if function is None:
        return tickets
    entries = function.cache_info.__self__._entries
    if entries.driver is None:
        return [
            each for each in tickets if getattr(each, "scope", None) and each.scope.function is entries.scope
        ]
    return [each for each in tickets if _is_on_redis_of(entries, each)]


def _is_on_redis_of(entries, ticket):
    lease = ticket.lease
    return lease[0] is entries if type(lease) is tuple else ticket.key[1:2] == (entries.token,)


def running(function=None):
    """How many keys a decorated function, or any, is loading for others to join."""
    return len(_of(function, _all_tickets()[0]))


def waiters(function=None):
    """How many keys its callers are asleep on."""
    return sum(each.call.signal is not None for each in _of(function, _all_tickets()[1]))


def refreshing():
    """The tenant of each refresh in the background."""
    return sorted(background.running.tenants.values(), key=str)


def limit_refreshes(monkeypatch, most):
    monkeypatch.setattr(background, "MOST_AT_ONCE", most)


def use_clock(monkeypatch, clock):
    monkeypatch.setattr(flights, "monotonic", clock)
    monkeypatch.setattr(slots, "monotonic", clock)


def wake_waiters():
    """Have them read the clock."""
    for ticket in _all_tickets()[1]:
        if (signal := ticket.call.signal) is not None:
            signal.set()


def wake_those_queued(semaphore):
    for request in list(semaphore._slots.waiting):
        request.signal.set()


def look_for_lost_slots_every(monkeypatch, seconds):
    monkeypatch.setattr(slots, "CHECK_SECONDS_FOR_EACH", seconds)
    monkeypatch.setattr(slots, "LONGEST_CHECK_SECONDS", seconds)


def is_timing_a_takeover():
    return any(each.flight and each.flight.takeover_at is not None for each in _all_tickets()[1])


def is_at_rest():
    """Whether nothing is left of any load."""
    return not (flights.listed or flights._sleepers)


def forget_loads():
    """Some tests leave a load hanging on purpose."""
    flights.listed.clear()
    flights._sleepers.clear()
