"""Real servers on loopback, started and stopped by the tests and the benchmarks."""

import contextlib
import os
import select
import signal
import socket
import subprocess
import tempfile
import threading
import time
from pathlib import Path

import redis
import redis.asyncio
from redis.backoff import NoBackoff
from redis.retry import Retry

HOST = "127.0.0.1"
SLOTS = 16384
PATIENCE = 30
PROGRAM = os.environ.get("FAIRSHARE_TEST_SERVER", "redis-server")


def free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.005)


class Server:
    def __init__(self, *options):
        self._folder = tempfile.TemporaryDirectory(prefix="redis")
        self._options = options
        self.port = free_port()
        self.url = f"redis://{HOST}:{self.port}"
        self.socket = str(Path(self._folder.name, "socket"))
        self.snapshot = Path(self._folder.name, "dump.rdb")
        self.process = None
        # Over the socket in its own folder, so that it can never be talking to somebody else's server.
        self.admin = redis.Redis(unix_socket_path=self.socket, retry=Retry(NoBackoff(), 0))

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()
        self._folder.cleanup()

    def start(self):
        place = ["--bind", HOST, "--port", str(self.port), "--unixsocket", self.socket]
        files = ["--dir", self._folder.name, "--save", "", "--logfile", "log"]
        settings = Path(self._folder.name, "settings")  # a Sentinel needs a file to write to
        settings.write_text("" if "--sentinel" in self._options else "repl-diskless-sync-delay 0\n")
        self.process = subprocess.Popen([PROGRAM, settings, *place, *files, *self._options])
        wait_until(self._answers)

    def stop(self):
        self.process.kill()
        self.process.wait()
        self.admin.connection_pool.disconnect()

    @contextlib.contextmanager
    def stopped(self):
        self.stop()
        try:
            yield
        finally:
            self.start()

    @contextlib.contextmanager
    def hung(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitpid(self.process.pid, os.WUNTRACED)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    def client(self, **options):
        return redis.Redis(host=HOST, port=self.port, **options)

    def async_client(self, **options):
        return redis.asyncio.Redis(host=HOST, port=self.port, **options)

    def follow(self, primary):
        self.admin.replicaof(HOST, primary.port)
        wait_until(self.is_in_step)

    def is_in_step(self):
        return self.admin.info("replication").get("master_link_status") == "up"

    def scripts_run(self):
        commands = self.admin.info("commandstats")
        return sum(commands.get(f"cmdstat_{name}", {}).get("calls", 0) for name in ("eval", "evalsha"))

    def _answers(self):
        assert self.process.poll() is None, Path(self._folder.name, "log").read_text()
        try:
            return self.admin.ping()
        except redis.ConnectionError:
            return False


class Relay:
    """An address in front of a server, like a NAT's or a DNS name's."""

    def __init__(self, target):
        self.target = target  # the port to which new connections go
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        self._peers, self._dropped = {}, set()
        self._is_running = True
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._is_running = False
        self._thread.join()
        for end in self._listener, *self._peers:
            end.close()

    def drop_silently(self):
        """The present connections stay open, but carry nothing more."""
        self._dropped = set(self._peers)

    def _run(self):
        while self._is_running:
            for end in select.select([self._listener, *self._peers], [], [], 0.02)[0]:
                if end is self._listener:
                    self._connect(end.accept()[0])
                elif end in self._peers:
                    self._forward(end)

    def _connect(self, near):
        try:
            far = socket.create_connection((HOST, self.target))
        except OSError:
            near.close()
        else:
            self._peers = self._peers | {near: far, far: near}

    def _forward(self, end):
        peer = self._peers[end]
        with contextlib.suppress(OSError):
            if data := end.recv(1 << 16):
                if end not in self._dropped:
                    peer.sendall(data)
                return
        self._peers = {one: other for one, other in self._peers.items() if one not in (end, peer)}
        end.close()
        peer.close()


@contextlib.contextmanager
def cluster_of(count, *, spares=0):
    """`count` primaries with equal ranges of slots, and then some nodes with none."""
    with contextlib.ExitStack() as stack:
        nodes, buses = [], []
        for index in range(count + spares):
            buses.append(free_port())
            options = "--cluster-enabled", "yes", "--cluster-port", str(buses[-1])
            node = stack.enter_context(Server(*options, "--cluster-announce-ip", HOST))
            if index < count:
                first, last = index * SLOTS // count, (index + 1) * SLOTS // count - 1
                node.admin.execute_command("CLUSTER", "ADDSLOTSRANGE", first, last)
            node.admin.execute_command("CLUSTER", "SET-CONFIG-EPOCH", index + 1)
            for other, bus in zip(nodes, buses, strict=False):
                node.admin.execute_command("CLUSTER", "MEET", HOST, other.port, bus)
            nodes.append(node)
        wait_until(lambda: all(is_healthy(node) for node in nodes))
        yield nodes


def is_healthy(node):
    return b"cluster_state:ok" in node.admin.execute_command("CLUSTER", "INFO")
