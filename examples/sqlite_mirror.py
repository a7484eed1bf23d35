"""Keeps an SQLite table in step with the strings under a prefix.

    python3 sqlite_mirror.py redis://127.0.0.1:6379 price: prices.db

The first run creates a feed and a consumer group, and copies the existing keys. Any
later run goes on where the last one stopped. It needs the package `redis`, in
version 5 or later.
"""

import re
import sqlite3
import sys
from typing import Any

import redis

GROUP = "sqlite"
Entry = tuple[bytes, dict[bytes, bytes]]


def store(table: sqlite3.Connection, key: bytes, value: bytes | None) -> None:
    if value is None:
        table.execute("DELETE FROM mirror WHERE key = ?", [key])
    else:
        table.execute("REPLACE INTO mirror VALUES (?, ?)", [key, value])


def set_up(kv: redis.Redis, table: sqlite3.Connection, feed: str, prefix: str) -> None:
    """Starts the feed before the copy, so that no change falls between the two."""
    kv.execute_command("FEED", "DROP", feed)
    kv.execute_command("FEED", "CREATE", feed, "PREFIX", prefix + "*")
    kv.xgroup_create(feed, GROUP, "0")
    with table:
        table.execute("BEGIN")
        table.execute("CREATE TABLE mirror (key BLOB PRIMARY KEY, value BLOB)")
        pattern = re.sub(r"([\\*?\[])", r"\\\1", prefix) + "*"
        for key in kv.scan_iter(pattern, count=1000):
            # MGET gives None for a key of another type.
            values: Any = kv.mget([key])
            store(table, key, values[0])


def read(kv: redis.Redis, feed: str, after: str) -> list[Entry]:
    reply: Any = kv.xreadgroup(GROUP, "only", {feed: after}, count=1000, block=2000)
    return list(reply[0][1]) if reply else []


def main(url: str, prefix: str, path: str) -> None:
    kv, table = redis.Redis.from_url(url, protocol=2), sqlite3.connect(path)
    feed = f"mirror:{prefix}"
    if not table.execute(
        "SELECT 1 FROM sqlite_master WHERE name = 'mirror'"
    ).fetchall():
        set_up(kv, table, feed, prefix)
    while True:
        # Entries that an earlier run took but did not acknowledge come first.
        entries = read(kv, feed, "0") or read(kv, feed, ">")
        with table:
            # An entry that has been erased since it was delivered has no fields.
            for change in (fields for _, fields in entries if fields):
                is_string = change.get(b"type") == b"string"
                store(
                    table, change[b"key"], change.get(b"value") if is_string else None
                )
        # Applying an entry twice does no harm, so the table is committed first.
        if entries:
            kv.xack(feed, GROUP, *(entry_id for entry_id, _ in entries))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    main(*sys.argv[1:])
