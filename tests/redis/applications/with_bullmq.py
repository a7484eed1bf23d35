"""Runs BullMQ jobs, retries and flows on a worker while the leader is killed."""

import asyncio
import signal
import sys

import redis
from bullmq import FlowProducer, Queue, QueueEvents, Worker
from failover import ONE, OTHER, rounds, wait_until, worker

client = redis.from_url(ONE)


async def process(job, _token):
    if job.name == "total":
        return sum((await job.getChildrenValues()).values())
    if job.name == "broken" or (job.name == "flaky" and job.attemptsMade == 0):
        raise ValueError("on purpose")
    client.rpush("runs", job.data)
    return job.data * job.data


async def work():
    stopping = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    squarer = Worker("squares", process, {"connection": OTHER, "concurrency": 2})
    await stopping.wait()
    await squarer.close()


async def main():
    options = {"connection": ONE}
    queue, flows = Queue("squares", options), FlowProducer(options)
    # The reads of the events must block for less than redis-py's socket timeout.
    events = QueueEvents(
        "squares", options | {"lastEventId": "0", "blockingTimeout": 1000}
    )
    completed, failed = [], []
    events.on("completed", lambda event, _: completed.append(event["returnvalue"]))
    events.on("failed", lambda event, _: failed.append(event["failedReason"]))

    async def wait_for_jobs(count):
        await asyncio.to_thread(
            wait_until, lambda: len(completed) + len(failed) >= count
        )

    with worker("with_bullmq", "work"):
        for count in rounds():
            await queue.add("square", count + 1, {"priority": count % 3})
            await wait_for_jobs(count)
        await queue.add("square", count + 2, {"delay": 300})
        await queue.add("flaky", count + 3, {"attempts": 2, "backoff": 100})
        await queue.add("broken", 1)
        parts = [count + 4, count + 5]
        children = [
            {"name": "square", "queueName": "squares", "data": n} for n in parts
        ]
        await flows.add({"name": "total", "queueName": "squares", "children": children})
        await wait_for_jobs(count + 7)

    numbers = list(range(1, count + 6))
    assert sorted(map(int, client.lrange("runs", 0, -1))) == numbers
    assert sorted(completed) == [n * n for n in numbers] + [sum(n * n for n in parts)]
    assert failed == ["on purpose"]
    counts = {
        state: jobs for state, jobs in (await queue.getJobCounts()).items() if jobs
    }
    assert counts == {"completed": len(completed), "failed": 1}
    for each in (events, flows, queue):
        await each.close()


if __name__ == "__main__":
    asyncio.run(work() if sys.argv[1:] else main())
