"""Runs RQ jobs on a worker while the leader is killed."""

from datetime import timedelta

import redis
from failover import ONE, OTHER, rounds, wait_until, worker
from rq import Queue, Worker, get_current_job


def square(number):
    get_current_job().connection.rpush("runs", number)
    return number * number


if __name__ == "__main__":
    client = redis.from_url(ONE)
    queue = Queue(connection=client)
    with worker("rq.cli", "worker", "--url", OTHER, "--with-scheduler", "--quiet"):
        jobs = []
        for count in rounds(8, 8):
            jobs.append(queue.enqueue("with_rq.square", count))
            wait_until(lambda: queue.count < 3)
        later = timedelta(seconds=1)
        jobs.append(queue.enqueue_in(later, "with_rq.square", len(jobs)))
        jobs.append(queue.enqueue("with_rq.square", len(jobs), depends_on=jobs[-1]))
        failing = queue.enqueue("math.sqrt", -1)
        wait_until(lambda: all(job.is_finished for job in jobs) and failing.is_failed)
        assert Worker.count(connection=client) == 1

    assert [job.return_value() for job in jobs] == [n * n for n in range(len(jobs))]
    assert sorted(map(int, client.lrange("runs", 0, -1))) == list(range(len(jobs)))
    assert queue.failed_job_registry.get_job_ids() == [failing.id]
