"""Reads through redis-py's client-side cache while the leader is killed."""

import time

import redis
from failover import ONE, OTHER, rounds, wait_until
from redis.cache import CacheConfig

reader = redis.from_url(ONE, protocol=3, cache_config=CacheConfig())
observer = redis.from_url(ONE)
writer = redis.from_url(OTHER)


def gets_served():
    return observer.info("commandstats").get("cmdstat_get", {}).get("calls", 0)


def is_cached(key, value):
    before = gets_served()
    assert [reader.get(key) for _ in range(20)] == [value] * 20
    return gets_served() == before


def expect(key, value):
    """Waits until the reader sees a new value, and then until it reads that from its cache."""
    before, started = gets_served(), time.monotonic()
    wait_until(lambda: reader.get(key) == value)
    assert time.monotonic() - started < 10
    assert gets_served() > before
    # This may take a second try, because a node without a quorum empties its clients' caches.
    # redis-py never caches the absence of a key.
    wait_until(lambda: value is None or is_cached(key, value))


connection = reader.client_id()
for key in ("deleted", "expiring", "flushed"):
    writer.set(key, "old")
    expect(key, b"old")

for count in rounds():
    writer.set(f"key:{count % 3}", count)
    expect(f"key:{count % 3}", b"%d" % count)

# These keys were cached under the old leader.
writer.delete("deleted")
expect("deleted", None)
writer.set("expiring", "new", px=1000)
wait_until(lambda: reader.get("expiring") != b"old")
wait_until(lambda: reader.get("expiring") is None)
assert reader.get("flushed") == b"old"
writer.flushall()
expect("flushed", None)

# A new connection would have emptied the cache without any invalidation.
assert reader.client_id() == connection
