"""GETEX, GETSET, SETEX, EXPIREAT and their neighbours, and keys leaving on time."""

from pathlib import Path

import pytest

from support import now_ms, wait_until

SYNTAX = "ERR syntax error"
NOT_INTEGER = "ERR value is not an integer or out of range"
WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"
LATER = 4_000_000_000
LARGEST = 2**63 - 1


def invalid_time(command):
    return f"ERR invalid expire time in '{command}' command"


def expired_keys(client):
    return int(client.info("stats")["expired_keys"])


def assert_deadline_in(client, milliseconds, *command):
    """Runs a command that gives `k` a relative TTL, and returns its reply."""
    before = now_ms()
    reply = client(*command)
    assert before + milliseconds - 1 <= client("PEXPIRETIME", "k") <= now_ms() + milliseconds
    return reply


def test_getex_changes_the_ttl_as_it_reads(any_client):
    client = any_client
    client("SET", "k", "v")
    assert assert_deadline_in(client, 100_000, "GETEX", "k", "EX", 100) == "v"
    assert assert_deadline_in(client, 70_001, "GETEX", "k", "px", 70_001) == "v"
    for options, deadline in [
        (("EXAT", LATER), LATER * 1000),
        (("PXAT", LATER * 1000 + 1), LATER * 1000 + 1),
        ((), LATER * 1000 + 1),
        (("PERSIST",), -1),
        ((), -1),
    ]:
        assert client("GETEX", "k", *options) == "v"
        assert client("PEXPIRETIME", "k") == deadline


@pytest.mark.parametrize("options", ["", "EX 10", "PX 10000", f"EXAT {LATER}", f"PXAT {LATER}000", "PERSIST"])
def test_getex_on_a_missing_key_creates_nothing(client, options):
    assert client("GETEX", "k", *options.split()) is None
    assert client("DBSIZE") == 0


@pytest.mark.parametrize("option", ["EXAT", "PXAT"])
def test_getex_with_a_past_deadline_returns_the_value_once(any_client, option):
    any_client("SET", "k", "v")
    assert any_client.pipeline([("GETEX", "k", option, 1672531199), ("GET", "k"), ("DBSIZE",)]) == ["v", None, 0]


@pytest.mark.parametrize(
    ("line", "error"),
    [
        ("GETEX k FOO", SYNTAX),
        ("GETEX k EX", SYNTAX),
        ("GETEX k EX 10 PERSIST", SYNTAX),
        ("GETEX k PERSIST EX 10", SYNTAX),
        ("GETEX k EX 10 PX 10", SYNTAX),
        ("GETEX k KEEPTTL", SYNTAX),
        ("GETEX k NX", SYNTAX),
        ("GETEX k EX x", NOT_INTEGER),
        ("GETEX k EX 1.5", NOT_INTEGER),
        (f"GETEX k PX {LARGEST + 1}", NOT_INTEGER),
        ("GETEX k EX 0", invalid_time("getex")),
        ("GETEX k EX -1", invalid_time("getex")),
        ("GETEX k PXAT 0", invalid_time("getex")),
        (f"GETEX k PX {LARGEST}", invalid_time("getex")),
        ("GETEX k EXAT 9223372036854776", invalid_time("getex")),
        ("SETEX k 0 new", invalid_time("setex")),
        ("SETEX k -5 new", invalid_time("setex")),
        ("SETEX k 9223372036854775 new", invalid_time("setex")),
        ("SETEX k x new", NOT_INTEGER),
        ("PSETEX k 0 new", invalid_time("psetex")),
        ("SET k new EX 0", invalid_time("set")),
        ("SET k new EX 10 KEEPTTL", SYNTAX),
        ("EXPIREAT k x", NOT_INTEGER),
        ("EXPIREAT k 9223372036854776", invalid_time("expireat")),
        ("EXPIREAT k -9223372036854776", invalid_time("expireat")),
        ("EXPIRE k 9223372036854775", invalid_time("expire")),
        (f"PEXPIRE k {LARGEST}", invalid_time("pexpire")),
        ("EXPIREAT k 1 NX XX", "ERR NX and XX, GT or LT options at the same time are not compatible"),
        ("EXPIREAT k 1 NX GT", "ERR NX and XX, GT or LT options at the same time are not compatible"),
        ("EXPIREAT k 1 LT NX", "ERR NX and XX, GT or LT options at the same time are not compatible"),
        ("EXPIREAT k 1 GT LT", "ERR GT and LT options at the same time are not compatible"),
        ("EXPIREAT k 1 soon", "ERR Unsupported option soon"),
    ],
)
def test_a_refused_command_leaves_the_key_untouched(client, line, error):
    client("SET", "k", "v", "EXAT", LATER)
    assert client(*line.split()) == error
    assert client.pipeline([("GET", "k"), ("EXPIRETIME", "k")]) == ["v", LATER]


