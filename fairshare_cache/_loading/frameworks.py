"""What a background refresh must take from its caller's frameworks, and what it must have of its own.

The public functions are called by the caller. They return context managers for the refresh to enter, in a
copy of the caller's context. No framework is imported unless the program has imported it.
"""

import contextlib
import contextvars
import functools
import inspect
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from typing import Any, Final, TypeAlias

Schemas: TypeAlias = list[tuple[str, Any, bool]]
"""For each of django-tenants' connections: its alias, its tenant, and whether it sees the public schema."""

_ANSWER_SECONDS: Final = 60.0


def obstacle(is_async: bool) -> str | None:
    """Why no refresh in the background could read what this caller would, and the way round."""
    if is_async:
        if _django("db", "connections") and not _asgiref_takes_an_executor():
            return "this asgiref cannot give it a thread of its own for Django's ORM. Upgrade asgiref"
    elif _has_asgiref_locals():
        # The event loop that moves them would seem to be running in every other greenlet too.
        is_patched = _imported("gevent.monkey", "is_module_patched")
        if is_patched and is_patched("threading"):
            return "under gevent, asgiref's locals cannot be carried over. Leave background= out"
    return None


def for_a_thread() -> list[Any]:
    schemas = _schemas()
    return [_asgiref_locals(), _django_caches(), _django_connections(schemas), *_flask()]


def for_a_task() -> list[Any]:
    if not _asgiref_takes_an_executor():
        return _flask()
    # A task's queries run in another thread, and it is that thread's connections that have the schemas.
    schemas = _ask_sync_thread(_schemas) if "django_tenants" in sys.modules else list
    return [_django_caches(), _sync_thread(schemas), *_flask()]


def _imported(module: str, name: str) -> Any:
    return getattr(sys.modules.get(module), name, None)


# asgiref


def _has_asgiref_locals() -> bool:
    return "asgiref.local" in sys.modules and any(
        type(value).__module__ == "asgiref.local" for value in contextvars.copy_context().values()
    )


@contextlib.contextmanager
def _asgiref_locals() -> Iterator[None]:
    """A `Local`, such as Django's language, is hidden from a new thread until asgiref itself moves it."""
    if _has_asgiref_locals():
        from asgiref.sync import async_to_sync

        async def there_and_back() -> None:
            pass

        async_to_sync(there_and_back, force_new_loop=True)()
    yield


def _asgiref_takes_an_executor() -> bool:
    context = _imported("asgiref.sync", "ThreadSensitiveContext")
    return context is not None and "executor" in _parameters(context)


@functools.cache
def _parameters(function: Any) -> list[str]:
    return list(inspect.signature(function).parameters)


@contextlib.asynccontextmanager
async def _sync_thread(schemas: Callable[[], Schemas]) -> AsyncIterator[None]:
    """Keep `sync_to_async` off the request's thread. Ours starts only if the body needs it."""
    from concurrent.futures import ThreadPoolExecutor

    started: list[contextlib.ExitStack] = []

    def start() -> None:
        started.append(contextlib.ExitStack())
        started[0].enter_context(_django_connections(schemas()))

    thread = ThreadPoolExecutor(1, "refresh", start)
    try:
        async with _imported("asgiref.sync", "ThreadSensitiveContext")(executor=thread):
            yield
    finally:
        if started:
            with contextlib.suppress(RuntimeError):  # it failed to start, or the interpreter is ending
                thread.submit(started[0].close)  # not awaited, which a cancelled task could not do
        thread.shutdown(wait=False)


def _ask_sync_thread(question: Callable[[], Schemas]) -> Callable[[], Schemas]:
    """Put a question to the caller's `sync_to_async` thread, and return what waits for the answer.

    It is queued at once, ahead of whatever the caller does next, and yet the caller does not wait.
    """
    from concurrent.futures import Future

    answer: Future[Schemas] = Future()
    asking = _imported("asgiref.sync", "sync_to_async")(lambda: answer.set_result(question()))()
    context = contextvars.copy_context()
    try:
        context.run(asking.send, None)
        context.run(asking.close)
    except StopIteration:
        pass  # the thread has answered already
    except RuntimeError as error:  # the caller has no such thread, which matters only if the body needs one
        answer.set_exception(error)
    return functools.partial(answer.result, _ANSWER_SECONDS)


# Django and django-tenants


def _django(module: str, name: str) -> Any:
    settings = _imported("django.conf", "settings")
    return _imported(f"django.{module}", name) if settings is not None and settings.configured else None


def _schemas() -> Schemas:
    connections = _django("db", "connections") if "django_tenants" in sys.modules else None
    return [
        (each.alias, each.tenant, each.include_public_schema)
        for each in (connections.all(initialized_only=True) if connections else ())
        if hasattr(each, "set_tenant")
    ]


@contextlib.contextmanager
def _django_connections(schemas: Schemas) -> Iterator[None]:
    """Django gives each thread its own connections, but closes them only at the end of a request."""
    try:
        for alias, tenant, include_public in schemas:
            _django("db", "connections")[alias].set_tenant(tenant, include_public)
        yield
    finally:
        if connections := _django("db", "connections"):
            connections.close_all()


@contextlib.contextmanager
def _django_caches() -> Iterator[None]:
    """The caller's back ends come with its context, and some must not be used by two threads."""
    caches = _django("core.cache", "caches")
    for alias in caches or ():
        with contextlib.suppress(AttributeError):  # the caller has not used it
            del caches[alias]
    yield


# Flask


def _flask() -> list[Any]:
    has_app_context = _imported("flask", "has_app_context")
    if not (has_app_context and has_app_context()):
        return []
    app, g = (_imported("flask", name)._get_current_object() for name in ("current_app", "g"))
    return [_app_context(app, {name: value for name, value in vars(g).items() if not _is_session(value)})]


def _is_session(value: object) -> bool:
    """A connection or a session, but not a `scoped_session`, which finds the right one by itself."""
    kind = type(value)
    return hasattr(kind, "commit") and hasattr(kind, "rollback") and not hasattr(kind, "remove")


@contextlib.contextmanager
def _app_context(app: Any, borrowed: dict[str, Any]) -> Iterator[None]:
    """Flask-SQLAlchemy has a session for each application context, and closes it in the teardown."""
    with app.app_context() as context:
        g = vars(context.g)
        hidden = g.copy()
        g.update(borrowed)
        try:
            yield
        finally:
            for name, value in borrowed.items():  # which are the request's to tear down
                if name in g and g[name] is value:
                    del g[name]
                    if name in hidden:
                        g[name] = hidden[name]
