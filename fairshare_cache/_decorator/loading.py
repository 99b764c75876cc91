"""What happens on a miss: one caller runs the body, and the others with that key wait for it."""

from collections.abc import Callable
from threading import get_ident
from typing import Any

from .._errors import NoRoomError
from .._lifetimes import CheckedLifetime
from .._local.flights import Flight
from .._local.scope import Scope
from .._local.store import Store
from .._mapping import UNSET
from .calls import Calls, Key
from .deadlock import leading, start_leading, stop_leading
from .instances import Instances
from .results import REUSABLE, refuse_if_single_use
from .waiting import Advice, Result, deliver, running_loop, wait, wait_async


class Loader:
    """`load` and `load_async` are twins, and differ only in how they wait and call the body."""

    def __init__(
        self,
        calls: Calls,
        store: Store,
        scope: Scope,
        instances: Instances,
        ttl: CheckedLifetime,
        store_if: Callable[[Any], object] | None,
    ) -> None:
        self.calls = calls
        self.function = calls.target.function
        self.store = store
        self.scope = scope
        self.instances = instances
        self.ttl = ttl
        self.store_if = store_if

    def load(self, key: Key, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        flight = self._new_flight(key, None)
        try:
            while (leader := self.store.flights.setdefault(key, flight)) is not flight:
                flight.current = False  # not listed, so there is nothing to retire
                outcome = wait(leader)
                if isinstance(outcome, Result):
                    return self._share(flight, outcome)
                if not self._should_retry(flight, leader, outcome):
                    break
            value = self._look_again(flight)
            if value is UNSET:
                token = leading.set((*leading.get(), flight))  # `start_leading` would slow every miss
                try:
                    value = self.function(*args, **kwargs)
                finally:
                    leading.reset(token)
                self._keep(flight, value)
            return value
        except Exception as error:
            self._land(flight, Result(None, error, error.__traceback__))
            raise
        finally:
            if not flight.done:  # interrupted, or answered by another: any waiters start again
                self._land(flight, Advice.RETRY)

    async def load_async(self, key: Key, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        flight = self._new_flight(key, running_loop())
        try:
            while (leader := self.store.flights.setdefault(key, flight)) is not flight:
                flight.current = False
                outcome = await wait_async(leader, flight.loop)
                if isinstance(outcome, Result):
                    return self._share(flight, outcome)
                if not self._should_retry(flight, leader, outcome):
                    break
            value = self._look_again(flight)
            if value is UNSET:
                token = start_leading(flight)
                try:
                    value = await self.function(*args, **kwargs)
                finally:
                    stop_leading(token)
                self._keep(flight, value)
            return value
        except Exception as error:
            self._land(flight, Result(None, error, error.__traceback__))
            raise
        finally:
            if not flight.done:
                self._land(flight, Advice.RETRY)

    def _new_flight(self, key: Key, loop: Any) -> Flight:
        if key[0] is None:  # checked only here, because None is never stored and so never hits
            raise self.calls.no_tenant()
        position = self.calls.instance_position
        scope = self.scope if position is None else self.instances.scopes.get(key[position], self.scope)
        return Flight(key, scope, get_ident(), loop)

    def _should_retry(self, flight: Flight, leader: Flight, advice: Advice) -> bool:
        if advice is Advice.GO_ALONE:
            return False
        with self.store.lock:
            self.store.flights.retire(leader)
        flight.current = True
        return True

    def _look_again(self, flight: Flight) -> Any:
        """Return a value that was stored since the caller missed, or count the miss.

        Waiters are not given such a value: they may have come after an invalidation that removed it.
        """
        key = flight.key
        entry = self.store.table.get(key)
        if entry is not None and self.store.touch(entry):
            self.scope.hits += 1
            return entry.value
        self.scope.misses += 1
        self.store.miss(key, key[0])
        return UNSET

    def _keep(self, flight: Flight, value: Any) -> None:
        if type(value) not in REUSABLE:
            refuse_if_single_use(value, self.calls.target.title)
        if self.store_if is None or self.store_if(value):
            try:
                self.store.put(flight.key, value, flight.key[0], self.ttl, flight)
            except NoRoomError:
                pass  # counted in `refusals`
        # `_land` written out, so that a miss with no waiters builds no `Result`.
        if flight.current:
            with self.store.lock:
                self.store.flights.retire(flight)
        flight.done = True
        if flight.waiters:
            deliver(flight, Result(value))

    def _land(self, flight: Flight, outcome: Result | Advice) -> None:
        if flight.current:
            with self.store.lock:
                self.store.flights.retire(flight)
        flight.done = True
        deliver(flight, outcome)

    def _share(self, flight: Flight, result: Result) -> Any:
        """End a call with another's result. A value counts as a hit, since the body did not run for it."""
        key = flight.key
        if result.error is not None:
            self.scope.misses += 1
            self.store.miss(key, key[0])
            raise result.error.with_traceback(result.traceback)
        self.scope.hits += 1
        entry = self.store.table.get(key)
        if entry is None or not self.store.touch(entry):
            with self.store.lock:
                self.store.roster.count_hit(key[0])
        return result.value
