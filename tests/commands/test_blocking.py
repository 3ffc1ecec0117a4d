"""Blocking pops over keys on any shard: who is served, with what, and that every element arrives once."""

import random
import threading

import pytest

from support import Error, encode, in_parallel, wait_until

# Enough names that every shard holds some.
KEYS = [f"queue:{n}" for n in range(12)]


def wait_for_waiters(server, count):
    wait_until(lambda: int(server.call.info("clients")["blocked_clients"]) == count, f"{count} blocked clients")


def blocked(server, *command, protocol=2):
    """A new client that is waiting in `command`."""
    before = int(server.call.info("clients")["blocked_clients"])
    waiter = server.client(protocol)
    waiter.send(*command)
    wait_for_waiters(server, before + 1)
    return waiter


def fill(call, command, key):
    return call("ZADD", key, 1, "a", 2, "b") if command[0].startswith("BZ") else call("RPUSH", key, "a", "b")


LAST = KEYS[-1]
CASES = [
    (("BLPOP", *KEYS, 0), [LAST, "a"]),
    (("BRPOP", *KEYS, 0), [LAST, "b"]),
    (("BLMOVE", LAST, "done", "LEFT", "RIGHT", 0), "a"),
    (("BRPOPLPUSH", LAST, "done", 0), "b"),
    (("BLMPOP", 0, len(KEYS), *KEYS, "RIGHT", "COUNT", 5), [LAST, ["b", "a"]]),
    (("BZPOPMIN", *KEYS, 0), [LAST, "a", "1"]),
    (("BZPOPMAX", *KEYS, 0), [LAST, "b", "2"]),
    (("BZMPOP", 0, len(KEYS), *KEYS, "MIN", "COUNT", 5), [LAST, [["a", "1"], ["b", "2"]]]),
]
COMMANDS = [command for command, _ in CASES]
NAMES = [command[0] for command in COMMANDS]


@pytest.mark.parametrize(("command", "reply"), CASES, ids=NAMES)
def test_a_waiter_is_served_by_a_later_write(any_server, command, reply):
    waiter = blocked(any_server, *command)
    assert fill(any_server.call, command, LAST) == 2
    assert waiter.read() == reply
    wait_for_waiters(any_server, 0)


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("command", COMMANDS, ids=NAMES)
def test_a_waiter_that_timed_out_takes_nothing(server, command, protocol):
    waiter = server.client(protocol)
    waiter.send(*(0.01 if word == 0 else word for word in command))
    assert waiter.read_frame() == ("*" if protocol == 2 else "_", None)
    fill(server.call, command, LAST)
    assert server.call("SORT_RO", LAST, "ALPHA") == ["a", "b"]


@pytest.mark.parametrize("command", COMMANDS, ids=NAMES)
def test_a_transaction_does_not_wait(client, command):
    assert client.pipeline([("MULTI",), command, ("EXEC",)])[-1] == [None]


def test_waiters_are_served_in_the_order_they_came(any_server):
    waiters = [blocked(any_server, "BLPOP", KEYS[n], "shared", 0) for n in range(8)]
    any_server.call("RPUSH", "shared", *range(3))
    any_server.call.pipeline(("RPUSH", "shared", n) for n in range(3, 9))
    assert [waiter.read() for waiter in waiters] == [["shared", str(n)] for n in range(8)]
    assert any_server.call("LRANGE", "shared", 0, -1) == ["8"]


@pytest.mark.parametrize("keys", [["shared"], [*KEYS, "shared"]], ids=["one-key", "every-shard"])
def test_a_waiter_comes_before_a_pop_that_follows_the_push(any_server, keys):
    waiter = blocked(any_server, "BLPOP", *keys, 0)
    assert any_server.call.pipeline([("RPUSH", "shared", "a"), ("LPOP", "shared")]) == [1, None]
    assert waiter.read() == ["shared", "a"]


def test_a_waiter_on_two_shards_comes_before_a_pop_that_follows_a_move_between_databases(server):
    client = server.client()
    for key in KEYS:
        waiter = blocked(server, "BLMOVE", key, "done", "LEFT", "LEFT", 0)
        steps = [("MOVE", key, 0), ("SELECT", 0), ("LPOP", key)]
        assert client.pipeline([("SELECT", 1), ("RPUSH", key, "a")]) == ["OK", 1]
        assert client.pipeline(steps) == [1, "OK", None]
        assert waiter.read() == "a"


def test_a_waiter_on_many_keys_takes_one_element(any_server):
    waiter = blocked(any_server, "BLPOP", *KEYS, 0)
    any_server.call.pipeline(("RPUSH", key, "a") for key in KEYS)
    assert waiter.read() == [KEYS[0], "a"]
    assert any_server.call.pipeline(("LLEN", key) for key in KEYS) == [key != KEYS[0] for key in KEYS]


def test_a_waiter_does_not_see_inside_a_transaction(server):
    waiter = blocked(server, "BLPOP", *KEYS, 0)
    server.call.pipeline([("MULTI",), ("RPUSH", KEYS[0], "a"), ("DEL", KEYS[0]), ("RPUSH", LAST, "b"), ("EXEC",)])
    assert waiter.read() == [LAST, "b"]


def test_a_waiter_takes_from_the_first_of_the_keys_that_a_transaction_has_filled(any_server):
    waiter = blocked(any_server, "BLPOP", "high", "low", 0)
    any_server.call.pipeline([("MULTI",), ("RPUSH", "low", 1), ("RPUSH", "high", 2), ("EXEC",)])
    assert waiter.read() == ["high", "2"]


