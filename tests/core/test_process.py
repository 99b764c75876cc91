from contextvars import ContextVar, copy_context

from fairshare_cache._core.process import start_daemon

from ..support import PATIENCE


def test_our_threads_do_not_inherit_the_request_that_happened_to_start_them():
    request, seen = ContextVar("request", default=None), []
    context = copy_context()
    context.run(request.set, "acme's")
    context.run(start_daemon, "test", lambda: seen.append(request.get())).join(PATIENCE)
    assert seen == [None]
