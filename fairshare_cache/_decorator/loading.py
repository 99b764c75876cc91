"""What happens on a miss, on every back end: one caller runs the body, and the others with that key wait.

A wrapper calls `claim`, then the body and `keep`, and `abandon` if anything raises. Each of the three returns
whether it has left steps, for a server or a wait, that the wrapper must now have carried out.
"""

import sys
from threading import get_ident
from typing import Any, Final

from .._backend import Call, Claim, Entries, Key, Steps, UnstableKeyError
from .._keys import STEADY_TYPES, is_steady, pinned, settled
from .calls import Calls
from .deadlock import enter_body, leave_body
from .options import LoadOptions
from .results import REUSABLE, is_reusable
from .signals import Signal, running_loop
from .waiting import Advice, Result, add_run, end_run, end_shared_run, wait, waiters_of

_LEAD: Final = Claim.LEAD  # looking a member up on its enum is slow


class Loader:
    def __init__(self, calls: Calls, entries: Entries, options: LoadOptions) -> None:
        self.options = options
        self._calls = calls
        self._title = calls.target.title
        self._is_async = calls.target.is_async
        self._entries = entries
        self._driver = entries.driver
        self._store_if = options.store_if
        self._check_results = options.check_results

    def begin(self, key: Key, tags: tuple[str, ...]) -> Call:
        # The key is settled only here, so that hits pay nothing, and before the body can change anything.
        pin = key
        for part in key:
            if type(part) not in STEADY_TYPES:
                if not is_steady(key):
                    key = settled(key)
                    pin = pinned(key)
                break
        if key[0] is None:  # None is never stored, and so never hits
            raise self._calls.no_tenant()
        try:
            call = self._entries.call(key, pin, tags)
        except UnstableKeyError as error:
            raise self._calls.unstable(key, error) from None
        call.thread = get_ident()
        if self._is_async:
            call.loop = running_loop()
        return call

    def claim(self, call: Call) -> bool:
        """Leave the call `running`, or else with its `value`."""
        claim = call.claim()
        if claim is _LEAD:
            enter_body(call)
            return False
        call.steps = self._claiming(call, claim)
        return True

    def keep(self, call: Call, value: Any) -> bool:
        leave_body(call)
        outcome = None
        if self._check_results and type(value) not in REUSABLE and not is_reusable(value, self._title):
            outcome = Advice.GO_ALONE  # since waiters cannot share it
        pending: Any
        if outcome is None and call.leader is not None and (self._store_if is None or self._store_if(value)):
            pending = call.keep(value, 0 if call.leader.crowd is None else waiters_of(call.leader))
        else:
            pending = call.discard_old() if call.refreshes else call.release()
        if self._driver is None:
            if (leader := call.end()) is not None:
                end_shared_run(call, leader, outcome, value)
            return False
        call.steps = self._keeping(call, pending, outcome, value)
        return True

    def abandon(self, call: Call) -> bool:
        """End a call with the exception that is being handled."""
        error = sys.exception()
        if call.marker is not None:
            leave_body(call)
        if call.ended:
            return False
        if not isinstance(error, Exception):
            return self.interrupt(call)
        if self._driver is None and not call.refreshes:  # in few frames, since it may be a `RecursionError`
            end_run(call, Result(None, error, error.__traceback__))
            return False
        call.steps = self._failing(call, error)
        return True

    def interrupt(self, call: Call) -> bool:
        """End a call that has neither a value nor an error, so that a waiter runs the body again."""
        steps = call.abandon()
        end_run(call, Advice.RETRY)
        if steps is None or self._driver is None:
            return False
        if self._is_async:  # a cancelled task may not be able to await
            self._driver.run_in_background(steps)
            return False
        call.steps = self._keeping(call, steps, Advice.RETRY, None)
        return True

    def skip_refresh(self, call: Call) -> bool:
        call.steps = self._keeping(call, call.postpone(failed=False), Advice.RETRY, None)
        return True

    def serves_old(self, call: Call) -> bool:
        """Whether the exception that is being handled is a refresh's, which its caller need not see."""
        return call.refreshes and isinstance(sys.exception(), Exception) and call.old_is_alive()

    def carry_out(self, call: Call) -> None:
        steps, call.steps, reply = call.steps, None, None
        try:
            while not isinstance(step := steps.send(reply), _Raise):
                if isinstance(step, Signal):
                    reply = step.wait()
                else:
                    reply = step if self._driver is None else self._driver.run(step, optional=True)
        except StopIteration:
            return
        finally:
            steps.close()
        raise step.error

    async def carry_out_async(self, call: Call) -> None:
        steps, call.steps, reply = call.steps, None, None
        try:
            while not isinstance(step := steps.send(reply), _Raise):
                if isinstance(step, Signal):
                    reply = await step.wait_async()
                else:
                    reply = (
                        step if self._driver is None else await self._driver.run_async(step, optional=True)
                    )
        except StopIteration:
            return
        finally:
            steps.close()
        raise step.error

    def _claiming(self, call: Call, pending: Any) -> Steps[None]:
        while (claim := (yield pending)) is Claim.JOIN:
            outcome = yield from wait(call, self._entries.takeover_after, self._driver)
            if outcome is Advice.RETRY:
                pending = call.claim()
                continue
            call.count(hit=isinstance(outcome, Result) and outcome.error is None)
            if isinstance(outcome, Result):
                call.value, call.ended = outcome.value, True
                if outcome.error is not None:
                    yield _Raise(outcome.error.with_traceback(outcome.traceback))
                return
            if outcome is Advice.GO_ALONE:
                call.leader = None
            else:
                self._warn_of_takeover()
            break
        if claim is Claim.REFRESH and call.leader is not call:
            call.refreshes = add_run(call)
            if not call.refreshes:
                return
            self._warn_of_takeover()
        if claim is not Claim.HIT and not (call.refreshes and self.options.background):
            enter_body(call)

    def _keeping(self, call: Call, pending: Any, outcome: Advice | None, value: Any) -> Steps[None]:
        yield pending
        end_run(call, outcome, value)

    def _failing(self, call: Call, error: Exception) -> Steps[None]:
        result, elsewhere = Result(None, error, error.__traceback__), False
        try:
            if call.refreshes:
                _logger().error("A refresh of %s failed", self._title, exc_info=error)
                yield call.postpone(failed=True)
            else:
                elsewhere = yield call.release()
        finally:
            end_run(call, result, elsewhere=elsewhere)

    def _warn_of_takeover(self) -> None:
        if seconds := self._entries.takeover_after:
            _logger().warning(
                "A load of %s has not ended in %g seconds, so one more caller runs it. It may be stuck; "
                "if it is only slow, raise takeover_after",
                self._title,
                seconds,
            )


class _Raise:
    """The last step of a call that shares another's error. A generator could not raise a `StopIteration`."""

    __slots__ = ("error",)

    def __init__(self, error: BaseException) -> None:
        self.error = error


def _logger() -> Any:
    import logging  # slow to import, and seldom needed

    return logging.getLogger("fairshare_cache")