def test_a_key_of_another_type_leaves_a_waiter_waiting(server):
    popper, ranker = blocked(server, "BLPOP", "k", 0), blocked(server, "BZPOPMIN", "k", 0)
    server.call.pipeline([("SET", "k", "v"), ("DEL", "k"), ("ZADD", "k", 1, "z"), ("RPUSH", "k", "l")])
    assert (ranker.read(), popper.read()) == (["k", "z", "1"], ["k", "l"])


@pytest.mark.parametrize(
    "steps",
    [
        [("RPUSH", "from", "a"), ("RENAME", "from", "to")],
        [("RPUSH", "from", "a"), ("COPY", "from", "to")],
        [("SADD", "from", "a"), ("SORT", "from", "ALPHA", "STORE", "to")],
        [("SELECT", 1), ("RPUSH", "to", "a"), ("MOVE", "to", 0)],
        [("SELECT", 1), ("RPUSH", "to", "a"), ("SWAPDB", 0, 1)],
    ],
    ids=lambda steps: steps[-1][0],
)
def test_any_command_that_creates_the_key_serves_its_waiter(server, steps):
    waiter = blocked(server, "BLPOP", "to", 0)
    server.client().pipeline(steps)
    assert waiter.read() == ["to", "a"]


def test_one_push_runs_down_a_chain_of_moves(any_server):
    waiters = [blocked(any_server, "BLMOVE", *pair, "LEFT", "LEFT", 0) for pair in zip(KEYS, KEYS[1:])]
    any_server.call("RPUSH", KEYS[0], "a")
    assert {waiter.read() for waiter in waiters} == {"a"}
    assert any_server.call("KEYS", "*") == [LAST]


def test_a_move_onto_another_type_fails_and_leaves_the_element_to_the_next_waiter(server):
    mover, popper = blocked(server, "BRPOPLPUSH", "from", "to", 0), blocked(server, "BLPOP", "from", 0)
    server.call.pipeline([("SET", "to", "v"), ("RPUSH", "from", "a")])
    assert mover.read().startswith("WRONGTYPE")
    assert popper.read() == ["from", "a"]


def test_a_waiter_that_hung_up_takes_nothing(any_server):
    gone, staying = blocked(any_server, "BLPOP", *KEYS, 0), blocked(any_server, "BLPOP", LAST, 0)
    gone.close()
    wait_for_waiters(any_server, 1)
    any_server.call.pipeline([("RPUSH", KEYS[0], "a"), ("RPUSH", LAST, "b")])
    assert staying.read() == [LAST, "b"]
    assert any_server.call("LRANGE", KEYS[0], 0, -1) == ["a"]


def test_replies_before_a_wait_are_sent_and_commands_after_it_are_held(any_server):
    waiter = any_server.client()
    waiter.write(encode("SET", "before", 1) + encode("BLPOP", *KEYS, 0) + encode("SET", "after", 1))
    assert waiter.read() == "OK"
    wait_for_waiters(any_server, 1)
    assert any_server.call("MGET", "before", "after") == ["1", None]
    any_server.call("RPUSH", LAST, "a")
    assert (waiter.read(), waiter.read()) == ([LAST, "a"], "OK")


def test_every_element_arrives_once_while_waiters_race_time_out_and_hang_up(any_server):
    total, produced = 3000, threading.Event()

    def produce():
        dice, client = random.Random(1), any_server.client()
        for start in range(0, total, 3):
            client.pipeline(("RPUSH", dice.choice(KEYS), n) for n in range(start, start + 3))
        produced.set()
        return []

    def consume(seed):
        dice, client, taken = random.Random(seed), any_server.client(), []
        while not produced.is_set():
            keys = dice.sample(KEYS, dice.randint(1, 6))
            if dice.random() < 0.3:
                reply = client("BLMOVE", keys[0], dice.choice(KEYS), "LEFT", "RIGHT", 0.001)
                assert not isinstance(reply, Error)
            elif reply := client("BLMPOP", 0.001, len(keys), *keys, "LEFT", "COUNT", 2):
                taken += reply[1]
        return taken

    def hang_up():
        # A move is the one wait whose outcome stays visible when its reply is never read.
        dice = random.Random(2)
        for _ in range(200):
            with any_server.client() as client:
                client("PING")
                client.send("BRPOPLPUSH", *dice.sample(KEYS, 2), 0)
        return []

    taken = in_parallel(produce, hang_up, *(lambda seed=seed: consume(seed) for seed in range(5)))
    wait_for_waiters(any_server, 0)
    left = any_server.call.pipeline([("MULTI",), *(("LRANGE", key, 0, -1) for key in KEYS), ("EXEC",)])[-1]
    assert sorted(int(element) for elements in taken + left for element in elements) == list(range(total))


@pytest.mark.parametrize("destination", KEYS[1:7])
def test_a_move_to_another_shard_is_done_before_the_next_command(server, destination):
    waiter = blocked(server, "BLMOVE", KEYS[0], destination, "LEFT", "RIGHT", 0)
    assert server.call.pipeline([("RPUSH", KEYS[0], "x"), ("LPOP", KEYS[0]), ("LLEN", destination)]) == [1, None, 1]
    assert waiter.read() == "x"
