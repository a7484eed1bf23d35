"""Uses each rate limiter of `limits` while the leader is killed."""

from failover import ONE, OTHER, rounds
from limits import RateLimitItemPerYear, storage, strategies

LIMIT = RateLimitItemPerYear(100_000)
stores = [storage.storage_from_string(url) for url in (ONE, OTHER)]
limiters = {
    name: [strategy(store) for store in stores]
    for name, strategy in strategies.STRATEGIES.items()
}
assert len(limiters) == 3

for count in rounds():
    for name, pair in limiters.items():
        assert pair[count % 2].hit(LIMIT, name)
        left = pair[1 - count % 2].get_window_stats(LIMIT, name).remaining
        assert left == LIMIT.amount - count - 1

FEW = RateLimitItemPerYear(3)
for name, (one, other) in limiters.items():
    assert [one.hit(FEW, name), other.hit(FEW, name, cost=2)] == [True, True]
    assert not one.hit(FEW, name) and not other.test(FEW, name)
    one.clear(FEW, name)
    assert other.hit(FEW, name)
assert stores[0].check() and stores[0].reset() > 0
