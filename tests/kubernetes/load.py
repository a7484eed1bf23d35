"""Clients that write through the Service, and check that every acknowledged write is there."""

import base64
import threading
import time

import redis
from cluster import get, wait_for
from redis.backoff import NoBackoff
from redis.retry import Retry

WRITERS = 3
MAX_WRITES = 200_000


def connect(address, password, tls=False):
    options = {"ssl": True, "ssl_ca_certs": "clients.crt", "ssl_check_hostname": False}
    return redis.Redis(
        address,
        password=password,
        socket_timeout=10,
        socket_connect_timeout=1,
        retry=Retry(NoBackoff(), 0),
        decode_responses=True,
        **(options if tls else {}),
    )


def address_of(service):
    return get(f"service {service}")["spec"]["clusterIP"]


def current_password():
    return base64.b64decode(get("secret asofkv")["data"]["password"]).decode()


class Load:
    """Each write sets a key of its own. The load outlives a namespace, so that it can check a restore."""

    def __init__(self):
        self.acknowledged = {}
        self.numbers = iter(range(MAX_WRITES))
        self.threads = []

    def start(self, tls=False):
        self.address, self.tls, self.passwords = (
            address_of("asofkv"),
            tls,
            [current_password()],
        )
        self.checked_at = time.monotonic()
        self.is_running = True
        self.threads = [
            threading.Thread(target=self.write, daemon=True) for _ in range(WRITERS)
        ]
        for thread in self.threads:
            thread.start()

    def stop(self):
        self.is_running = False
        for thread in self.threads:
            thread.join()

    def client(self):
        return connect(self.address, self.passwords[-1], self.tls)

    def write(self):
        client = self.client()
        while self.is_running and (number := next(self.numbers, None)) is not None:
            try:
                client.set(f"write:{number}", number)
                self.acknowledged[number] = time.monotonic()
            except redis.RedisError:
                client = self.client()
            time.sleep(0.05)

    def check(self, longest_pause=None):
        """Waits for more writes, and checks them all. Returns the longest pause since the last check."""
        count = len(self.acknowledged)
        wait_for("more writes", lambda: len(self.acknowledged) > count + 20)
        assert (missing := self.missing()) == [], (
            f"{len(missing)} acknowledged writes are lost"
        )
        times = sorted(
            at for at in self.acknowledged.copy().values() if at > self.checked_at
        )
        pause = max(later - at for at, later in zip([self.checked_at, *times], times))
        assert longest_pause is None or pause < longest_pause, (
            f"writes paused for {pause:.1f} s"
        )
        self.checked_at = times[-1]
        return pause

    def missing(self):
        numbers = list(self.acknowledged.copy())

        def read():
            try:
                return self.client().mget([f"write:{number}" for number in numbers])
            except redis.RedisError:
                return None

        values = wait_for("a read", read)
        return [
            number for number, value in zip(numbers, values) if value != str(number)
        ]
