"""What the comparison with Valkey cannot reach: random replies, cursors, encodings, large values and side effects."""

import random
from collections import Counter

import pytest

from support import encode, in_parallel, wait_until
from support.compare import families, generate
from support.disk import last_log

# How to add members, then the commands that scan, sample and remove them.
KINDS = {
    "hash": (lambda key, name: ("HSET", key, name, 1), "HSCAN", "HRANDFIELD", "HDEL"),
    "set": (lambda key, name: ("SADD", key, name), "SSCAN", "SRANDMEMBER", "SREM"),
    "zset": (lambda key, name: ("ZADD", key, 1, name), "ZSCAN", "ZRANDMEMBER", "ZREM"),
}


def names(count, prefix="m"):
    return [f"{prefix}{n}" for n in range(count)]


@pytest.mark.parametrize("kind", KINDS)
def test_a_scan_returns_every_lasting_member_while_the_collection_grows_and_shrinks(client, kind):
    add, scan, _, remove = KINDS[kind]
    lasting, passing = names(1000), names(8000, "passing")
    client.pipeline(add("k", name) for name in lasting)
    cursor, seen, calls = 0, [], 0
    while cursor != "0":
        cursor, items = client(scan, "k", cursor, "MATCH", "m*", "COUNT", 50)
        seen += items if kind == "set" else items[::2]
        calls += 1
        if calls == 5:
            client.pipeline(add("k", name) for name in passing)
        elif calls == 30:
            assert client(remove, "k", *passing) == len(passing)
    assert calls > 30
    assert set(seen) == set(lasting)


