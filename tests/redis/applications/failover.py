"""Helpers for the programs in this folder, which `mod.rs` runs."""

import contextlib
import os
import select
import subprocess
import sys
import time

# The URLs of the two followers.
ONE, OTHER = os.environ["URLS"].split()


def rounds(before=20, after=20):
    """Yields round numbers, and has the leader killed in the middle."""
    yield from range(before)
    print("kill the leader", flush=True)
    count = before
    while not select.select([sys.stdin], [], [], 0)[0]:
        yield count
        count += 1
    yield from range(count, count + after)


def wait_until(condition):
    deadline = time.monotonic() + 50
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextlib.contextmanager
def worker(*arguments):
    """Runs a worker that must survive the block, and then stop cleanly."""
    command = [sys.executable, "-B", "-m", *arguments]
    process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr)
    try:
        yield
        assert process.poll() is None, "the worker has died"
        process.terminate()
        assert process.wait(50) == 0
    finally:
        process.kill()
