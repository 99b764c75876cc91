"""What happens on a miss, on every back end: claim the keys, run the body for those it leads, and finish.

`RUN` is the order of it. Each method that `RUN` tests returns whether it has left steps, for a server or a
wait, that must now be carried out. One key in this process takes a short way, unless it needs a slot.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any, Final, Protocol

from .._core.backend import (
    DISCARD,
    FAIL,
    HIT,
    LEAD,
    LEFT_OUT,
    NEW,
    PUT_OFF,
    RELEASE,
    STALE,
    STORE,
    WAIT,
    Entries,
    Key,
    Steps,
    Ticket,
    UnstableKeyError,
)
from .._core.errors import BusyError, is_from_signal_handler, logger
from .._core.keys import STEADY_TYPES, is_steady, pinned, settled
from . import flights
from .flights import (
    Advice,
    Result,
    add_run,
    is_queued,
    join,
    join_queued,
    leave,
    leave_all,
    queue,
    unqueue,
    wait,
)
from .nesting import Call
from .results import REUSABLE, is_reusable
from .slots import Request, Slots
from .steps import cannot_sleep, run, run_async, running_loop

listed = flights.listed  # Python is slow to call a method of an imported name

RUN: Final = """\
    try:
        if $loader.claim($call):
            {await_}$loader.{carry_out}($call)
        while $call.running:
            $value = {await_}{body}
            if not $loader.{keep}($call, $value):
                return $value
            {await_}$loader.{carry_out}($call)
        return {result}
    except $BaseException:
        if $loader.abandon($call):
            {await_}$loader.{carry_out}($call)
        if not $loader.serves_old($call):
            raise
        return {result}
    finally:
        $call.tickets = None
"""
"""Source for a function that has a `$call`. It calls the body itself, so that no frame stands between."""


class KeyErrors(Protocol):
    """Puts what is wrong with a key in the words of the function's own parameters."""

    def no_tenant(self) -> Exception: ...

    def unstable(self, key: Key, error: UnstableKeyError) -> Exception: ...