@pytest.mark.parametrize("size", [20, 700])
@pytest.mark.parametrize("kind", KINDS)
def test_samples_are_distinct_for_a_positive_count_and_reach_every_member(client, kind, size):
    add, _, sample, _ = KINDS[kind]
    members = set(names(size))
    client.pipeline(add("k", name) for name in members)
    for count in (2, size // 4, size - 1, size, size + 1):
        drawn = client(sample, "k", count)
        assert len(drawn) == len(set(drawn) & members) == min(count, size)
    assert set(client(sample, "k", -40 * size)) == members
    assert {name for drawn in client.pipeline([(sample, "k", size // 10)] * 400) for name in drawn} == members


@pytest.mark.parametrize("members", [names(20), [str(n) for n in range(300)], names(3000)], ids=len)
def test_spop_hands_out_each_member_once(client, members):
    client("SADD", "k", *members)
    popped = [client("SPOP", "k"), *client("SPOP", "k", 3), *client("SPOP", "k", len(members) - 8)]
    assert client("SCARD", "k") == 4
    assert Counter(popped + client("SPOP", "k", 5)) == Counter(members)
    assert client("EXISTS", "k") == 0


@pytest.mark.parametrize(
    ("setting", "limit", "within", "beyond", "encodings"),
    [
        ("hash-max-listpack-entries", 1, ("HSET", "k", "a", 1), ("HSET", "k", "b", 1), "listpack hashtable"),
        ("hash-max-ziplist-value", 2, ("HSET", "k", "a", 12), ("HSET", "k", "a", 123), "listpack hashtable"),
        ("set-max-intset-entries", 2, ("SADD", "k", 1, 2), ("SADD", "k", 3), "intset hashtable"),
        ("set-max-listpack-entries", 2, ("SADD", "k", 1, "a"), ("SADD", "k", 3), "listpack hashtable"),
        ("set-max-listpack-value", 2, ("SADD", "k", 123), ("SADD", "k", "a"), "intset hashtable"),
        ("zset-max-ziplist-entries", 1, ("ZADD", "k", 1, "a"), ("ZADD", "k", 1, "b"), "listpack skiplist"),
        ("zset-max-listpack-value", 2, ("ZADD", "k", 1, "ab"), ("ZADD", "k", 1, "abc"), "listpack skiplist"),
        ("list-max-listpack-size", 2, ("RPUSH", "k", 1, 2), ("RPUSH", "k", 3), "listpack quicklist"),
        ("list-max-ziplist-size", -1, ("RPUSH", "k", "a" * 4000), ("RPUSH", "k", "a" * 99), "listpack quicklist"),
    ],
    ids=lambda value: value if "-max-" in str(value) else "",
)
def test_a_setting_decides_when_a_collection_is_unpacked(client, setting, limit, within, beyond, encodings):
    assert client("CONFIG", "SET", setting, limit) == "OK"
    encoding = ("OBJECT", "ENCODING", "k")
    assert client.pipeline([within, encoding, beyond, encoding])[1::2] == encodings.split()


def test_a_long_list_is_reached_at_any_index_and_packed_again_when_short(client):
    model = names(30_000)
    client("RPUSH", "k", *model)
    assert client("LINSERT", "k", "BEFORE", "m20000", "x" * 20_000) == 30_001
    model.insert(20_000, "x" * 20_000)
    assert client("LRANGE", "k", 19_000, -9000) == model[19_000:-8999]
    assert client("LPOS", "k", "m5", "RANK", -1) == 5
    assert client("RPOP", "k", 29_999) == model[:1:-1]
    assert client("OBJECT", "ENCODING", "k") == "listpack"


def test_a_large_sorted_set_answers_by_rank_and_by_score(client):
    scores = random.Random(1).sample(range(20_000), 20_000)
    client("ZADD", "k", *(word for score in scores for word in (score, f"m{score}")))
    assert client.pipeline(("ZRANK", "k", f"m{score}") for score in scores[:500]) == scores[:500]
    assert client("ZREMRANGEBYSCORE", "k", "(99", 15_099) == 15_000
    assert client("ZRANGE", "k", "+inf", 0, "BYSCORE", "REV", "LIMIT", 4899, 2) == ["m15100", "m99"]
    assert client("ZCOUNT", "k", 50, "(15150") == 100


def test_moves_between_shards_keep_every_element(any_server):
    lists, sets = names(8, "list"), names(8, "set")
    any_server.call.pipeline([("RPUSH", lists[0], *range(50)), ("SADD", sets[0], *range(50))])

    def shuffle(seed):
        dice, client = random.Random(seed), any_server.client()
        for _ in range(40):
            moves = [("LMOVE", *dice.sample(lists, 2), "LEFT", "RIGHT") for _ in range(10)]
            moves += [("SMOVE", *dice.sample(sets, 2), dice.randrange(50)) for _ in range(10)]
            assert len(client.pipeline([*moves, ("SUNION", *sets)])[-1]) == 50

    in_parallel(*(lambda seed=seed: shuffle(seed) for seed in range(4)))
    contents = any_server.call.pipeline(("LRANGE", key, 0, -1) for key in lists)
    assert sorted(int(element) for elements in contents for element in elements) == list(range(50))


def side_effects(server, script):
    """For each command: its keyspace events, and whether it spoils a WATCH on its first argument."""
    client, listener, effects = server.client(), server.client(), []
    client("CONFIG", "SET", "notify-keyspace-events", "EAn")
    listener("PSUBSCRIBE", "*")
    for command in script:
        steps = [("WATCH", command[1]), command, ("MULTI",), ("EXEC",), ("PUBLISH", "end", "")]
        spoilt = client.pipeline(steps)[3] is None
        effects.append((command, spoilt, list(iter(lambda: listener.read()[2:], ["end", ""]))))
    return effects


@pytest.mark.parametrize("family", ["lists", "hashes", "sets", "zsets", "sorting"])
def test_events_and_watches_match_valkey(server, reference, family):
    script = generate([families()[family]], seed=1, steps=1200)
    for got, wanted in zip(side_effects(server, script), side_effects(reference, script)):
        assert got == wanted


def test_a_negative_offset_selects_nothing_at_any_size(client):
    for size in (3, 300):
        client("ZADD", "k", *(word for name in names(size) for word in (1, name)))
        assert client("ZRANGEBYSCORE", "k", "-inf", "+inf", "LIMIT", -1, 5) == []


@pytest.mark.parametrize("kind", KINDS)
def test_a_sample_too_large_for_a_reply_is_refused(client, kind):
    add, _, sample, _ = KINDS[kind]
    client.pipeline([add("k", "m" * 1000), ("CONFIG", "SET", "proto-max-bulk-len", "1mb")])
    assert client(sample, "k", -(2**62)) == client(sample, "k", -2000) == "ERR value is out of range"
    assert len(client(sample, "k", -1000)) == 1000


def test_pops_and_float_sums_are_logged_as_what_they_did(launch):
    server = launch("--appendonly", "yes", "--appendfsync", "always")
    call, waiter = server.call, server.client()
    setup = [("SADD", "s", "a", "b"), ("ZADD", "z", 1, "a", 2, "b"), ("RPUSH", "l", *"abcd")]
    call.pipeline(setup)
    popped = call("SPOP", "s")
    forms = [
        (("SPOP", "s", 9), ("DEL", "s")),
        (("HINCRBYFLOAT", "h", "f", "1e-1"), ("HSET", "h", "f", "0.1")),
        (("HGETDEL", "h", "FIELDS", 1, "f"), ("HDEL", "h", "f")),
        (("BZPOPMAX", "none", "z", 0), ("zpopmax", "z")),
        (("ZMPOP", 2, "none", "z", "MIN", "COUNT", 9), ("zpopmin", "z", 1)),
        (("BLPOP", "none", "l", 0), ("lpop", "l")),
        (("BRPOPLPUSH", "l", "m", 0), ("RPOPLPUSH", "l", "m")),
        (("BLMPOP", 0, 1, "l", "RIGHT", "COUNT", 9), ("rpop", "l", 2)),
    ]
    call.pipeline(sent for sent, _ in forms)
    waiter.send("BLMOVE", "l", "m", "LEFT", "RIGHT", 0)
    wait_until(lambda: call.info("clients")["blocked_clients"] == "1", "the waiter")
    call("RPUSH", "l", "e")
    assert waiter.read() == "e"
    served = [("RPUSH", "l", "e"), ("LMOVE", "l", "m", "LEFT", "RIGHT")]
    expected = [("SELECT", 0), *setup, ("SREM", "s", popped), *(logged for _, logged in forms), *served]
    log = last_log(server.directory).read_bytes().replace(encode("MULTI"), b"").replace(encode("EXEC"), b"")
    assert log == b"".join(encode(*command) for command in expected)
