"""The commands and options that Redis 8 has and Valkey lacks. The replies expected are those of Redis 8.10."""

import sys

import pytest

from support import encode, wait_until
from support.client import to_bytes
from support.compare import dataset, generate
from support.replication import BINARIES, assert_same_data, flags_for, follow
from support.samples import payload

HELLO_DIGEST = "9555e8555c62dcfd"
WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"
BAD_DIGEST = "ERR must be exactly 16 hexadecimal characters"


def test_digest_is_the_xxh3_of_a_string(client):
    client.pipeline([("MSET", "word", "hello", "empty", "", "number", 123), ("RPUSH", "list", "x")])
    digests = [client("DIGEST", key) for key in ("word", "empty", "number", "missing", "list")]
    assert digests == [HELLO_DIGEST, "2d06800538d394c2", "404a763b3f4c8c9a", None, WRONG_TYPE]


@pytest.mark.parametrize(
    ("condition", "holds", "holds_if_missing"),
    [
        (("IFEQ", "hello"), True, False),
        (("IFEQ", "other"), False, False),
        (("IFNE", "hello"), False, True),
        (("IFNE", "other"), True, True),
        (("IFDEQ", HELLO_DIGEST.upper()), True, False),
        (("IFDEQ", "0" * 16), False, False),
        (("IFDNE", HELLO_DIGEST), False, True),
        (("IFDNE", "0" * 16), True, True),
    ],
)
def test_set_and_delex_act_only_if_their_condition_holds(client, condition, holds, holds_if_missing):
    client("MSET", "set", "hello", "deleted", "hello")
    assert client("SET", "set", "new", *condition, "GET") == "hello"
    assert client("DELEX", "deleted", *condition) == holds
    assert client("MGET", "set", "deleted") == (["new", None] if holds else ["hello", "hello"])
    assert client("DELEX", "missing", *condition) == 0
    assert client("SET", "missing", "new", *condition) == ("OK" if holds_if_missing else None)


def test_a_condition_needs_a_string_and_a_whole_digest(client):
    client.pipeline([("SET", "k", "v"), ("RPUSH", "list", "x")])
    for line, reply in [
        ("SET list v IFNE x", WRONG_TYPE),
        ("SET k v IFDNE 123", BAD_DIGEST),
        ("SET k v IFNE a IFEQ b", "ERR syntax error"),
        ("SET k v NX IFNE a", "ERR syntax error"),
        ("MSETEX 1 k v IFNE a", "ERR syntax error"),
        ("DELEX k IFDEQ 123", BAD_DIGEST),
        ("DELEX k IFSO v", "ERR Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"),
        ("DELEX k IFEQ", "ERR wrong number of arguments for 'delex' command"),
        ("DELEX list IFNE x", "ERR Key should be of string type if conditions are specified"),
        ("DELEX list", 1),
    ]:
        assert client(*line.split()) == reply, line


@pytest.mark.parametrize(
    ("operator", "result"),
    [("DIFF", b"\x10\xff\0"), ("DIFF1", b"\x0e\0\1"), ("ANDOR", b"\xe0\0\0"), ("ONE", b"\x16\xff\1")],
)
def test_bitop_sets_the_first_source_against_the_others(client, operator, result):
    client.pipeline([("MSET", "a", b"\xf0\xff", "b", b"\xcc", "c", b"\xaa\0\1"), ("SETEX", "to", 100, "old")])
    assert client("BITOP", operator, "to", "a", "b", "missing", "c") == 3
    assert (to_bytes(client("GET", "to")), client("TTL", "to")) == (result, -1)
    too_few = f"ERR BITOP {operator} must be called with at least two source keys."
    assert client("BITOP", operator.lower(), "to", "a") == (2 if operator == "ONE" else too_few)


