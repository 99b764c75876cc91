import dataclasses
import itertools
import json
import pickle
import threading
from datetime import date

import pytest
import redis

from fairshare_cache import NoRoomError, reserved_cache
from fairshare_cache.redis import RedisReservedCache

from ..support import fill
from .tools import SECRET, stored_value

unpickled = []


def note_unpickling():
    unpickled.append(True)
    return "unpickled"


class Telltale:
    def __reduce__(self):
        return note_unpickling, ()


@dataclasses.dataclass
class Invoice:
    lines: tuple
    due: date


@pytest.fixture(autouse=True)
def nothing_unpickled_yet():
    unpickled.clear()


def test_a_hit_equals_a_miss_types_included(make):
    @reserved_cache(cache=make(), name="invoice")
    def invoice():
        return Invoice((1, 2.0), date(2024, 2, 29))

    miss, hit = invoice(), invoice()
    assert hit is not miss and hit == miss and repr(hit) == repr(miss)


def altered(make, server):
    make()["a", 1] = Telltale()
    sealed = stored_value(server.admin, make(), ("a", 1))
    stored_value(server.admin, make(), ("a", 1), bytes([sealed[0] ^ 1]) + sealed[1:])


def replaced_by(data):
    def replace(make, server):
        make()["a", 1] = 0
        stored_value(server.admin, make(), ("a", 1), data)

    return replace


def moved_from(key, name="test"):
    def move(make, server):
        source = make(name=name)
        source[key] = Telltale()
        sealed = stored_value(server.admin, source, key)
        del source[key]
        replaced_by(sealed)(make, server)

    return move


def signed_by_another(make, server):
    make(secret="another")["a", 1] = Telltale()


SPOILT = {
    "altered": altered,
    "unsigned": replaced_by(pickle.dumps(Telltale())),
    "empty": replaced_by(b""),
    "another key's": moved_from(("a", 2)),
    "another tenant's": moved_from(("b", 1)),
    "another cache's": moved_from(("a", 1), name="other"),
    "another secret's": signed_by_another,
}


@pytest.mark.parametrize("spoil", SPOILT.values(), ids=SPOILT)
def test_a_value_that_fails_its_signature_is_a_logged_miss(make, server, caplog, spoil):
    cache = make()
    spoil(make, server)
    assert ("a", 1) not in cache and list(cache.items()) == [] and list(cache) == []
    assert cache.get(("a", 1)) is None
    assert (cache.stats().hits, cache.stats().misses, len(cache)) == (0, 1, 0)
    spoil(make, server)
    assert cache.pop(("a", 1), "absent") == "absent"
    spoil(make, server)
    with pytest.raises(KeyError):
        cache.popitem()
    spoil(make, server)
    assert cache.setdefault(("a", 1), "fresh") == cache["a", 1] == "fresh"
    assert not unpickled
    assert ["signature" in message for message in caplog.messages] == [True]


def test_a_sound_value_is_unpickled(make):
    make(secret="text")["key"] = Telltale()
    assert make(secret=b"text")["key"] == "unpickled" and unpickled


def test_a_function_recomputes_a_spoilt_result(make):
    def load(cache, result):
        return reserved_cache(cache=cache, name="load")(lambda: result)

    load(make(secret="another"), Telltale())()
    ours = load(make(), "fresh")
    assert (ours(), ours(), ours.cache_info()[:2], unpickled) == ("fresh", "fresh", (1, 1), [])
    assert (ours.cache.stats().hits, ours.cache.stats().misses) == (1, 2)


def test_a_value_whose_class_has_gone_is_a_miss(make, monkeypatch, caplog):
    cache = make()
    cache["key"] = Invoice((), date.min)
    monkeypatch.delitem(globals(), "Invoice")
    assert cache.get("key") is None and "Invoice" in caplog.text


def test_a_codec_needs_no_secret_and_never_reads_a_pickle(make):
    cache = make(codec=json, secret=None)
    cache["key"] = {"a": (1, "é")}
    assert cache["key"] == {"a": [1, "é"]}
    make()["key"] = Telltale()
    assert make(codec=json).get("key") is None and not unpickled


def test_a_value_that_cannot_be_pickled_changes_nothing(make):
    cache = make(1)
    cache["kept"] = 1
    with pytest.raises(TypeError, match="lock") as caught:
        cache["key"] = threading.Lock()
    assert "Redis cache" in caught.value.__notes__[0] and list(cache) == ["kept"]


@pytest.mark.parametrize("options", [{"decode_responses": True}, {"protocol": 2}, {"protocol": 3}])
@pytest.mark.parametrize("timeout", [30, None])
def test_any_kind_of_client_serves(make, server, options, timeout):
    cache = make(client=server.client(**options), timeout=timeout)
    cache["a", 1] = b"\xff\0"
    assert (cache["a", 1], list(cache), cache.tenant_stats()["a"].hits) == (b"\xff\0", [("a", 1)], 1)


def test_a_client_on_a_socket_keeps_its_database(make, server):
    client = redis.Redis.from_url(f"unix://{server.socket}?db=3")
    make(client=client)["key"] = 1
    assert (client.dbsize(), server.admin.dbsize()) == (2, 0)


def test_a_subclass_may_define_getsizeof_and_missing(server):
    class Sized(RedisReservedCache):
        getsizeof = staticmethod(len)

        def __missing__(self, key):
            return self.setdefault(key, "abc")

    cache = Sized(server.client(), "test", 10, secret=SECRET, timeout=None)
    assert (cache["key"], cache.currsize) == ("abc", 3)


def test_sizes_can_be_stored_bytes(make, server):
    cache = make(10_000, getsizeof="bytes")
    fill(cache, "a", 30, value=bytes(1000))
    assert cache.currsize == sum(len(stored_value(server.admin, cache, key)) for key in cache)
    assert len(cache) == 9
    with pytest.raises(NoRoomError):
        cache["a", "large"] = bytes(10_000)


def test_a_fractional_size_is_refused(make):
    with pytest.raises(ValueError, match="getsizeof must return a whole number"):
        make(getsizeof=lambda value: 0.5)["key"] = 1


def test_large_values_are_listed_in_pages(make):
    cache = make()
    fill(cache, "a", 7, value=bytes(400_000))
    assert sorted(cache) == [("a", key) for key in range(7)]


def test_a_secret_is_rotated_in_three_deploys_with_hits_throughout(make, caplog):
    deploys = [make(secret=secret) for secret in ("old", ["old", "new"], ("new", b"old"), "new")]
    for earlier, later in itertools.pairwise(deploys):
        earlier["x"], later["y"] = 1, 2
        assert (later["x"], earlier["y"], earlier.pop("y"), "y" in later) == (1, 2, 2, False)
    assert not caplog.messages and "x" not in deploys[0]


@pytest.mark.parametrize("secret", [[], ["new", ""], ["new", None], [["new"]], {"new"}])
def test_a_bad_list_of_secrets(make, secret):
    with pytest.raises((TypeError, ValueError), match="secret"):
        make(secret=secret)
