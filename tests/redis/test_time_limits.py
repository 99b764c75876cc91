"""A time limit may be an `Exception`, as Celery's is, and fire while a value is read."""

import pickle
import types

import pytest

from fairshare_cache import reserved_cache

mishaps = []  # what the next readings raise


class TimeLimitError(Exception):
    pass


def rebuild():
    if mishaps:
        raise mishaps.pop(0)
    return "value"


class Value:
    def __reduce__(self):
        return rebuild, ()


@pytest.fixture(params=[None, types.SimpleNamespace(dumps=pickle.dumps, loads=pickle.loads)])
def cache(make, request):
    mishaps.clear()
    return make(codec=request.param, lease=1000)


def test_it_reaches_the_caller_and_the_entry_stays(cache, caplog):
    load = reserved_cache(cache=cache, name="load")(lambda: Value())
    load()
    cache["key"] = Value()
    for read in (
        load,
        lambda: cache.get("key"),
        lambda: "key" in cache,
        lambda: cache.add("key", 1),
        lambda: cache.setdefault("key", 1),
        lambda: cache.touch("key"),
        lambda: cache.modify("key", str),
        lambda: list(cache.items()),
    ):
        mishaps.append(TimeLimitError())
        with pytest.raises(TimeLimitError):
            read()
        assert load() == cache["key"] == "value"
    assert not caplog.messages


def test_a_refresh_that_it_ends_holds_nobody_up(cache, advance):
    runs = []
    load = reserved_cache(cache=cache, name="load", refresh_after=1)(lambda: runs.append(1) or Value())
    load()
    advance(2)
    mishaps.append(TimeLimitError())
    with pytest.raises(TimeLimitError):
        load()
    load()
    assert len(runs) == 2


@pytest.mark.parametrize("reading", [0, 1])
def test_it_does_so_even_if_the_value_cannot_be_read(cache, reading):
    cache["key"] = Value()
    mishaps.extend([ImportError()] * 9)
    mishaps.insert(reading, TimeLimitError())
    with pytest.raises(TimeLimitError):
        cache.get("key")
    assert cache.get("key") is None and len(cache) == 0
