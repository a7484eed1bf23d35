"""Follows the leader with Sentinel and Cluster clients. `clients.rs` runs this.

Each line of input names the leader's host. The program answers once every client has
written through the cluster, and takes that host for the master.
"""

import contextlib
import os
import pathlib
import sys
import time

import glide_sync as glide
import redis

HOSTS = os.environ["HOSTS"].split()
SENTINEL_PORT, CLUSTER_PORT = 26379, 27379
PASSWORD, AUTHORITY = os.environ.get("PASSWORD"), os.environ.get("AUTHORITY")
OPTIONS = {"password": PASSWORD, "socket_timeout": 10}
if AUTHORITY:
    OPTIONS |= {"ssl": True, "ssl_ca_certs": AUTHORITY}


def with_sentinel():
    nodes = [(host, SENTINEL_PORT) for host in HOSTS]
    sentinel = redis.Sentinel(nodes, sentinel_kwargs=OPTIONS, **OPTIONS)
    client = sentinel.master_for("mymaster")
    return client.sadd, lambda: sentinel.discover_master("mymaster")[0]


def with_cluster():
    nodes = [redis.cluster.ClusterNode(host, CLUSTER_PORT) for host in HOSTS]
    client = redis.RedisCluster(startup_nodes=nodes, **OPTIONS)
    return client.sadd, lambda: client.get_node_from_key("any").host


def with_glide():
    authority = pathlib.Path(AUTHORITY).read_bytes() if AUTHORITY else None
    configuration = glide.GlideClusterClientConfiguration(
        [glide.NodeAddress(host, CLUSTER_PORT) for host in HOSTS],
        use_tls=bool(AUTHORITY),
        credentials=glide.ServerCredentials(PASSWORD) if PASSWORD else None,
        request_timeout=10_000,
        advanced_config=glide.AdvancedGlideClusterClientConfiguration(
            tls_config=glide.TlsAdvancedConfiguration(root_pem_cacerts=authority)
        ),
    )
    client = glide.GlideClusterClient.create(configuration)

    def master():
        # In the middle of a failover, this client can know of two masters.
        addresses = client.info([glide.InfoSection.CLUSTER])
        return " ".join(address.decode().split(":")[0] for address in addresses)

    return lambda key, member: client.sadd(key, [member]), master


glide.Logger.init(glide.LogLevel.OFF)
clients = {make.__name__: make() for make in (with_sentinel, with_cluster, with_glide)}
for step, line in enumerate(sys.stdin):
    for name, (add, master) in clients.items():
        deadline = time.monotonic() + 50
        while True:
            with contextlib.suppress(
                redis.RedisError,
                redis.exceptions.RedisClusterException,
                glide.GlideError,
            ):
                add(name, str(step))
                if master() == line.strip():
                    break
            assert time.monotonic() < deadline, f"{name} has not found {line}"
            time.sleep(0.05)
    print("found", flush=True)
