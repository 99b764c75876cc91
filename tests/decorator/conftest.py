import functools
import inspect
import types

import pytest

from fairshare_cache import reserved_cache


def finish(result):
    """Run a coroutine that never suspends."""
    if type(result) is not types.CoroutineType:
        return result
    with pytest.raises(StopIteration) as stop:
        result.send(None)
    return stop.value.value


class Probe:
    """A decorated function, sync or async, that is called the same way either way and lists its loads."""

    def __init__(self, is_async, function, /, **options):
        self.loads = []

        def body(*args, **kwargs):
            self.loads.append((args, kwargs))
            return function(*args, **kwargs)

        # A function with the same parameters, so that the decorator sees a real signature.
        signature = inspect.signature(function)
        passed = [
            {"VAR_POSITIONAL": "*{0}", "VAR_KEYWORD": "**{0}", "KEYWORD_ONLY": "{0}={0}"}.get(
                each.kind.name, "{0}"
            ).format(each.name)
            for each in signature.parameters.values()
        ]
        namespace = {"_body": body}
        exec(f"{'async ' * is_async}def probed{signature}: return _body({', '.join(passed)})", namespace)
        self.wrapper = reserved_cache(**options)(namespace["probed"])

    def __call__(self, /, *args, **kwargs):
        return finish(self.wrapper(*args, **kwargs))

    def __getattr__(self, name):
        return getattr(self.wrapper, name)


@pytest.fixture(params=[False, True], ids=["sync", "async"])
def cached(request):
    return functools.partial(Probe, request.param)
