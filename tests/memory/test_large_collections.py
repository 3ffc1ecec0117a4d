"""Collections of many elements: their size, their SCAN pages, and removing most of one at once."""

import random

import pytest

from support import wait_until

COUNT = 200_000
ADD = {"RPUSH": lambda n: [f"member:{n}"], "SADD": lambda n: [f"member:{n}"]}
ADD |= {"HSET": lambda n: [f"member:{n}", n], "ZADD": lambda n: [n, f"member:{n}"]}


def build(client, add):
    for start in range(0, COUNT, 2000):
        client(add, "big", *(word for n in range(start, start + 2000) for word in ADD[add](n)))


@pytest.mark.parametrize(("add", "share"), [("RPUSH", 1.05), ("SADD", 0.9), ("HSET", 0.9), ("ZADD", 0.9)])
def test_a_large_collection_is_no_larger_than_in_valkey(client, reference, add, share):
    sizes = []
    for call in (client, reference.call):
        build(call, add)
        sizes.append(call("MEMORY", "USAGE", "big", "SAMPLES", 0))
    assert len("member:") * COUNT < sizes[0] < share * sizes[1]


@pytest.mark.parametrize(
    ("add", "scan", "remove"), [("SADD", "SSCAN", "SREM"), ("HSET", "HSCAN", "HDEL"), ("ZADD", "ZSCAN", "ZREM")]
)
def test_scan_pages_stay_near_count_while_the_caller_deletes_them(client, add, scan, remove):
    build(client, add)
    cursor = None
    while cursor != "0":
        cursor, words = client(scan, "big", cursor or 0, "COUNT", 1000)
        members = words if add == "SADD" else words[::2]
        assert len(members) <= 1100
        assert client(remove, "big", "none", *members) == len(members)
    assert client("EXISTS", "big") == 0


@pytest.mark.parametrize(
    ("add", "removal", "read"),
    [
        ("RPUSH", ("LTRIM", "big", -2, -1), "LRANGE"),
        ("ZADD", ("ZREMRANGEBYRANK", "big", 0, -3), "ZRANGE"),
        ("ZADD", ("ZREMRANGEBYSCORE", "big", "-inf", COUNT - 3), "ZRANGE"),
    ],
)
def test_a_large_removal_is_freed_off_the_core(server, add, removal, read):
    build(server.call, add)
    freed = server.figure("lazyfreed_objects")
    server.call(*removal)
    assert server.call(read, "big", 0, -1) == [f"member:{COUNT - 2}", f"member:{COUNT - 1}"]
    wait_until(lambda: server.figure("lazyfreed_objects") > freed, "the background thread to free it")
    assert server.call("MEMORY", "USAGE", "big") < 10_000


@pytest.mark.parametrize("seed", range(3))
def test_ranges_of_any_length_leave_what_they_leave_in_valkey(client, reference, seed):
    dice, length = random.Random(seed), COUNT
    for call in (client, reference.call):
        build(call, "ZADD")
        call("SORT", "big", "BY", "nosort", "STORE", "list")
    while length > 10:
        count = int((length / 2) ** dice.random())
        first = dice.randrange(length - count)
        front = dice.choice([0, count, count // 2])
        probes = [f"member:{dice.randrange(COUNT)}" for _ in range(20)]
        steps = [("ZREMRANGEBYRANK", "big", first, first + count - 1), ("LTRIM", "list", front, front - count - 1)]
        steps += [("ZRANGE", "big", max(first - 5, 0), first + 5), ("ZMSCORE", "big", *probes)]
        steps += [("ZRANK", "big", probes[0]), ("ZCARD", "big"), ("LLEN", "list"), ("LRANGE", "list", first, first + 5)]
        assert client.pipeline(steps) == reference.call.pipeline(steps)
        length -= count