def test_aggregate_count_adds_the_weights_of_the_sets_that_have_a_member(client):
    client.pipeline([("ZADD", "a", 7, "x", "inf", "y"), ("SADD", "b", "y", "z")])
    assert client("ZUNION", 2, "a", "b", "AGGREGATE", "COUNT", "WITHSCORES") == ["x", "1", "z", "1", "y", "2"]
    assert client("ZINTERSTORE", "to", 2, "a", "b", "AGGREGATE", "COUNT", "WEIGHTS", 10, 0.5) == 1
    assert client("ZSCORE", "to", "y") == "10.5"


def test_restore_takes_a_zero_checksum_for_none(client):
    body = payload(b"\0\5hello")[:-8]
    assert client("RESTORE", "k", 0, body + b"\1" + bytes(7)) == "ERR DUMP payload version or checksum are wrong"
    assert client.pipeline([("RESTORE", "k", 0, body + bytes(8)), ("GET", "k")]) == ["OK", "hello"]


@pytest.mark.parametrize(
    ("words", "moved", "source", "destination", "rotated"),
    [
        ("LEFT RIGHT", "a", "bcd", "xa", "bcda"),
        ("LEFT LEFT COUNT 2 OBO", "ba", "cd", "bax", "bacd"),
        ("LEFT LEFT COUNT 2 BULK", "ab", "cd", "abx", "abcd"),
        ("LEFT RIGHT EXACTLY 2 OBO", "ab", "cd", "xab", "cdab"),
        ("RIGHT LEFT EXACTLY 2 BULK", "cd", "ab", "cdx", "cdab"),
        ("RIGHT RIGHT COUNT 9 OBO", "dcba", "", "xdcba", "dcba"),
        ("RIGHT RIGHT EXACTLY 4 BULK", "abcd", "", "xabcd", "abcd"),
        ("LEFT RIGHT EXACTLY 5 BULK", "", "abcd", "x", "abcd"),
    ],
)
def test_lmovem_moves_one_by_one_or_in_bulk(client, words, moved, source, destination, rotated):
    client.pipeline([("RPUSH", "from", *"abcd"), ("RPUSH", "to", "x"), ("COPY", "from", "own"), ("EXPIRE", "own", 99)])
    for keys in ("from", "to"), ("own", "own"):
        assert client("LMOVEM", *keys, *words.split()) == (list(moved) or None)
    assert ["".join(client("LRANGE", key, 0, -1)) for key in ("from", "to", "own")] == [source, destination, rotated]
    assert client("TTL", "own") > 0


def test_a_refused_lmovem_moves_nothing(client):
    client.pipeline([("RPUSH", "from", "a"), ("SET", "string", "v")])
    for line, reply in [
        ("string LEFT LEFT", WRONG_TYPE),
        ("to LEFT LEFT COUNT 0 OBO", "ERR count should be greater than 0"),
        ("to LEFT LEFT COUNT 1", "ERR syntax error"),
        ("to LEFT LEFT COUNT 1 ALL", "ERR syntax error"),
    ]:
        assert client("LMOVEM", "from", *line.split()) == reply, line
    assert client("LRANGE", "from", 0, -1) == ["a"]


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_blmovem_exactly_waits_for_the_list_to_grow_and_holds_up_nobody(launch, shards):
    server = launch(shards=shards)
    call, exact, eager = server.call, server.client(), server.client()
    for n, last_push in enumerate(
        ["RPUSH from d", "RPUSHX from d", "LINSERT from AFTER c d", "LMOVE d from LEFT RIGHT"]
    ):
        exact.send("BLMOVEM", "from", f"to:{n}", "LEFT", "RIGHT", 0, "EXACTLY", 3, "BULK")
        wait_until(lambda: server.figure("blocked_clients") == 1, "the first waiter")
        eager.send("BLMOVEM", "from", "other", "LEFT", "RIGHT", 0, "COUNT", 5, "OBO")
        wait_until(lambda: server.figure("blocked_clients") == 2, "the second waiter")
        call("RPUSH", "from", "a")
        assert eager.read() == ["a"]
        assert call.pipeline([("RPUSH", "from", "b"), ("RPUSH", "from", "c"), ("RPUSH", "d", "d")])[:2] == [1, 2]
        assert call.pipeline([last_push.split(), ("EXISTS", "from")])[1] == 0
        assert exact.read() == call("LRANGE", f"to:{n}", 0, -1) == ["b", "c", "d"]


