"""Contends for redis-py's lock while the leader is killed."""

from concurrent.futures import ThreadPoolExecutor

import redis
from failover import ONE, OTHER, rounds

clients = [redis.from_url(ONE), redis.from_url(OTHER)] * 2


def add_one(client):
    with client.lock("lock", timeout=60, sleep=0.005) as lock:
        # Only the lock makes this read and write atomic.
        total = int(client.get("total") or 0)
        assert lock.extend(5) and lock.reacquire() and lock.owned()
        assert not client.lock("lock").acquire(blocking=False)
        client.set("total", total + 1)


with ThreadPoolExecutor(len(clients)) as pool:
    for count in rounds(5, 5):
        list(pool.map(add_one, clients))
        assert int(clients[0].get("total")) == len(clients) * (count + 1)
assert not clients[1].lock("lock").locked()
