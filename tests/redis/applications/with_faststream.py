"""Shares a stream between two FastStream consumers while the leader is killed."""

import asyncio
import logging
import sys

import redis
from failover import ONE, OTHER, rounds, wait_until, worker
from faststream import FastStream
from faststream.redis import RedisBroker, StreamSub

client = redis.from_url(ONE)


async def consume(url):
    """Runs a consumer, which is named after its node."""
    broker = RedisBroker(url, log_level=logging.DEBUG)
    numbers = StreamSub("numbers", group="squarers", consumer=url, max_records=1)

    @broker.subscriber(stream=numbers)
    @broker.publisher(stream="squares")
    def square(number: int) -> int:
        client.sadd("consumers", url)
        return number * number

    await FastStream(broker, logger=None).run()


def group():
    groups = client.xinfo_groups("numbers") if client.exists("numbers") else []
    return groups[0] if groups else {}


async def main():
    squares = []
    broker = RedisBroker(ONE, log_level=logging.DEBUG)

    @broker.subscriber(stream=StreamSub("squares", last_id="0"))
    async def collect(square: int):
        squares.append(square)

    async def publish_some():
        for number in range(len(squares), len(squares) + 4):
            await broker.publish(number, stream="numbers")
        await asyncio.to_thread(wait_until, lambda: len(squares) > number)

    await broker.start()
    with worker("with_faststream", ONE), worker("with_faststream", OTHER):
        wait_until(lambda: group().get("consumers") == 2)
        for _ in rounds(10, 10):
            await publish_some()

        # Both consumers still get messages.
        client.delete("consumers")
        async with asyncio.timeout(50):
            while client.scard("consumers") < 2:
                await publish_some()
        wait_until(lambda: group()["pending"] == 0)
    await broker.stop()

    count = client.xlen("numbers")
    assert sorted(squares) == [n * n for n in range(count)]
    assert client.xlen("squares") == count
    assert (group()["entries-read"], group()["lag"]) == (count, 0)


if __name__ == "__main__":
    asyncio.run(consume(sys.argv[1]) if sys.argv[1:] else main())
