"""Runs taskiq tasks through a stream's consumer group while the leader is killed."""

import asyncio

import redis
from failover import ONE, OTHER, rounds, wait_until, worker
from taskiq_redis import RedisAsyncResultBackend, RedisStreamBroker

# The worker imports this module too, and connects to the other node.
URL = ONE if __name__ == "__main__" else OTHER
broker = RedisStreamBroker(URL).with_result_backend(RedisAsyncResultBackend(URL))
client = redis.from_url(URL)
# The names of the broker's stream and of its group.
GROUP = ("taskiq", "taskiq")


@broker.task("square")
def square(number):
    client.rpush("runs", number)
    return number * number


async def result_of(task):
    result = await task.wait_result(check_interval=0.01, timeout=50)
    return result.raise_for_error().return_value


async def main():
    await broker.startup()
    # A consumer takes the first task, and never acknowledges it.
    abandoned = await square.kiq(0)
    client.xreadgroup("taskiq", "crashed", {"taskiq": ">"})
    entry = client.xpending(*GROUP)["min"]

    options = ["with_taskiq:broker", "--workers", "1", "--log-level", "WARNING"]
    # This worker does not end on SIGTERM, with a real Redis either.
    with worker("taskiq", "worker", *options, stops_cleanly=False):
        for count in rounds():
            assert await result_of(await square.kiq(count + 1)) == (count + 1) ** 2

        # Once that task has been idle for long, the worker claims it after its next one.
        assert not await abandoned.is_ready()
        assert client.xclaim(*GROUP, "crashed", 0, [entry], idle=3_600_000)
        assert await result_of(await square.kiq(count + 2)) == (count + 2) ** 2
        assert await result_of(abandoned) == 0
        wait_until(lambda: client.xpending(*GROUP)["pending"] == 0)
    await broker.shutdown()

    assert sorted(map(int, client.lrange("runs", 0, -1))) == list(range(count + 3))
    # taskiq replaces a worker that dies, and the new one would be a third consumer.
    [group] = client.xinfo_groups("taskiq")
    assert (group["consumers"], group["entries-read"], group["lag"]) == (
        2,
        count + 3,
        0,
    )


if __name__ == "__main__":
    asyncio.run(main())
