"""Helpers for the programs in this folder, which `mod.rs` runs."""

import contextlib
import os
import select
import signal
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
def worker(*arguments, stops_cleanly=True):
    """Runs a worker that must survive the block."""
    command = [sys.executable, "-B", "-m", *arguments]
    process = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=sys.stderr, start_new_session=True
    )
    try:
        yield
        assert process.poll() is None, "the worker has died"
        if stops_cleanly:
            process.terminate()
            assert process.wait(50) == 0
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