def test_blmovem_gives_up_at_its_timeout_and_at_once_in_a_transaction(client):
    client("RPUSH", "from", "a")
    move = ("BLMOVEM", "from", "to", "LEFT", "LEFT")
    assert client(*move, 0.01, "EXACTLY", 2, "OBO") is None
    assert client.pipeline([("MULTI",), (*move, 0, "EXACTLY", 2, "OBO"), (*move, 0), ("EXEC",)])[-1] == [None, ["a"]]


def commands(d):
    """The alternatives for one random step, as in tests/generators."""
    string, source, zset = d.key("b"), d.key("l"), d.key("z")
    given = d.pick("hello", "hello", HELLO_DIGEST, HELLO_DIGEST, d.value())
    condition = (d.pick("IFEQ", "IFNE", "IFDEQ", "ifdne"), given)
    move = (source, d.pick(source, d.key("l")), d.pick("LEFT", "RIGHT"), d.pick("LEFT", "right"))
    amount = d.maybe(d.pick("COUNT", "EXACTLY"), d.pick(d.integer(0, 6), 2000), d.pick("OBO", "BULK"), chance=0.9)
    zsets = [d.key("z") for _ in range(d.randint(1, 3))]
    weights = d.maybe("WEIGHTS", *(d.pick(0, -2, 0.1, "inf", "-inf") for _ in zsets))
    combination = (len(zsets), *zsets, "AGGREGATE", "COUNT", *weights, *d.maybe("AGGREGATE", "MIN", chance=0.1))
    size = d.pick(*[3] * 30, 1100)
    return [
        ("SET", string, d.pick("hello", d.value()), *d.maybe(*condition, chance=0.8), *d.maybe("GET")),
        ("SET", string, "hello", *condition, *d.pick(("KEEPTTL",), ("EXAT", 4_000_000_000), ("XX",))),
        ("DELEX", string, *d.maybe(*condition, chance=0.8)),
        ("DIGEST", string),
        ("BITOP", d.pick("DIFF", "DIFF1", "ANDOR", "ONE"), string, *d.some(lambda: d.key("b"))),
        ("RPUSH", source, *(d.randrange(1000) for _ in range(size))),
        ("LMOVEM", *move, *amount),
        [("MULTI",), ("BLMOVEM", *move, 0, *amount), ("EXEC",)],
        ("ZADD", zset, *(word for _ in range(size) for word in (d.integer(), d.randrange(3 * size)))),
        (d.pick("ZUNIONSTORE", "ZINTERSTORE"), zset, *combination),
        (d.pick("ZUNION", "ZINTER"), *combination, "WITHSCORES"),
    ]


def random_script(seed):
    return generate([sys.modules[__name__]], seed, 400)


@pytest.mark.parametrize("follower", BINARIES)
def test_older_servers_follow_what_these_commands_do(launch, follower):
    primary, replica = launch(), launch(*flags_for(follower), binary=BINARIES[follower]())
    follow(replica, primary)
    for seed in range(8):
        primary.call.pipeline(random_script(seed))
        assert_same_data(replica, primary)


def test_a_log_that_holds_these_commands_loads(launch, server, tmp_path):
    script = [command for command in random_script(1) if command[0] not in ("MULTI", "EXEC", "BLMOVEM", "EXPIREAT")]
    frames = server.call.pipeline_frames(script)
    log = b"".join(encode(*command) for command, frame in zip(script, frames) if frame.kind != "-")
    (tmp_path / "appendonly.aof").write_bytes(log)
    assert dataset(launch("--appendonly", "yes", directory=tmp_path).call) == dataset(server.call)