@pytest.mark.parametrize(
    "line", ["GETEX", "GETSET k", "GETSET k a b", "SETEX k 10", "SETEX k 10 a b", "EXPIREAT k", "TTL", "PERSIST a b"]
)
def test_wrong_argument_counts_name_the_command(client, line):
    name = line.split()[0].lower()
    assert client(*line.split()) == f"ERR wrong number of arguments for '{name}' command"


def test_getset_returns_the_old_value_and_clears_the_ttl(any_client):
    assert any_client("GETSET", "k", "old") is None
    any_client("EXPIRE", "k", 100)
    assert any_client.pipeline([("GETSET", "k", "new"), ("TTL", "k"), ("GET", "k")]) == ["old", -1, "new"]


@pytest.mark.parametrize("line", ["GETSET k new", "GETEX k EX 10", "GETDEL k", "SET k new GET"])
def test_reading_writes_leave_a_list_alone(client, line):
    client("RPUSH", "k", "a", "b")
    assert client(*line.split()) == WRONG_TYPE
    assert client.pipeline([("LRANGE", "k", 0, -1), ("TTL", "k")]) == [["a", "b"], -1]


def test_setex_replaces_any_value_and_ttl(any_client):
    client = any_client
    client.pipeline([("RPUSH", "k", "a"), ("EXPIREAT", "k", LATER)])
    assert client.pipeline([("MULTI",), ("SETEX", "k", 10, "v"), ("TTL", "k"), ("EXEC",)])[-1] == ["OK", 10]
    assert client("GET", "k") == "v"
    assert assert_deadline_in(client, 3_000_000_000_000, "SETEX", "k", 3_000_000_000, "v") == "OK"
    assert assert_deadline_in(client, 50_001, "PSETEX", "k", 50_001, "v") == "OK"
    assert assert_deadline_in(client, 60_000, "EXPIRE", "k", 60) == 1
    assert assert_deadline_in(client, 60_001, "PEXPIRE", "k", 60_001) == 1


@pytest.mark.parametrize(
    ("flags", "without_ttl", "earlier", "equal", "later"),
    [
        ("", 1, 1, 1, 1),
        ("NX", 1, 0, 0, 0),
        ("XX", 0, 1, 1, 1),
        ("GT", 0, 0, 0, 1),
        ("LT", 1, 1, 0, 0),
        ("XX GT", 0, 0, 0, 1),
        ("xx lt", 0, 1, 0, 0),
    ],
)
def test_expireat_conditions(client, flags, without_ttl, earlier, equal, later):
    assert client("EXPIREAT", "k", LATER, *flags.split()) == 0
    cases = [(-1, LATER, without_ttl), (LATER, LATER - 1, earlier), (LATER, LATER, equal), (LATER, LATER + 1, later)]
    for old, new, applied in cases:
        client("SET", "k", "v", *(("EXAT", old) if old > 0 else ()))
        assert client("EXPIREAT", "k", new, *flags.split()) == applied
        assert client("EXPIRETIME", "k") == (new if applied else old)


def test_the_whole_range_of_deadlines_is_exact(any_client):
    any_client("SET", "k", "v")
    assert any_client("EXPIREAT", "k", 9223372036854775) == 1
    assert any_client("EXPIRETIME", "k") == 9223372036854775
    for deadline in [LARGEST, *(2**bits + offset for bits in range(42, 63) for offset in (-1, 0, 1))]:
        replies = any_client.pipeline([("PEXPIREAT", "k", deadline), ("PEXPIRETIME", "k"), ("GET", "k")])
        assert replies == [1, deadline, "v"]


