"""A call to a function cached on a server: one caller in the fleet runs the body, and the others wait.

Every caller asks the server first, and only then joins a flight in this process, which is listed under
the lease that the server named. So a call made after an invalidation never joins a load from before it.
"""

import os
from collections.abc import Callable
from threading import get_ident
from typing import Any, Final

from .._lifetimes import CheckedLifetime
from .._local.flights import Flight
from .._local.scope import Scope
from .._mapping import UNSET
from .._remote import Miss, RemoteCall, RemoteCalls, Steps, UnstableKeyError
from .calls import Calls, Key
from .deadlock import start_leading, stop_leading
from .remote_keys import RemoteKeys
from .results import REUSABLE, refuse_if_single_use
from .waiting import Advice, Result, deliver, running_loop, wait, wait_async

_NO_SCOPE: Final = Scope(None)


class RemoteLoader:
    """`load` and `load_async` are twins, and differ only in how they wait and call the body."""

    def __init__(
        self,
        calls: Calls,
        keys: RemoteKeys,
        remote: RemoteCalls,
        ttl: CheckedLifetime,
        store_if: Callable[[Any], object] | None,
    ) -> None:
        self.hits = 0
        self.misses = 0
        self._calls = calls
        self._function = calls.target.function
        self._keys = keys
        self._remote = remote
        self._driver = remote.driver
        self._ttl = ttl
        self._store_if = store_if
        self._flights: dict[Key, Flight] = {}  # by process, call and holder of the lease

    def call(self, key: Key, args: tuple[Any, ...], kwargs: dict[str, Any]) -> RemoteCall:
        if key[0] is None:
            raise self._calls.no_tenant()
        try:
            return self._remote.call(key)
        except UnstableKeyError as error:
            raise self._keys.unstable(error, args, kwargs) from None

    def load(self, key: Key, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        call, run = self.call(key, args, kwargs), self._driver.run
        flight = None
        try:
            while type(answer := run(call.claim(), True)) is Miss:
                flight, leader = self._board(call, answer, None)
                if leader is not flight:
                    outcome = wait(leader)
                elif answer.leads or answer.holder is None:
                    outcome = Advice.GO_ALONE
                else:
                    outcome = Advice.RETRY if run(call.outlast(answer.holder), True) else Advice.GO_ALONE
                if outcome is Advice.GO_ALONE:
                    self.misses += 1
                    token = start_leading(flight)
                    try:
                        value = self._function(*args, **kwargs)
                    finally:
                        stop_leading(token)
                    run(self._keep(call, answer, flight, value), True)
                    self._land(flight, Result(value))
                    return value
                if (value := self._follow(flight, leader, outcome)) is not UNSET:
                    return value
            self.hits += 1
            return answer
        except BaseException as error:
            self._fail(flight, error)
            if (release := call.abandon()) is not None:
                run(release, True)
            raise

    async def load_async(self, key: Key, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        call, run = self.call(key, args, kwargs), self._driver.run_async
        flight = None
        try:
            while type(answer := await run(call.claim(), True)) is Miss:
                flight, leader = self._board(call, answer, running_loop())
                if leader is not flight:
                    outcome = await wait_async(leader, flight.loop)
                elif answer.leads or answer.holder is None:
                    outcome = Advice.GO_ALONE
                else:
                    patient = await run(call.outlast(answer.holder), True)
                    outcome = Advice.RETRY if patient else Advice.GO_ALONE
                if outcome is Advice.GO_ALONE:
                    self.misses += 1
                    token = start_leading(flight)
                    try:
                        value = await self._function(*args, **kwargs)
                    finally:
                        stop_leading(token)
                    await run(self._keep(call, answer, flight, value), True)
                    self._land(flight, Result(value))
                    return value
                if (value := self._follow(flight, leader, outcome)) is not UNSET:
                    return value
            self.hits += 1
            return answer
        except BaseException as error:
            self._fail(flight, error)
            if (release := call.abandon()) is not None:
                if isinstance(error, Exception):
                    await run(release, True)
                else:  # a cancelled task may not be able to await
                    self._driver.run_in_background(release)
            raise

    def disown_uncached(self, call_id: bytes | None = None) -> None:
        """Let no later call join a load that has no lease, which the server therefore cannot beat."""
        for key in list(self._flights):
            if key[2] is None and call_id in (None, key[1]):
                self._flights.pop(key, None)

    def _board(self, call: RemoteCall, miss: Miss, loop: Any) -> tuple[Flight, Flight]:
        """Return the caller's own flight, and the one that is listed: that, or another to wait for."""
        # After a fork, the parent's flights would never land.
        flight = Flight((os.getpid(), call.id, miss.holder), _NO_SCOPE, get_ident(), loop)
        if miss.leads:
            self._flights[flight.key] = flight  # a waiter that heard of the lease first keeps polling
        return flight, self._flights.setdefault(flight.key, flight)

    def _keep(self, call: RemoteCall, miss: Miss, flight: Flight, value: Any) -> Steps[None]:
        if type(value) not in REUSABLE:
            refuse_if_single_use(value, self._calls.target.title)
        if miss.leads and (self._store_if is None or self._store_if(value)):
            return call.keep(value, self._ttl, len(flight.waiters))
        return call.release()

    def _follow(self, flight: Flight, leader: Flight, outcome: Result | Advice) -> Any:
        """Return another caller's result, or `UNSET` if the server must be asked again."""
        self._land(flight, Advice.RETRY)
        if not isinstance(outcome, Result):
            self._unlist(leader)
            return UNSET
        if outcome.error is not None:
            self.misses += 1
            raise outcome.error.with_traceback(outcome.traceback)
        self.hits += 1
        return outcome.value

    def _fail(self, flight: Flight | None, error: BaseException) -> None:
        if flight is not None and not flight.done:
            is_error = isinstance(error, Exception)
            self._land(flight, Result(None, error, error.__traceback__) if is_error else Advice.RETRY)

    def _land(self, flight: Flight, outcome: Result | Advice) -> None:
        self._unlist(flight)
        flight.done = True
        deliver(flight, outcome)

    def _unlist(self, flight: Flight) -> None:
        if self._flights.get(flight.key) is flight:
            self._flights.pop(flight.key, None)
