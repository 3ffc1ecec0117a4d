"""MULTI, EXEC, DISCARD and WATCH, across shards."""

import random

import pytest

from support import in_parallel, now_ms, wait_until

ACCOUNTS = [f"account{i}" for i in range(10)]
ABORTED = "EXECABORT Transaction discarded because of previous errors."


def transact(client, *commands):
    return client.pipeline([("MULTI",), *commands, ("EXEC",)])[-1]


def test_queued_commands_run_only_at_exec(any_server):
    client = any_server.client()
    assert client("MULTI") == "OK"
    assert client.pipeline(("INCR", key) for key in ACCOUNTS) == ["QUEUED"] * 10
    assert any_server.call("DBSIZE") == 0
    assert client.pipeline([("DBSIZE",), ("PING",), ("EXEC",)])[-1] == [1] * 10 + [10, "PONG"]


@pytest.mark.parametrize("ending", ["DISCARD", "RESET"])
def test_an_abandoned_transaction_changes_nothing(client, ending):
    replies = client.pipeline([("MULTI",), ("SET", "k", 1), (ending,), ("EXEC",), ("DISCARD",), ("GET", "k")])
    assert replies[3:] == ["ERR EXEC without MULTI", "ERR DISCARD without MULTI", None]


@pytest.mark.parametrize("line", ["NOSUCH", "GET", "MULTI", "WATCH k"])
def test_a_command_refused_while_queueing_aborts_the_transaction(client, line):
    assert transact(client, ("SET", "k", 1), line.split()) == ABORTED
    assert client("GET", "k") is None


def test_an_error_at_run_time_leaves_the_other_commands_in_force(client):
    replies = transact(client, ("SET", "a", "x"), ("INCR", "a"), ("SET", "b", "y"))
    assert replies == ["OK", "ERR value is not an integer or out of range", "OK"]


def test_select_inside_a_transaction_applies_from_there_on(any_client):
    assert transact(any_client, ("SET", "k", 0), ("SELECT", 1), ("GET", "k"), ("SET", "k", 1))[2] is None
    assert any_client.pipeline([("GET", "k"), ("SELECT", 0), ("GET", "k")]) == ["1", "OK", "0"]


def test_blocking_commands_do_not_block_inside_a_transaction(client):
    assert transact(client, ("BLPOP", "a", "b", 0), ("RPUSH", "b", "x"), ("BLPOP", "a", "b", 0)) == [
        None,
        1,
        ["b", "x"],
    ]


@pytest.mark.parametrize(
    ("line", "aborts"),
    [
        ("SET k v", True),
        ("MSET a 1 k 2 b 3", True),
        ("DEL k", True),
        ("EXPIRE k 100", True),
        ("GETEX k EX 100", True),
        ("SETBIT k 100 0", True),
        ("RENAME other k", True),
        ("RENAME k other", True),
        ("COPY other k REPLACE", True),
        ("MOVE k 1", True),
        ("FLUSHDB", True),
        ("FLUSHALL", True),
        ("SWAPDB 0 1", True),
        ("SWAPDB 1 2", False),
        ("GETEX k", False),
        ("SETNX k x", False),
        ("SETBIT k 0 0", False),
        ("PERSIST k", False),
        ("INCR k", False),
        ("LPUSH k x", False),
        ("COPY k other REPLACE", False),
        ("SET other x", False),
    ],
)
def test_watch_notices_exactly_the_changes_to_its_key(server, client, line, aborts):
    client("MSET", "k", "v", "other", "v")
    client("WATCH", "k", "missing")
    server.call(*line.split())
    assert transact(client, ("PING",)) == (None if aborts else ["PONG"])


def test_watch_covers_keys_on_shards_that_the_transaction_does_not_use(any_server):
    client = any_server.client()
    for key in ACCOUNTS:
        client("WATCH", *ACCOUNTS)
        any_server.call.pipeline([("SET", key, 1), ("DEL", key)])
        assert transact(client, ("SET", "result", 1)) is None


@pytest.mark.parametrize("release", [["UNWATCH"], ["MULTI", "DISCARD"], ["MULTI", "EXEC"], ["RESET"]])
def test_a_watch_can_be_released(client, release):
    client.pipeline([("WATCH", *ACCOUNTS), *((name,) for name in release), *(("SET", key, 1) for key in ACCOUNTS)])
    assert transact(client, ("PING",)) == ["PONG"]


def test_a_watched_key_that_expires_aborts_exec(any_client):
    def watch_a_live_key():
        deadline = now_ms() + 100
        steps = [("UNWATCH",), ("SET", "k", "v", "PXAT", deadline), ("WATCH", "k"), ("EXISTS", "k")]
        return any_client.pipeline(steps)[-1] and deadline

    deadline = wait_until(watch_a_live_key)
    wait_until(lambda: now_ms() > deadline)
    assert transact(any_client, ("PING",)) is None


def test_time_stands_still_inside_a_transaction(any_client):
    any_client("MSET", "a", "ab" * 500, "b", "ba" * 500)
    slow = [("LCS", "a", "b", "LEN")] * 5
    replies = transact(any_client, ("PSETEX", "k", 1, "v"), *slow, ("GET", "k"), ("PTTL", "k"))
    assert replies[-2:] == ["v", 1]


def test_concurrent_transfers_keep_their_sum(any_server):
    any_server.call.pipeline(("SET", key, 100) for key in ACCOUNTS)

    def transfer(client, dice):
        for _ in range(300):
            (payer, payee), amount = dice.sample(ACCOUNTS, 2), dice.randint(1, 50)
            assert len(transact(client, ("DECRBY", payer, amount), ("INCRBY", payee, amount))) == 2

    def audit(client):
        for _ in range(200):
            assert sum(map(int, client("MGET", *ACCOUNTS))) == 1000
            assert sum(map(int, transact(client, *(("GET", key) for key in ACCOUNTS)))) == 1000

    movers = [lambda seed=seed: transfer(any_server.client(), random.Random(seed)) for seed in range(3)]
    in_parallel(*movers, lambda: audit(any_server.client()))


def test_check_and_set_loses_no_update(any_server):
    def add_fifty():
        client, done = any_server.client(), 0
        while done < 50:
            seen = int(client.pipeline([("WATCH", "n"), ("GET", "n")])[1] or 0)
            done += transact(client, ("SET", "n", seen + 1), ("RPUSH", "history", seen)) is not None

    in_parallel(*[add_fifty] * 4)
    assert any_server.call("LRANGE", "history", 0, -1) == [str(n) for n in range(200)]
