"""Runs Celery tasks and chords while the leader is killed."""

import redis
from celery import Celery, chord
from failover import ONE, OTHER, rounds, worker

# The worker imports this module too, and connects to the other node.
URL = ONE if __name__ == "__main__" else OTHER
app = Celery("with_celery", broker=URL, backend=URL)
client = redis.from_url(URL)


@app.task
def square(number):
    client.rpush("runs", number)
    return number * number


@app.task
def total(numbers):
    return sum(numbers)


if __name__ == "__main__":
    with worker("celery", "-q", "-A", "with_celery", "worker", "--concurrency", "2"):
        for count in rounds(10, 10):
            assert square.delay(count).get(timeout=50) == count * count
        squares = (square.s(count + step) for step in (1, 2, 3))
        expected = sum((count + step) ** 2 for step in (1, 2, 3))
        assert chord(squares)(total.s()).get(timeout=50) == expected
        assert len(app.control.ping(timeout=50, limit=1)) == 1

    assert sorted(map(int, client.lrange("runs", 0, -1))) == list(range(count + 4))
