"""Listens on both followers for keys that expire while the leader is killed."""

import redis
from failover import ONE, OTHER, rounds, wait_until


class Listener:
    def __init__(self, url):
        # Dropping the client would close the subscription.
        self.node = node = redis.from_url(url, decode_responses=True)
        setting = "notify-keyspace-events"
        wait_until(lambda: node.config_get(setting) == {setting: "xE"})
        self.keys = []
        self.pubsub = node.pubsub()
        self.pubsub.subscribe("__keyevent@0__:expired")
        assert self.pubsub.get_message(timeout=50)["type"] == "subscribe"

    def heard(self):
        while message := self.pubsub.get_message():
            # Another confirmation would mean that redis-py has had to reconnect.
            assert message["type"] == "message", message
            self.keys.append(message["data"])
        return self.keys


def expire(prefix, lifetimes):
    """Writes a key for each of the lifetimes, which are in milliseconds."""
    pipeline = client.pipeline(transaction=False)
    for lifetime in lifetimes:
        expected.append(f"{prefix}:{lifetime}")
        pipeline.set(expected[-1], "value", px=lifetime)
    pipeline.execute()


def wait_for_events():
    wait_until(lambda: all(set(it.heard()) >= set(expected) for it in listeners))


client = redis.from_url(ONE)
client.config_set("notify-keyspace-events", "Ex")
listeners = [Listener(ONE), Listener(OTHER)]
expected = []

expire("before", range(10, 110))
wait_for_events()

# These keys lose their deadlines, and so must cause no event.
pipeline = client.pipeline()
for key in ("deleted", "persisted", "overwritten"):
    pipeline.set(key, "value", px=500)
pipeline.delete("deleted").persist("persisted").set("overwritten", "new").execute()

# One of these expires every 5 ms, from before the kill until after the election.
expire("during", range(10, 4000, 5))
for count in rounds(5, 20):
    expire(f"round:{count}", (10, 100, 1000))
expire("after", range(10, 110))
wait_for_events()

# A repeated event would arrive before that of a later key.
expire("last", [200])
wait_for_events()
for listener in listeners:
    assert sorted(listener.heard()) == sorted(expected)
assert sorted(client.keys()) == [b"overwritten", b"persisted"]
