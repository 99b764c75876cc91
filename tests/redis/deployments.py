"""One server, a Sentinel's pair and a cluster, behind one interface for the recovery tests.

A replica is promoted by command, not by election. A client cannot tell, and a busy machine then causes no
failovers of its own.
"""

import contextlib

import redis
import redis.asyncio
from redis.backoff import NoBackoff
from redis.retry import Retry

from .servers import HOST, Relay, Server, cluster_of, is_healthy, wait_until


class Deployment(contextlib.ExitStack):
    """`primary` holds the cache. Clients reach it through `relay`, once there is one."""

    primary: Server
    replica: Server
    relay = None

    def add_relay(self):
        self.relay = self.enter_context(Relay(self.primary.port))
        self._relayed = self.primary.port

    def remap(self, address):
        return (HOST, self.relay.port) if self.relay and address[1] == self._relayed else address

    def _start_pair(self):
        self.primary, self.replica = self.enter_context(Server()), self.enter_context(Server())
        self.replica.follow(self.primary)

    def demote(self):
        self.promote()
        self.primary.follow(self.replica)


class OneAddress(Deployment):
    """As a managed service has it: the address moves to the replica."""

    def start(self):
        self._start_pair()
        self.add_relay()

    def client(self, library, **options):
        return library.Redis(host=HOST, port=self.relay.port, **options)

    def promote(self):
        self.replica.admin.replicaof("NO", "ONE")
        self.relay.target = self.replica.port


class Sentinel(Deployment):
    def start(self):
        self._start_pair()
        self._sentinel = self.enter_context(Server("--sentinel"))
        self._command("MONITOR", "main", HOST, self.primary.port, 1)
        self._command("SET", "main", "down-after-milliseconds", 600_000)
        wait_until(lambda: [each["master-link-status"] for each in self._replicas()] == ["ok"])

    def client(self, library, **options):
        sentinel = library.Sentinel([(HOST, self._sentinel.port)], **options)
        discover = sentinel.discover_master

        async def discover_async(name):
            return self.remap(await discover(name))

        sentinel.discover_master = discover_async if library is redis.asyncio else self._remapped(discover)
        return sentinel.master_for("main")

    def promote(self):
        self._command("FAILOVER", "main")
        wait_until(lambda: self._sentinel.admin.sentinel_master("main")["port"] == self.replica.port)

    def _remapped(self, discover):
        return lambda name: self.remap(discover(name))

    def _replicas(self):
        return self._sentinel.admin.sentinel_slaves("main")

    def _command(self, *words):
        return self._sentinel.admin.execute_command("SENTINEL", *words)


class Cluster(Deployment):
    """A cluster takes seconds to form, so the tests share one, and two of its nodes take turns as primary."""

    def __init__(self, nodes):
        super().__init__()
        self._nodes = nodes

    def start(self):
        *_, one, other = self._nodes
        wait_until(lambda: one.is_in_step() or other.is_in_step())
        self.primary, self.replica = (other, one) if one.is_in_step() else (one, other)
        wait_until(self._all_agree)
        self.primary.admin.flushall()

    def client(self, library, **options):
        if library is redis:  # as the docs advise, since the cache cannot cut its retries short
            options["retry"] = Retry(NoBackoff(), 1)
        nodes = [library.cluster.ClusterNode(*self.remap((HOST, node.port))) for node in self._nodes]
        return library.RedisCluster(startup_nodes=nodes, address_remap=self.remap, **options)

    def promote(self):
        self.replica.admin.execute_command("CLUSTER", "FAILOVER", "TAKEOVER")
        wait_until(lambda: self._last_owner(self._nodes[0]) == self.replica.port)

    def demote(self):
        self.promote()
        wait_until(self.primary.is_in_step)

    def _all_agree(self):
        return all(is_healthy(node) and self._last_owner(node) == self.primary.port for node in self._nodes)

    @staticmethod
    def _last_owner(node):
        """The port of the primary that, as far as this node knows, has the highest slots."""
        return max(node.admin.execute_command("CLUSTER", "SLOTS"))[2][1]


@contextlib.contextmanager
def cluster_with_a_replica():
    with cluster_of(2, spares=1) as nodes:
        _, primary, replica = nodes
        name = primary.admin.execute_command("CLUSTER", "MYID")
        replica.admin.execute_command("CLUSTER", "REPLICATE", name)
        yield nodes