class Loader:
    """One for each decorated function."""

    def __init__(
        self,
        entries: Entries,
        keys: KeyErrors,
        title: str,
        is_async: bool,
        store_if: Callable[[Any], object] | None,
        check_results: bool,
        slots: Slots | None,
        values_for: Callable[[list[Any], Any], list[Any]] | None,
    ) -> None:
        """`values_for` is given for a batch, and finds its items' values in what the body returned."""
        self.background: Any = None  # what takes its refreshes, if callers do not run them
        self._entries = entries
        self._driver = entries.driver
        self._title = title
        self._is_async = is_async
        self._store_if = store_if
        self._check_results = check_results
        self._keys = keys
        self._slots = slots
        self._values_for = values_for
        self._takes_short_way = entries.driver is None and slots is None and values_for is None

    def begin(self, key: Key, tags: tuple[str, ...]) -> Call:
        call = Call.__new__(Call)
        call.set_up(running_loop() if self._is_async else None)
        call.tickets = [self._ticket(call, key, tags)]
        return call

    def begin_batch(self, missing: list[tuple[Any, Key, tuple[str, ...]]]) -> Call:
        """`missing` has each item with its key and tags."""
        call, tickets = Call(running_loop() if self._is_async else None), []
        for item, key, tags in missing:
            ticket = self._ticket(call, key, tags)
            ticket.item = item if type(item) in STEADY_TYPES else settled(item)
            tickets.append(ticket)
        call.tickets = tickets
        return call

    def claim(self, call: Call) -> bool:
        """Leave the call `running`, or else with a value for each key."""
        tickets: Any = call.tickets
        ticket = tickets[0]
        if self._takes_short_way and ticket.status is NEW:
            self._entries.claim_one(ticket)
            if ticket.status is LEAD:
                ticket.listed = ticket.lease  # `_list` written out, since in pure Python a call is dear
                if listed.setdefault(ticket.lease, ticket) is not ticket:
                    add_run(ticket)
                self._entries.count(ticket, False)
                call.enter_body()
                return False
        call.steps = self._advancing(call)
        return True

    def keep(self, call: Call, value: Any) -> bool:
        """Store and share the body's value, and go on as `claim` does. With no steps, the call returns it."""
        call.leave_body()
        tickets: Any = call.tickets
        ticket = tickets[0]
        if self._store_if is None and type(value) in REUSABLE and ticket.flight is None:
            ticket.outcome, ticket.result = STORE, value  # which is all that `_judge` would do
        else:
            self._judge(ticket, value)
        if self._takes_short_way:
            self._entries.finish_one(ticket)
            self._land(ticket, value)
            return False
        call.steps = self._keeping(call, tickets, [value])
        return True

    def keep_batch(self, call: Call, returned: Any) -> bool:
        call.leave_body()
        tickets = [ticket for ticket in self._unfinished(call) if ticket.status is not WAIT]
        values_for: Any = self._values_for
        values = values_for([ticket.item for ticket in tickets], returned)
        for ticket, value in zip(tickets, values, strict=True):
            if value is LEFT_OUT:
                ticket.outcome = DISCARD
            else:
                self._judge(ticket, value)
        call.steps = self._keeping(call, tickets, values)
        return True

    def result(self, call: Call) -> Any:
        tickets: Any = call.tickets
        ticket = tickets[0]
        return ticket.value

    def abandon(self, call: Call) -> bool:
        """End a call with the exception that is being handled."""
        error = sys.exception()
        call.leave_body()
        if not isinstance(error, Exception):
            return self.interrupt(call)
        tickets = self._unfinished(call)
        if any(ticket.refreshes for ticket in tickets):
            logger().error("A refresh of %s failed", self._title, exc_info=error)
        for ticket in tickets:
            ticket.outcome = FAIL
        if steps := self._entries.finish(tickets):
            call.steps = self._failing(steps, tickets, Result(None, error, error.__traceback__))
            return True
        for ticket in tickets:  # in no more frames than listing it took, since it may be a `RecursionError`
            if ticket.flight is None and listed.get(ticket.listed) is ticket:
                listed.pop(ticket.listed, None)
            if ticket.flight is not None:
                leave(ticket, Result(None, error, error.__traceback__))
            ticket.listed = None
        return False

    def interrupt(self, call: Call) -> bool:
        """End a call that has neither a value nor an error, so that a waiter runs the body again."""
        tickets = self._unfinished(call)
        for ticket in tickets:
            ticket.outcome = RELEASE
        steps: Any = self._entries.finish(tickets)
        leave_all(tickets)
        if steps and self._is_async and self._driver is not None:  # a cancelled task may not be able to await
            self._driver.run_in_background(steps)
            return False
        call.steps = steps
        return bool(steps)

    def serves_old(self, call: Call) -> bool:
        """Whether the exception that is being handled is a refresh's, which its caller need not see."""
        tickets, error = self._unfinished(call), sys.exception()
        return (
            isinstance(error, Exception)
            and bool(tickets)
            and not call.in_background
            and all(ticket.refreshes and self._entries.old_is_alive(ticket) for ticket in tickets)
            and not is_from_signal_handler(error)
        )

    def carry_out(self, call: Call) -> None:
        steps, call.steps = call.steps, None
        if (error := run(steps, self._driver, True)) is not None:
            raise error

    async def carry_out_async(self, call: Call) -> None:
        steps, call.steps = call.steps, None
        if (error := await run_async(steps, self._driver, True)) is not None:
            raise error

    def _ticket(self, call: Call, key: Key, tags: tuple[str, ...]) -> Ticket:
        # The key is settled only here, so that hits pay nothing, and before the body can change anything.
        pin = key
        for part in key:
            if type(part) is not str and type(part) is not int and type(part) not in STEADY_TYPES:
                if not is_steady(key):
                    key = settled(key)
                    pin = pinned(key)
                break
        if key[0] is None:  # None is never stored, and so never hits
            raise self._keys.no_tenant()
        try:
            return self._entries.ticket(call, key, pin, tags)
        except UnstableKeyError as error:
            raise self._keys.unstable(key, error) from None

    def _advancing(self, call: Call) -> Steps[BaseException | None]:
        """Go on until the body is to run or every key has a value, or else return another call's error.

        It runs the keys that it leads before it waits for any, so calls whose keys overlap cannot deadlock.
        """
        while tickets := self._unfinished(call):
            if (error := self._hear_news(call, tickets)) is not None:
                leave_all(tickets)  # the error is nothing to those who wait for its other keys
                return error  # a generator could not raise a `StopIteration`
            if new := [ticket for ticket in tickets if ticket.status is NEW]:
                yield from (
                    self._entries.claim(new) if self._slots is None else self._claiming_queued(call, new)
                )
            leading, waiting = [], []
            for ticket in tickets:
                if ticket.status is WAIT:
                    waiting.append(ticket)
                    if ticket.flight is None and ticket.news is None:
                        join(ticket)
                elif ticket.status is not HIT:
                    leading.append(ticket)
            if leading:
                yield from self._leading(call, leading, is_missing_more=bool(waiting))
                if call.running:
                    return None
            elif not waiting:
                break
            else:
                if call.request is not None and self._entries.takeover_after:  # or else it will not sleep
                    call.release_slot()
                yield from wait(call, waiting, self._entries)
        if call.request is not None:
            call.release_slot()
        return None

    def _hear_news(self, call: Call, tickets: list[Ticket]) -> BaseException | None:
        error = None
        for ticket in tickets:
            if (news := ticket.news) is None:
                continue
            ticket.news = None
            if isinstance(news, Result):
                self._count(ticket, news.error is None)
                ticket.value, ticket.status = news.value, HIT
                if news.error is not None:
                    ticket.status, error = NEW, news.error.with_traceback(news.traceback)
            elif news is Advice.GO_ALONE:
                ticket.status, ticket.lease = LEAD, None
            elif news is Advice.RETRY and not (self._may_share_queue(call) and join_queued(self, ticket)):
                ticket.status = NEW
        return error

    def _leading(self, call: Call, tickets: list[Ticket], is_missing_more: bool) -> Steps[None]:
        """Enter the body, unless the tickets go to the background or have had to queue for a slot."""
        for ticket in tickets:
            self._list(ticket)
        takes_over = bool(self._entries.takeover_after) and any(ticket.takes_over for ticket in tickets)
        is_refresh = not is_missing_more and all(ticket.status is STALE for ticket in tickets)
        if is_refresh and self.background is not None and self.background.is_for(call):
            if not self.background.start(call, tickets):
                yield from self._putting_off(tickets)
        elif self._slots is None or self._take_slot(call, tickets[0].key[0], takes_over):
            if takes_over:
                self._warn_of_takeover()
            for ticket in tickets:
                if ticket.status is LEAD:
                    self._count(ticket, False)
            call.enter_body()
            if call.request is not None:
                call.request.enter()
        else:
            yield from self._queueing(call, tickets)

    def _putting_off(self, tickets: list[Ticket]) -> Steps[None]:
        for ticket in tickets:
            ticket.outcome = PUT_OFF
        yield from self._entries.finish(tickets)
        leave_all(tickets)
        for ticket in tickets:
            ticket.status = HIT

    def _take_slot(self, call: Call, tenant: Any, takes_over: bool) -> bool:
        if call.request is None:
            slots: Any = self._slots
            call.request = Request(slots, tenant, call.loop, functools.partial(getattr, call, "tickets"))
        if call.request.is_held or call.request.take():
            return True
        if takes_over:  # the runs that are stuck may hold every slot
            call.request.take_out_of_turn()
        return takes_over

    def _queueing(self, call: Call, tickets: list[Ticket]) -> Steps[None]:
        """Give the leases up and wait for a slot, unless others here are already doing so for these keys."""
        leased = [ticket for ticket in tickets if ticket.lease is not None]
        for ticket in leased:
            ticket.outcome = PUT_OFF
        steps = self._entries.finish(leased)
        for ticket in leased:
            ticket.status, ticket.has_queued = NEW, True
            ticket.is_counted |= ticket.refreshes
            if not self._may_share_queue(call):
                leave(ticket, Advice.RETRY)
            elif not queue(self, ticket):
                if ticket.refreshes:
                    ticket.status = HIT
                else:
                    join_queued(self, ticket)
        yield from steps
        if own := [ticket for ticket in tickets if ticket.status is NEW or ticket.status is LEAD]:
            try:
                yield from call.request.wait(call)
            except BusyError:
                for ticket in own:
                    self._count(ticket, False)
                raise

    def _claiming_queued(self, call: Call, tickets: list[Ticket]) -> Steps[None]:
        """`claim`, for a function whose loads may be queued."""
        may_share = self._may_share_queue(call)
        while tickets:
            for ticket in tickets:
                ticket.only_looks = may_share and ticket.flight is None and is_queued(self, ticket)
            yield from self._entries.claim(tickets)
            for ticket in tickets:
                ticket.refreshes = ticket.status is STALE
                if ticket.flight is not None:
                    unqueue(ticket, leads=ticket.status is LEAD or ticket.status is STALE)
                elif ticket.status is WAIT and ticket.lease is None and not join_queued(self, ticket):
                    ticket.status = NEW
            tickets = [ticket for ticket in tickets if ticket.status is NEW]

    def _may_share_queue(self, call: Call) -> bool:
        return self._slots is not None and bool(self._entries.takeover_after) and not cannot_sleep(call.loop)

    def _count(self, ticket: Ticket, hit: bool) -> None:
        if not ticket.is_counted:
            self._entries.count(ticket, hit)

    def _list(self, ticket: Ticket) -> None:
        """Let other calls join a ticket's run."""
        lease = ticket.lease
        if lease is not None and ticket.listed is None:
            ticket.listed = lease
            if listed.setdefault(lease, ticket) is not ticket:
                add_run(ticket)

    def _judge(self, ticket: Ticket, value: Any) -> None:
        """Decide what becomes of a result. Until it has landed, `value` is still the old one, if any."""
        ticket.outcome = DISCARD
        if self._check_results and type(value) not in REUSABLE and not is_reusable(value, self._title):
            ticket.news = Advice.GO_ALONE  # which is for its waiters, since they cannot share it
        elif self._store_if is None or ticket.lease is None or self._store_if(value):
            ticket.outcome, ticket.result = STORE, value
            found: Any = ticket.flight
            ticket.waiters = 0 if found is None else len(found.waiters)

    def _land(self, ticket: Ticket, value: Any) -> None:
        """Hand the result of a finished ticket to its caller, and to those who wait."""
        if ticket.flight is None and ticket.listed is not None:
            listed.pop(ticket.listed, None)
        if ticket.flight is not None:  # looked at again, as a first waiter may have come just now
            leave(ticket, ticket.news or Result(value), ticket.news is None)
        ticket.value, ticket.status, ticket.listed = value, HIT, None

    def _keeping(self, call: Call, tickets: list[Ticket], values: list[Any]) -> Steps[BaseException | None]:
        yield from self._entries.finish(tickets)
        for ticket, value in zip(tickets, values, strict=True):
            self._land(ticket, value)
        return (yield from self._advancing(call))

    def _failing(self, steps: Any, tickets: list[Ticket], news: Result) -> Steps[None]:
        try:
            yield from steps
        finally:
            for ticket in tickets:
                leave(ticket, news)

    def _unfinished(self, call: Call) -> list[Ticket]:
        return [ticket for ticket in call.tickets or () if ticket.status is not HIT]

    def _warn_of_takeover(self) -> None:
        logger().warning(
            "A load of %s has not ended in %g seconds, so one more caller runs it. It may be stuck; "
            "if it is only slow, raise takeover_after",
            self._title,
            self._entries.takeover_after,
        )
