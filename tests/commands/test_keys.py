"""Commands on keys of any type, and on whole databases."""

import itertools

import pytest

from support import wait_until

LATER = 4_000_000_000
KEYS = [f"key{i}" for i in range(40)]


def fill(client, keys):
    client.pipeline(("SET", key, key) for key in keys)


def scan(client, *options, between=lambda: None):
    found, cursor = [], "0"
    while True:
        cursor, keys = client("SCAN", cursor, *options)
        found += keys
        if cursor == "0":
            return found
        between()


def test_counting_commands_add_up_over_shards(any_client):
    fill(any_client, KEYS)
    assert any_client("EXISTS", *KEYS, *KEYS, "none") == 80
    assert any_client("TOUCH", *KEYS, "none") == 40
    assert any_client("DEL", *KEYS[:10], *KEYS[:10]) == 10
    assert any_client("UNLINK", *KEYS[:30]) == 20
    assert any_client("DBSIZE") == 10


def test_type_names(client):
    writes = {"string": ("SET", 1), "list": ("RPUSH", 1), "set": ("SADD", 1), "hash": ("HSET", 1, 1)}
    for kind, (name, *words) in {**writes, "zset": ("ZADD", 1, 1)}.items():
        client(name, kind, *words)
        assert client("TYPE", kind) == kind
        assert scan(client, "TYPE", kind.upper()) == [kind]
    assert client("TYPE", "missing") == "none"


def test_rename_carries_value_and_deadline_through_every_shard(any_client):
    any_client.pipeline([("RPUSH", KEYS[0], "a", "b"), ("EXPIREAT", KEYS[0], LATER)])
    fill(any_client, KEYS[1:])
    assert any_client("RENAMENX", KEYS[0], KEYS[1]) == 0
    assert set(any_client.pipeline(("RENAME", *pair) for pair in itertools.pairwise(KEYS))) == {"OK"}
    assert any_client("RENAMENX", KEYS[-1], "last") == 1
    assert any_client("KEYS", "*") == ["last"]
    assert any_client.pipeline([("LRANGE", "last", 0, -1), ("EXPIRETIME", "last")]) == [["a", "b"], LATER]
    assert any_client.pipeline([("RENAME", "last", "last"), ("RENAME", "none", "none")]) == ["OK", "ERR no such key"]


def test_a_copy_is_independent_of_its_source(any_client):
    client = any_client
    client.pipeline([("RPUSH", "source", "a"), ("EXPIREAT", "source", LATER), ("SET", "taken", "v")])
    assert client("COPY", "source", "taken") == 0
    assert client("COPY", "source", "taken", "REPLACE") == 1
    assert client("COPY", "source", "source", "DB", 1) == 1
    client("RPUSH", "source", "b")
    assert client.pipeline([("LLEN", "taken"), ("EXPIRETIME", "taken")]) == [1, LATER]
    assert client.pipeline([("SELECT", 1), ("LLEN", "source")]) == ["OK", 1]


def test_move_never_overwrites(client):
    client("SET", "k", "first", "EXAT", LATER)
    assert client.pipeline([("MOVE", "k", 1), ("SET", "k", "second"), ("MOVE", "k", 1)]) == [1, "OK", 0]
    assert client("MOVE", "k", 0) == "ERR source and destination objects are the same"
    assert client("MOVE", "k", 16) == "ERR DB index is out of range"
    assert client.pipeline([("SELECT", 1), ("GET", "k"), ("EXPIRETIME", "k")]) == ["OK", "first", LATER]


@pytest.mark.parametrize("line", ["RENAME k other", "COPY k other", "MOVE k 1", "SWAPDB 0 1"])
def test_a_relocated_key_is_still_reclaimed_unread(any_client, line):
    any_client.pipeline([("MULTI",), ("PSETEX", "k", 30, "v"), line.split(), ("EXEC",)])
    assert wait_until(lambda: not any_client.info("keyspace"), "every database to be empty")


def test_swapdb_shows_at_once_on_every_connection(any_server):
    first, second = any_server.client(), any_server.client()
    fill(first, KEYS)
    second.pipeline([("SELECT", 3), ("SET", "lone", "v")])
    assert first("SWAPDB", 0, 3) == "OK"
    assert first("KEYS", "*") == ["lone"]
    assert second("MGET", *KEYS) == KEYS


@pytest.mark.parametrize("mode", [(), ("SYNC",), ("ASYNC",)])
def test_flushing(client, mode):
    for database in (0, 1, 2):
        client("SELECT", database)
        fill(client, KEYS)
    assert client("FLUSHDB", *mode) == "OK"
    assert list(client.info("keyspace")) == ["db0", "db1"]
    assert client("FLUSHALL", "SOON") == "ERR syntax error"
    assert client("FLUSHALL", *mode) == "OK"
    assert client.info("keyspace") == {}


def test_keys_and_scan_filter_by_pattern(any_client):
    fill(any_client, [*KEYS, "", "{tag}a", "{tag}b"])
    for pattern, wanted in [("*", [*KEYS, "", "{tag}a", "{tag}b"]), ("key?", KEYS[:10]), ("{tag}[^a]", ["{tag}b"])]:
        assert sorted(any_client("KEYS", pattern)) == sorted(wanted)
        assert sorted(scan(any_client, "MATCH", pattern, "COUNT", 3)) == sorted(wanted)


def test_scan_returns_every_lasting_key_while_tables_grow_and_shrink(any_client):
    lasting = [f"lasting{i}" for i in range(2000)]
    fill(any_client, lasting)
    waves = [[f"wave{wave}:{i}" for i in range(3000)] for wave in range(12)]
    growth = [("MSET", *(word for key in wave for word in (key, 1))) for wave in waves]
    changes = iter([*growth, *(("DEL", *wave) for wave in waves)])
    found = scan(any_client, "COUNT", 40, between=lambda: any_client(*next(changes, ("PING",))))
    assert set(found) >= set(lasting)


def test_scan_does_a_bounded_amount_of_work_for_each_call(client):
    fill(client, (f"k{i}" for i in range(20_000)))
    cursor, keys = client("SCAN", 0, "COUNT", 10)
    assert cursor != "0" and 0 < len(keys) < 100
    assert client("SCAN", 0, "MATCH", "nothing*")[0] != "0"


def test_scan_accepts_any_cursor(client):
    fill(client, KEYS)
    for cursor in (1, 12345, 2**32, 2**63, 2**64 - 1):
        assert set(client("SCAN", cursor)[1]) <= set(KEYS)
    assert client("SCAN", 2**64) == client("SCAN", "x") == "ERR invalid cursor"


def test_randomkey_reaches_every_key(any_client):
    assert any_client("RANDOMKEY") is None
    fill(any_client, KEYS[:1])
    assert set(any_client.pipeline([("RANDOMKEY",)] * 20)) == {KEYS[0]}
    fill(any_client, KEYS[:10])
    assert set(any_client.pipeline([("RANDOMKEY",)] * 2000)) == set(KEYS[:10])


def test_object(client):
    client("MSET", "number", 123456, "short", "abc", "long", "x" * 1000)
    assert [client("OBJECT", "ENCODING", key) for key in ("number", "short", "long")] == ["int", "embstr", "raw"]
    assert client("OBJECT", "REFCOUNT", "long") == 1
    assert client("OBJECT", "IDLETIME", "long") >= 0
    assert client("OBJECT", "FREQ", "long").startswith("ERR An LFU maxmemory policy is not selected")
    assert client("OBJECT", "ENCODING", "missing") is None
    assert any(line.startswith("ENCODING") for line in client("OBJECT", "HELP"))
