"""TTL policies: deadlines that the operator imposes by key prefix."""

import pytest

from support import Error, wait_until


def impose(client, *policies):
    assert client("CONFIG", "SET", "ttl-policy", " ".join(policies)) == "OK"


def about(seconds):
    return pytest.approx(seconds, abs=20)


@pytest.mark.parametrize(
    "write",
    [
        ("SET", "s:k", "v"),
        ("GETSET", "s:k", "v"),
        ("INCR", "s:k"),
        ("APPEND", "s:k", "v"),
        ("MSET", "other", "v", "s:k", "v"),
        ("RPUSH", "s:k", "v"),
        ("HSET", "s:k", "f", "v"),
        ("RENAME", "plain", "s:k"),
        ("COPY", "plain", "s:k"),
        ("EVAL", "redis.call('set', 's:k', 'v')", 0),
    ],
    ids=lambda write: write[0],
)
def test_default_reaches_every_write_that_leaves_no_ttl(client, write):
    impose(client, "s: DEFAULT 1000")
    client("SET", "plain", "v")
    assert not isinstance(client(*write), Error)
    assert client("TTL", "s:k") == about(1000)
    assert client("TTL", "other") < 0


def test_default_leaves_a_given_ttl_alone_and_replaces_a_cleared_one(client):
    impose(client, "s: DEFAULT 1000")
    client("SETEX", "s:k", 5000, "v")
    client("APPEND", "s:k", "w")
    assert client("TTL", "s:k") == about(5000)
    client("GETSET", "s:k", "v")
    assert client("TTL", "s:k") == about(1000)


@pytest.mark.parametrize(
    "change",
    [
        ("SET", "s:k", "v"),
        ("SETEX", "s:k", 9000, "v"),
        ("EXPIRE", "s:k", 9000),
        ("PERSIST", "s:k"),
        ("GETEX", "s:k", "PERSIST"),
        ("GETEX", "s:k", "EX", 9000),
    ],
    ids=lambda change: " ".join(map(str, change)),
)
def test_max_caps_any_ttl(client, change):
    impose(client, "s: MAX 1000")
    client("SETEX", "s:k", 100, "v")
    assert client("TTL", "s:k") == about(100)
    client(*change)
    assert client("TTL", "s:k") == about(1000)


def test_sliding_renews_on_reading_the_value_only(client):
    impose(client, "s: SLIDING 1000")
    client("SETEX", "s:k", 100, "v")
    client.pipeline([("TTL", "s:k"), ("EXISTS", "s:k"), ("TYPE", "s:k"), ("SCAN", 0), ("KEYS", "*")])
    assert client("TTL", "s:k") == about(100)
    for read in [("GET", "s:k"), ("MGET", "a", "s:k"), ("GETEX", "s:k"), ("GETSET", "s:k", "v")]:
        client("EXPIRE", "s:k", 100)
        client(*read)
        assert client("TTL", "s:k") == about(1000), read
    client("GETEX", "s:k", "EX", 300)
    assert client("TTL", "s:k") == about(300)
    assert (client("GET", "s:missing"), client("EXISTS", "s:missing")) == (None, 0)


def test_sliding_covers_collections_and_does_not_break_a_watch(client):
    impose(client, "s: SLIDING 1000")
    client.pipeline([("HSET", "s:h", "f", "v"), ("EXPIRE", "s:h", 100), ("WATCH", "s:h"), ("HGET", "s:h", "f")])
    assert client.pipeline([("MULTI",), ("TTL", "s:h"), ("EXEC",)])[-1] == [about(1000)]


def test_the_longest_prefix_wins_and_flags_repeat(launch):
    flags = ["--ttl-policy", "a DEFAULT 1000", "--ttl-policy", "a:b MAX 3000"]
    call = launch(*flags).call
    call("MSET", "a:1", "v", "a:b:1", "v", "b", "v")
    assert [call("TTL", key) for key in ("a:1", "a:b:1", "b")] == [about(1000), about(3000), -1]


def test_an_imposed_deadline_is_kept_by_the_wheel(client):
    impose(client, "s: DEFAULT 1")
    client("SET", "s:k", "v")
    wait_until(lambda: client("DBSIZE") == 0, "the key to be removed")


def test_imposed_deadlines_reach_the_log(launch):
    server = launch("--appendonly", "yes")
    impose(server.call, "d: DEFAULT 1000", "m: MAX 2000", "s: SLIDING 3000")
    server.call.pipeline([("RPUSH", "d:k", 1), ("SETEX", "m:k", 9000, 1), ("SETEX", "s:k", 50, 1), ("GET", "s:k")])
    deadlines = [("PEXPIRETIME", key) for key in ("d:k", "m:k", "s:k")]
    before = server.call.pipeline(deadlines)
    server.kill()
    server.restart()
    assert server.call.config()["ttl-policy"] == ""
    assert server.call.pipeline(deadlines) == before
    assert server.call("TTL", "s:k") == about(3000)
