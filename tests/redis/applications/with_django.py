"""Uses Django's Redis cache while the leader is killed."""

from django.conf import settings
from django.core.cache import cache
from failover import ONE, OTHER, rounds

# Django writes to the first location, and reads from the second.
BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(CACHES={"default": {"BACKEND": BACKEND, "LOCATION": [ONE, OTHER]}})

assert cache.add("hits", 0, timeout=None) and not cache.add("hits", 5)
for count in rounds():
    assert cache.incr("hits") == count + 1
    page = {"number": count, "tags": {"a", "b"}}
    cache.set_many({"page": page, "other": b"\0"}, timeout=600)
    assert cache.get_many(["page", "missing"]) == {"page": page}
    assert cache.touch("page", 900) and cache.delete("other")
    assert cache.get_or_set("other", count) == count

cache.clear()
assert not cache.has_key("hits")
