import gzip
import os
import subprocess
import sys
import threading
import tracemalloc
import weakref
from collections import Counter, UserString, namedtuple
from dataclasses import dataclass
from decimal import Decimal
from enum import Enum, IntEnum, StrEnum
from fractions import Fraction
from itertools import combinations
from uuid import UUID

import pytest

from fairshare_cache import SHARED, ReservedCache, reserved_cache
from fairshare_cache._local import recording as _recording
from fairshare_cache._local.recording import Recorder
from fairshare_cache.simulate import read_trace

Pair = namedtuple("Pair", "left right")


@dataclass(frozen=True)
class Point:
    x: int


class Instance:
    pass


@pytest.fixture
def path(tmp_path):
    return tmp_path / "traffic.jsonl"


def recorded(path, tenants_and_keys):
    recorder = Recorder(path)
    for tenant, key in tenants_and_keys:
        recorder.hit(tenant, key, 1)
    recorder.close()
    return list(read_trace(path))


def test_a_miss_and_its_store_are_one_request(path):
    recorder = Recorder(path)
    recorder.miss("a", "loaded")
    recorder.miss("a", "loaded")
    recorder.miss("b", "failed")
    recorder.store("a", "loaded", 7)
    recorder.store("c", "written", 2.5)
    recorder.hit("a", "loaded", 7)
    recorder.close()
    assert [(r.tenant, r.size) for r in read_trace(path)] == [
        ("a", 7),
        ("a", 7),
        ("b", 1),
        ("c", 2.5),
        ("a", 7),
    ]


def test_a_cache_records_only_inside_the_block(path):
    cache = ReservedCache(100, getsizeof=len)

    @reserved_cache(tenant="org", cache=cache)
    def load(org, length):
        return "x" * length

    load(1, 3)
    with cache.recording(path):
        for org, length in (1, 3), (2, 5), (2, 5), (1, 3):
            load(org, length)
    load(3, 1)
    requests = list(read_trace(path))
    assert [(r.tenant, r.size) for r in requests] == [(1, 3), (2, 5), (2, 5), (1, 3)]
    assert requests[0] == requests[3] and requests[1] == requests[2]


def test_decorated_calls_are_the_same_request_exactly_when_they_hit(path):
    cache = ReservedCache(100)

    class Service:
        @reserved_cache(cache=cache)
        def first(self, argument): ...

        @reserved_cache(cache=cache, typed=True)
        def second(self, argument): ...

    services = Service(), Service()
    with cache.recording(path):
        for _ in range(2):
            for argument in -1, -2, -1.0, [-1], [-2], (-1,), {"a": -1}, {"a": -2}, {-1}, {-2}:
                for service in services:
                    service.first(argument)
                    service.second(argument)
    requests = list(read_trace(path))
    assert len(requests) == 80
    assert len(set(requests)) == cache.stats().misses


def test_digests_are_equal_exactly_when_keys_are(path):
    keys = [
        *(1, 1.0, True, Decimal(1), Fraction(1), 1 + 0j, 2**61, float(2**61), 0, -0.0, "", b"", (), None),
        *(-1, -1.0, Decimal(-1), -2, 0.5, Fraction(1, 2), 2**60, float("inf"), 314159, 1j, -1 + 1j, -2 + 1j),
        *("a", UserString("a"), b"a", "1", "\ud800", 10**5000, (-1, "a"), Pair(-1, "a"), (-2, "a")),
        *(((1,), 2), (1, (2,)), frozenset([8, 0]), frozenset([0, 8]), frozenset([-1]), frozenset([-2])),
        *(Point(-1), Point(-2), Point(-1), Point(-2), UUID(int=5), UUID(int=5), 5, range(3), range(0, 3, 1)),
        *(Instance(), Instance(), object(), object(), len, SHARED, SHARED),
    ]
    digests = [request.key for request in recorded(path, (("t", key) for key in keys))]
    for first, second in combinations(range(len(keys)), 2):
        assert (digests[first] == digests[second]) == (keys[first] == keys[second]), (first, second)


def test_instances_are_not_kept_alive_nor_confused_with_their_successors(path):
    recorder = Recorder(path)
    for _ in range(100):
        instance = Instance()
        recorder.hit("t", (instance, 1), 1)
        reference = weakref.ref(instance)
        del instance
        assert reference() is None
    recorder.close()
    assert len({request.key for request in read_trace(path)}) == 100


def test_a_guessed_key_cannot_be_checked_against_the_file(path):
    [first] = recorded(path, [("t", "ann@example.com")])
    [second] = recorded(path, [("t", "ann@example.com")])
    assert first.key != second.key
    assert "example" not in path.read_text()


def test_tenants_keep_their_types(path):
    tenants = [42, "42", SHARED, "SHARED", None, 1.5, ("eu", (7,)), UUID(int=1), '"\n\udcff', ""]
    requests = recorded(path, ((tenant, "k") for tenant in tenants))
    assert [(type(r.tenant), r.tenant) for r in requests] == [(type(tenant), tenant) for tenant in tenants]
    members = [IntEnum("Number", "ONE").ONE, StrEnum("Word", "ONE").ONE]
    assert [r.tenant for r in recorded(path, ((member, "k") for member in members))] == [1, "one"]


