"""Raises an exception at each place in the package where a signal's handler could raise one.

    for interrupt in everywhere():
        cache = make_cache()
        with interrupt:  # fails unless the exception comes out of the block
            cache["a", 1] = 1
        audit(cache)

CPython runs handlers as a function starts, as a loop goes round, and as a call of C code returns. A line
with none of those cannot be interrupted. Compiled modules have no such places but the Python that they call.
Only the thread that enters the block is watched, and each run must take the same path.
"""

import dis
import functools
import gc
import itertools
import os
import sys
from collections import Counter

import fairshare_cache

PACKAGE = os.path.dirname(fairshare_cache.__file__) + os.sep


class Interrupt(BaseException):
    """Like `KeyboardInterrupt` and `gevent.Timeout`."""


class SoftLimit(Exception):
    """Like Celery's, which `except Exception` catches."""


def in_package(code):
    return code.co_filename.startswith((PACKAGE, "<reserved_cache wrapper"))


class Places:
    """A context manager that calls `visit(frame)` at each place, and goes on even if that raises."""

    def __init__(self, visit, watches=in_package):
        self.visit, self.watches = visit, watches
        self._last = None  # the frame and offset of the last instruction, unless a function has run since

    def __enter__(self):
        self._previous, self._collects = sys.gettrace(), gc.isenabled()
        gc.disable()  # a finalizer would change the path, and swallow the exception
        sys._getframe().f_trace_opcodes = True  # Python 3.12 needs to have seen this before `settrace`
        sys.settrace(self._start)
        return self

    def __exit__(self, *error):
        sys.settrace(self._previous)
        self._last = None
        if self._collects:
            gc.enable()

    def _start(self, frame, event, argument):
        self._last = None
        is_watched = self.watches(frame.f_code)
        is_called_by_watched = frame.f_back is not None and self.watches(frame.f_back.f_code)
        is_called_by_watched &= frame.f_globals.get("__name__") != "_weakrefset"  # where it is lost
        if is_watched:
            frame.f_trace, frame.f_trace_opcodes = self._step, True
        if (is_watched or is_called_by_watched) and frame.f_lasti in _offsets(frame.f_code)[0]:
            self._visit(frame)
        return self._step if is_watched else None

    def _step(self, frame, event, argument):
        if event == "opcode":
            _, loops, calls = _offsets(frame.f_code)
            last, self._last = self._last, (id(frame), frame.f_lasti)
            if frame.f_lasti in loops or last == (id(frame), calls.get(frame.f_lasti)):
                self._visit(frame)
        elif event != "line":
            self._last = None

    def _visit(self, frame):
        try:
            self.visit(frame)
        except BaseException:
            frame.f_trace = _Resumer(self, frame)
            raise


class _Resumer:
    """When a trace function raises, Python stops tracing and then drops the frame's `f_trace`."""

    def __init__(self, places, frame):
        self.places, self.frame = places, frame

    def __del__(self):
        sys.settrace(self.places._start)
        if self.places.watches(self.frame.f_code):
            self.frame.f_trace, self.frame.f_trace_opcodes = self.places._step, True


class Interrupts(Places):
    """Raises at the nth place, counting from 0, and for each further number at the nth place after that.

    A place that is passed many times counts only the first `repeats` times. Functions in `spares` have none.
    """

    def __init__(self, *numbers, error=Interrupt, repeats=2, watches=in_package, spares=()):
        super().__init__(self._count, watches)
        self.error, self.repeats = error, repeats
        self._spared = {function.__code__ for function in spares}
        self.raised = []  # where, as "file:line"
        self._left, self._passed = list(numbers), Counter()

    @property
    def all_raised(self):
        return not self._left

    def __repr__(self):
        return f"<{self.error.__name__} at {self.raised}>"

    def __exit__(self, kind, error, traceback):
        super().__exit__()
        assert kind is not None or not self.raised, f"{self} was swallowed"
        return kind is self.error

    def _count(self, frame):
        place = frame.f_code, frame.f_lasti
        self._passed[place] += 1
        if self._left and self._passed[place] <= self.repeats and frame.f_code not in self._spared:
            self._left[0] -= 1
            if self._left[0] < 0:
                del self._left[0]
                self._passed.clear()
                self.raised.append(f"{frame.f_code.co_filename.removeprefix(PACKAGE)}:{frame.f_lineno}")
                raise self.error


def everywhere(*earlier, **options):
    """Yield `Interrupts` for each place in turn, and last of all one that the action does not reach.

    With `everywhere(7)`, each run is interrupted at place 7, and then again at each place after that.
    """
    for number in itertools.count():
        yield (interrupts := Interrupts(*earlier, number, **options))
        if not interrupts.all_raised:
            return


@functools.cache
def _offsets(code):
    """Where a function starts, where it loops or resumes, and what follows each call, with that call."""
    bytecode = dis.Bytecode(code)
    instructions = list(bytecode)

    def handler(instruction):
        entries = bytecode.exception_entries
        return next((each.target for each in entries if each.start <= instruction.offset < each.end), None)

    starts = {each.offset for each in instructions if each.opname == "RESUME" and each.arg & 3 == 0}
    loops = {
        each.offset
        for each in instructions
        if "JUMP_BACKWARD" in each.opname and each.opname != "JUMP_BACKWARD_NO_INTERRUPT"
    }
    # A generator that is closed or thrown into is reported as resuming too, but runs no handler.
    loops |= {
        after.offset
        for each, after in itertools.pairwise(instructions)
        if each.opname == "RESUME" and each.arg & 3 == 1
    }
    # A real exception belongs to the call, so ours stands for it only if the same handler would catch it.
    calls = {
        after.offset: call.offset
        for call, after in itertools.pairwise(instructions)
        if call.opname in ("CALL", "CALL_KW", "CALL_FUNCTION_EX") and handler(call) == handler(after)
    }
    return starts, loops, calls
