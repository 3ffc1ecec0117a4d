"""Seeded shard counts, databases, sizes and types: resident memory follows the data, and then the limit."""

import random

import pytest

from support import Error, wait_until

MB = 1 << 20
SCRIPT = "for i = 1, 8 do redis.call('SET', ARGV[1] .. i, string.rep('x', ARGV[2])) end"


def write(dice, key, kinds, longest):
    """A request that makes new keys, their number, and about the bytes of their names and values."""
    kind, size = dice.choice(kinds), int(10 * (longest / 10) ** dice.random())
    if kind == "string":
        return ("SET", key, "v" * size, "EX", 1000), 1, size + 10
    if kind == "script":
        return ("EVAL", SCRIPT, 0, key, size // 8), 8, size + 80
    width = dice.choice([30, 100, 1000])
    elements = [f"{n:0{width}}x" for n in range(size // width + 1)]
    words = elements if kind in ("RPUSH", "SADD") else [word for pair in enumerate(elements) for word in pair]
    return (kind, key, *words), 1, (width + 8) * len(elements) + 10


class Load:
    def __init__(self, server, dice):
        self.server, self.dice, self.keys = server, dice, 0
        self.databases = dice.choice([1, 3, 16])

    def add(self, total_bytes):
        """Writes that much, with types and sizes of its own."""
        kinds = self.dice.sample(
            ["string", "string", "script", "RPUSH", "SADD", "HSET", "ZADD"], self.dice.randint(1, 4)
        )
        longest = self.dice.choice([8000, 30_000, 200_000])
        while total_bytes > 0:
            requests, goal = [("SELECT", self.dice.randrange(self.databases))], total_bytes - MB // 4
            while total_bytes > goal:
                request, keys, size = write(self.dice, f"key:{self.keys}:", kinds, longest)
                requests.append(request)
                self.keys, total_bytes = self.keys + keys, total_bytes - size
            assert not any(isinstance(reply, Error) for reply in self.server.call.pipeline(requests))


@pytest.mark.parametrize("io", ["uring", "epoll"])
@pytest.mark.parametrize(("seed", "shards"), list(enumerate([1, 4, 16, 64, None])))
def test_resident_memory_follows_the_data_and_keeps_the_limit(launch, io, seed, shards):
    dice = random.Random(f"{seed} {io}")
    shards = shards or dice.randint(2, 128)
    limit = 90 * MB + shards * MB // 2
    server = launch("--maxmemory", limit, "--maxmemory-policy", "allkeys-lru", shards=shards, io=io)
    load, empty = Load(server, dice), server.figure("used_memory_rss")

    load.add(20 * MB)
    load.add(20 * MB)
    keyspace = server.call.info("keyspace").values()
    assert sum(int(line.split(",")[0].removeprefix("keys=")) for line in keyspace) == load.keys
    assert server.figure("used_memory_rss") < empty + 1.5 * 40 * MB + shards * MB // 4
    wait_until(lambda: 0.9 < server.figure("used_memory") / server.figure("used_memory_rss") < 1.1, "a true count")

    load.add(limit * 0.6)
    load.add(limit * 0.6)
    assert server.figure("evicted_keys") > 0
    assert server.peak_memory() < 1.1 * limit
    assert server.figure("used_memory") > 0.85 * limit