def test_other_tenants_stay_distinct(path):
    class Unprintable:
        def __repr__(self):
            raise RuntimeError

    long = "x" * 200_000
    tenants = [
        Point(1),
        Point(2),
        Enum("Plan", "FREE").FREE,
        long + "a",
        long + "b",
        Unprintable(),
        Unprintable(),
    ]
    requests = recorded(path, ((tenant, "k") for tenant in tenants * 2))
    assert list(Counter(request.tenant for request in requests).values()) == [2] * len(tenants)


@pytest.mark.parametrize("name", ["t", "t.csv", "t.tsv", "t.json", "t.csv.gz", "t.bz2", "t.XZ", "t.zip"])
def test_any_suffix_reads_back(tmp_path, name):
    assert len(set(recorded(tmp_path / name, (("t", key) for key in range(600))))) == 600


def test_a_compressed_suffix_is_honoured(tmp_path):
    recorded(tmp_path / "t.gz", [("t", "k")])
    assert gzip.decompress((tmp_path / "t.gz").read_bytes()).count(b"\n") == 2


def test_a_path_that_cannot_be_opened_raises(tmp_path):
    with pytest.raises(FileNotFoundError):
        Recorder(tmp_path / "absent" / "t.jsonl")


def test_two_recorders_on_one_path_leave_a_readable_trace(path):
    recorders = {"first": Recorder(path), "the second": Recorder(path)}
    for key in range(600):
        for tenant, recorder in recorders.items():
            recorder.hit(tenant, key, 1)
    for recorder in recorders.values():
        recorder.close()
    assert Counter(request.tenant for request in read_trace(path)) == {"first": 600, "the second": 600}


def test_calls_after_close_do_nothing(path, caplog):
    recorder = Recorder(path)
    recorder.hit("t", "k", 1)
    recorder.close()
    for key in range(600):
        recorder.store("t", key, 1)
    recorder.close()
    assert len(list(read_trace(path))) == 1
    assert not caplog.records


def test_threads_lose_nothing(path):
    recorder = Recorder(path)

    def work(tenant):
        for key in range(2_000):
            recorder.hit(tenant, key, key)

    threads = [threading.Thread(target=work, args=(tenant,)) for tenant in range(6)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    recorder.close()
    requests = list(read_trace(path))
    for tenant in range(6):
        assert [r.size for r in requests if r.tenant == tenant] == list(range(2_000))


@pytest.mark.parametrize("closes", [False, True])
def test_a_finalizer_may_enter_in_mid_write(path, closes):
    recorder = Recorder(path)

    def interrupted(batch):
        recorder._compress = bytes
        for key in range(300):
            recorder.hit("finalizer", key, 1)
        if closes:
            recorder.close()
        return batch

    recorder._compress = interrupted
    for key in range(_recording._BATCH_LINES):
        recorder.hit("caller", key, 1)
    if not closes:
        recorder.close()
    assert [r.tenant for r in read_trace(path)] == ["caller"] * _recording._BATCH_LINES + ["finalizer"] * 300


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_writes_nothing(path):
    recorder = Recorder(path)
    recorder.hit("parent", 1, 1)
    child = os.fork()
    if not child:
        status = 1
        try:
            for key in range(600):
                recorder.hit("child", key, 1)
            recorder.close()
            status = 0
        finally:
            os._exit(status)
    assert os.waitpid(child, 0)[1] == 0
    recorder.hit("parent", 2, 1)
    recorder.close()
    assert [request.tenant for request in read_trace(path)] == ["parent", "parent"]


FILL_THE_DISK = """
import resource, sys
from fairshare_cache._local.recording import Recorder
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
recorder = Recorder(sys.argv[1])
for key in range(10_000):
    recorder.hit("t", key, key)
recorder.close()
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file size")
@pytest.mark.parametrize("name", ["t.jsonl", "t.gz"])
def test_a_full_disk_logs_once_and_leaves_a_readable_trace(tmp_path, name):
    command = [sys.executable, "-B", "-c", FILL_THE_DISK, tmp_path / name]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    [message] = result.stderr.splitlines()
    assert "ended early" in message
    sizes = [request.size for request in read_trace(tmp_path / name)]
    assert 256 <= len(sizes) < 10_000
    assert sizes == list(range(len(sizes)))


def test_a_key_that_raises_ends_the_recording_and_not_the_caller(path, caplog):
    class Broken:
        def __hash__(self):
            raise RuntimeError("secret")

    assert len(recorded(path, [("t", 1), ("t", Broken()), ("t", Broken()), ("t", 2)])) == 1
    assert len(caplog.records) == 1
    assert "secret" not in caplog.text


def test_a_stalled_disk_ends_the_recording_and_holds_up_one_caller(path, caplog, monkeypatch):
    monkeypatch.setattr(_recording, "_MAX_WAITING_LINES", 1_000)
    recorder = Recorder(path)
    stalled, released = threading.Event(), threading.Event()

    def stall(batch):
        stalled.set()
        released.wait()
        return batch

    recorder._compress = stall
    writer = threading.Thread(target=lambda: [recorder.hit("t", key, 1) for key in range(256)])
    writer.start()
    stalled.wait()
    for key in range(5_000):
        recorder.hit("t", key, 1)
    released.set()
    writer.join()
    recorder.close()
    assert len(list(read_trace(path))) == 256 + 1_001
    assert len(caplog.records) == 1


def test_memory_is_bounded(path):
    recorder = Recorder(path)
    tracemalloc.start()
    for number in range(10_000):
        recorder.miss(number, (number, Point(number)))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    recorder.close()
    assert peak < 400_000
