"""An exception at any place, or a second one after it, loses no slot and leaves nobody waiting."""

import contextlib
import os
import sys
import threading
from contextvars import Context, copy_context

import pytest

from fairshare_cache import BusyError, FairSemaphore, reserved_cache

from .. import loads
from ..interrupts import Places, everywhere, in_package
from ..support import PATIENCE, in_thread, until
from .tools import is_idle


def in_loading(code):
    """The cache's own places have their own tests."""
    return in_package(code) and (f"_loading{os.sep}" in code.co_filename or code.co_filename.startswith("<"))


@contextlib.contextmanager
def unwatched():
    tracer, _ = sys.gettrace(), sys.settrace(None)
    yield
    sys.settrace(tracer)


class Scene:
    """One slot, which is taken with `slot()` or by a cached function."""

    def __init__(self, cached, **options):
        self.semaphore, self.others = FairSemaphore(1, **options), []
        self._load = reserved_cache(
            tenant="org", ignore=["action"], max_loads=self.semaphore, takeover_after=None
        )(lambda org, action: self._body(action))
        self._cached, self.done = cached, threading.Event()

    def _body(self, action):
        action and action()

    def work(self, org, action=None):
        if self._cached:
            return self._load(org, action)
        with self.semaphore.slot(org):
            return self._body(action)

    def start(self, context, org, action=None):
        self.others.append(in_thread(context.run, self.work, org, action))

    def hold(self, condition):
        self.start(Context(), "holder", lambda: until(lambda: self.done.is_set() or condition()))
        until(lambda: self.semaphore.stats().running)

    def be_awaited(self):
        with unwatched():
            self.start(Context(), "outsider")
            until(lambda: self.semaphore.stats().waiting)

    def check(self):
        self.done.set()
        for each in self.others:
            each.result(PATIENCE)
        assert is_idle(self.semaphore)
        in_thread(Context().run, self.work, "last").result(PATIENCE)
        assert is_idle(self.semaphore)


def handing_over(cached):
    scene = Scene(cached)
    return scene, lambda: scene.work("a", scene.be_awaited)


def waiting(cached):
    scene = Scene(cached)
    scene.hold(lambda: scene.semaphore.stats().waiting)
    return scene, lambda: scene.work("a")


def being_refused(cached):
    scene = Scene(cached, timeout=0)
    scene.hold(lambda: False)

    def act():
        try:
            scene.work("a")
        except BusyError:
            pass

    return scene, act


def lending(cached):
    scene = Scene(cached)

    def nest():
        sibling = copy_context()

        def be_awaited_by_a_sibling():
            with unwatched():
                scene.start(sibling, "sibling")
                until(lambda: scene.semaphore.stats().waiting)

        scene.work("inner", be_awaited_by_a_sibling)

    return scene, lambda: scene.work("outer", nest)


@pytest.fixture(autouse=True)
def quick_sweeps(monkeypatch):
    loads.look_for_lost_slots_every(monkeypatch, 0.002)


@pytest.mark.parametrize("cached", [False, True], ids=["slot", "max_loads"])
@pytest.mark.parametrize("setting", [handing_over, waiting, being_refused, lending])
def test_an_interrupt_anywhere(setting, cached):
    for interrupt in everywhere(repeats=2 if setting is lending and not cached else 1, watches=in_loading):
        scene, act = setting(cached)
        with interrupt:
            Context().run(act)
        scene.check()


@pytest.mark.parametrize("cached", [False, True], ids=["slot", "max_loads"])
def test_a_second_interrupt_anywhere_in_recovering(cached):
    for first, outer in enumerate(everywhere(repeats=1, watches=in_loading)):
        scene = Scene(cached)
        with outer:
            Context().run(scene.work, "a")
        for interrupts in (
            everywhere(first, repeats=1, watches=in_loading) if first % (9 if cached else 2) == 0 else ()
        ):
            scene = Scene(cached, max_waiting=0)
            with interrupts:
                Context().run(scene.work, "a")
            Context().run(scene.work, "a"), Context().run(scene.work, "b")
            assert is_idle(scene.semaphore), interrupts


def test_a_finalizer_may_use_the_semaphore_at_any_place():
    semaphore = FairSemaphore(2, timeout=0)

    def finalizer(frame):
        with contextlib.suppress(BusyError), semaphore.slot("finalizer"):
            pass

    with Places(finalizer), semaphore.slot("a"), semaphore.slot("b"):
        pass
    assert is_idle(semaphore)