@pytest.mark.parametrize("line", ["EXPIRE k 0", "EXPIRE k -1", "PEXPIRE k -1", "EXPIREAT k 1", "PEXPIREAT k -1"])
def test_a_past_deadline_deletes_the_key(client, line):
    client("SET", "k", "v")
    assert client.pipeline([line.split(), ("DBSIZE",)]) == [1, 0]


def test_ttl_queries_tell_a_missing_key_from_one_without_a_ttl(client):
    queries = [(name, "k") for name in ("TTL", "PTTL", "EXPIRETIME", "PEXPIRETIME", "PERSIST")]
    assert client.pipeline(queries) == [-2, -2, -2, -2, 0]
    client("SET", "k", "v")
    assert client.pipeline(queries) == [-1, -1, -1, -1, 0]
    assert client.pipeline([("EXPIRE", "k", 100), ("PERSIST", "k"), ("TTL", "k")]) == [1, 1, -1]


@pytest.mark.parametrize("line", ["INCR k", "APPEND k 0", "SETRANGE k 99 x", "SETBIT k 0 1", "SET k 2 KEEPTTL"])
def test_changing_a_value_in_place_keeps_its_deadline(client, line):
    client("SET", "k", 1, "EXAT", LATER)
    client(*line.split())
    assert client("GET", "k") != "1"
    assert client("EXPIRETIME", "k") == LATER


def test_a_key_is_seen_until_its_deadline_and_never_after(any_client):
    deadline = now_ms() + 150
    any_client("SET", "k", "v", "PXAT", deadline)
    while True:
        asked = now_ms()
        if any_client("GET", "k") is None:
            break
        assert asked <= deadline
    assert now_ms() >= deadline


def test_unread_keys_are_reclaimed_and_counted(any_client):
    before = expired_keys(any_client)
    any_client.pipeline(("SET", f"short{i}", "v", "PX", 1 + i % 300) for i in range(5000))
    any_client.pipeline(("SETEX", f"long{i}", 1000, "v") for i in range(100))
    wait_until(lambda: expired_keys(any_client) - before == 5000, "every short-lived key to be counted")
    assert any_client("DBSIZE") == 100


def test_only_the_latest_deadline_counts(any_client):
    changes = [
        ("GETEX", "extended", "EX", 1000),
        ("PERSIST", "persisted"),
        ("GETSET", "replaced", "new"),
        ("RENAME", "old", "renamed"),
        ("PERSIST", "renamed"),
        ("DEL", "recreated"),
        ("SET", "recreated", "v"),
        ("SETEX", "shortened", 1000, "v"),
        ("PEXPIRE", "shortened", 80),
    ]
    setup = [("PSETEX", key, 50, "v") for key in ("extended", "persisted", "replaced", "old", "recreated")]
    any_client.pipeline([("MULTI",), *setup, *changes, ("EXEC",)])
    wait_until(lambda: any_client("DBSIZE") <= 5, "the shortened key to go")
    assert sorted(any_client("KEYS", "*")) == ["extended", "persisted", "recreated", "renamed", "replaced"]


def test_steps_of_the_system_clock_neither_stall_nor_flood_expiry(launch, tmp_path):
    offset = tmp_path / "offset"

    def step(seconds):
        (tmp_path / "next").write_text(f"{seconds:+}\n")
        (tmp_path / "next").replace(offset)

    step(0)
    library = next(Path("/usr/lib").glob("*/faketime/libfaketimeMT.so.1"))
    faked = {"FAKETIME_TIMESTAMP_FILE": str(offset), "FAKETIME_NO_CACHE": "1", "FAKETIME_DONT_FAKE_MONOTONIC": "1"}
    client = launch(env={"LD_PRELOAD": str(library), **faked}).call
    year = 365 * 86400
    client.pipeline(("SETEX", f"hour{i}", 3600, "v") for i in range(1000))
    client("SETEX", "decade", 10 * year, "v")

    step(year)
    wait_until(lambda: client("DBSIZE") == 1, "the keys that the step made due")
    step(-year)
    wait_until(lambda: client("TTL", "decade") > 10 * year, "the server to see the step back")
    client.pipeline([("SETEX", "hour", 3600, "v"), *(("PSETEX", f"brief{i}", 20, "v") for i in range(100))])
    wait_until(lambda: client("DBSIZE") <= 2, "keys set after the step back to go")
    assert sorted(client("KEYS", "*")) == ["decade", "hour"]
