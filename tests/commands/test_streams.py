"""Streams: ids and idle times from the clock, trimming by nodes, and readers that wait on keys of any shard."""

import threading

import pytest

from generators import streams
from support import in_parallel, now_ms, wait_until
from support.compare import by_name, compare_replies, generate

# Enough names that every shard of four holds some.
KEYS = [f"events:{n}" for n in range(12)]
LAST = KEYS[-1]
FROM_NOW = ("XREAD", "BLOCK", 0, "STREAMS", *KEYS, *["$"] * len(KEYS))


def in_group(consumer, *options, keys=KEYS):
    return ("XREADGROUP", "GROUP", "g", consumer, *options, "BLOCK", 0, "STREAMS", *keys, *[">"] * len(keys))


@pytest.fixture(params=[1, 4, 64], ids=lambda shards: f"{shards}-shards")
def sharded(request, pool):
    """A server on which each of KEYS is an empty stream with a group `g`."""
    with pool.lend(request, shards=request.param) as server:
        server.call.pipeline(("XGROUP", "CREATE", key, "g", "$", "MKSTREAM") for key in KEYS)
        wait_until(lambda: server.figure("total_blocking_keys") == 0, "earlier waiters to leave")
        yield server


def blocked(server, *command, protocol=2):
    """A new client that is waiting in `command`."""
    before, waiter = server.figure("blocked_clients"), server.client(protocol)
    waiter.send(*command)
    wait_until(lambda: server.figure("blocked_clients") == before + 1, "the client to block")
    return waiter


def test_ids_follow_the_clock_and_never_go_back(client):
    start = now_ms()
    ids = [tuple(map(int, text.split("-"))) for text in client.pipeline([("XADD", "s", "*", "f", 1)] * 500)]
    assert ids == sorted(set(ids)) and start - 5 <= ids[0][0] <= ids[-1][0] <= now_ms()
    client("XSETID", "s", f"{2**62}-{2**64 - 2}")
    assert client.pipeline([("XADD", "s", "*", "f", 1)] * 2) == [f"{2**62}-{2**64 - 1}", f"{2**62 + 1}-0"]


def test_an_entry_can_be_claimed_once_it_has_been_idle(client):
    client.pipeline([("XADD", "s", 1, "f", 1), ("XGROUP", "CREATE", "s", "g", 0)])
    start = now_ms()
    client(*in_group("ann", keys=["s"]))
    wait_until(lambda: client("XAUTOCLAIM", "s", "g", "bob", 50, 0)[1], "the entry to be idle")
    assert now_ms() - start >= 45
    [(_, owner, _, deliveries)] = client("XPENDING", "s", "g", "-", "+", 9)
    assert (owner, deliveries) == ("bob", 2)


@pytest.mark.parametrize("seed", range(4))
def test_streams_of_many_nodes_match_valkey(server, reference, seed):
    script = [("CONFIG", "SET", "stream-node-max-entries", 3), *generate([streams], seed, 1500)]
    # Valkey can keep a node that exact trimming has emptied, and so come to other boundaries.
    script = [command for command in script if "minid" not in command or "~" in command]
    compare_replies(server.client(), reference.client(), script, seed)


def test_approximate_trimming_removes_whole_nodes_up_to_its_limit(client, reference):
    steps = [("XADD", "s", n, "f", n) for n in range(1, 30_001)]
    for words in "MAXLEN ~ 29950", "MAXLEN ~ 29850", "MINID ~ 999 LIMIT 250", "MAXLEN ~ 0", "MINID ~ 29950 LIMIT 0":
        steps.append(("XTRIM", "s", *words.split()))
    assert client.pipeline(steps)[-5:] == reference.call.pipeline(steps)[-5:] == [0, 100, 200, 10_000, 19_600]


def test_one_entry_wakes_every_plain_reader(sharded):
    old, new = blocked(sharded, *FROM_NOW), blocked(sharded, *FROM_NOW, protocol=3)
    later = blocked(sharded, "XREAD", "BLOCK", 0, "STREAMS", KEYS[0], LAST, 5, 5)
    sharded.call("XADD", LAST, 1, "f", "v")
    assert (old.read(), new.read()) == ([[LAST, [["1-0", ["f", "v"]]]]], {LAST: [["1-0", ["f", "v"]]]})
    sharded.call("XADD", LAST, 6, "f", "w")
    assert later.read() == [[LAST, [["6-0", ["f", "w"]]]]]
    wait_until(lambda: sharded.figure("total_blocking_keys") == 0, "the keys to be let go")


def test_a_reader_sees_all_of_a_transaction(sharded):
    readers = [blocked(sharded, *FROM_NOW), blocked(sharded, *in_group("ann"))]
    last = blocked(sharded, "XREAD", "BLOCK", 0, "STREAMS", LAST, "+")
    sharded.call.pipeline([("MULTI",), *(("XADD", key, n, "f", n) for key in KEYS[::-1] for n in (1, 2)), ("EXEC",)])
    entries = [["1-0", ["f", "1"]], ["2-0", ["f", "2"]]]
    assert [reader.read() for reader in readers] == [[[key, entries] for key in KEYS]] * 2
    assert last.read() == [[LAST, entries[1:]]]


def test_consumers_are_served_in_turn_within_the_request_that_adds(sharded):
    consumers = {name: blocked(sharded, *in_group(name)) for name in ("ann", "bob", "cy")}
    for key, (name, consumer) in zip(KEYS[::5], consumers.items()):
        _, pending = sharded.call.pipeline([("XADD", key, 1, "f", name), ("XPENDING", key, "g")])
        assert pending == [1, "1-0", "1-0", [[name, "1"]]]
        assert consumer.read() == [[key, [["1-0", ["f", name]]]]]


@pytest.mark.parametrize(
    ("line", "code"),
    [
        (f"DEL {LAST}", "NOGROUP"),
        (f"PEXPIRE {LAST} 5", "NOGROUP"),
        (f"RENAME {LAST} other", "NOGROUP"),
        (f"MOVE {LAST} 1", "NOGROUP"),
        (f"XGROUP DESTROY {LAST} g", "NOGROUP"),
        (f"SET {LAST} text", "WRONGTYPE"),
        (f"MSET {LAST} text other text", "WRONGTYPE"),
        ("SWAPDB 0 1", "NOGROUP"),
        ("FLUSHDB", "NOGROUP"),
        ("FLUSHALL", "NOGROUP"),
    ],
)
def test_losing_the_group_ends_its_wait_and_not_that_of_a_plain_reader(sharded, line, code):
    plain, consumer = blocked(sharded, *FROM_NOW), blocked(sharded, *in_group("ann"))
    assert sharded.figure("total_blocking_keys_on_nokey") == len(KEYS)
    sharded.call(*line.split())
    assert consumer.read().split()[0] == code
    wait_until(lambda: sharded.figure("total_blocking_keys_on_nokey") == 0, "the consumer to leave its keys")
    sharded.call.pipeline([("DEL", LAST), ("XADD", LAST, 1, "f", "v")])
    assert plain.read() == [[LAST, [["1-0", ["f", "v"]]]]]


@pytest.mark.parametrize("how", ["RENAME", "COPY", "RESTORE"])
def test_a_stream_that_takes_the_place_of_a_key_wakes_its_readers(sharded, how):
    call, readers = sharded.call, [blocked(sharded, *FROM_NOW), blocked(sharded, *in_group("ann"))]
    call.pipeline([("XADD", "new", 1, "f", "v"), ("XGROUP", "CREATE", "new", "g", 0)])
    words = {"RENAME": ("new", LAST), "COPY": ("new", LAST, "REPLACE")}
    call(how, *words.get(how, (LAST, 0, call("DUMP", "new"), "REPLACE")))
    assert [reader.read() for reader in readers] == [[[LAST, [["1-0", ["f", "v"]]]]]] * 2


def test_a_wait_ends_at_its_timeout_and_never_begins_in_a_transaction_or_script(sharded):
    call = sharded.call
    assert call("XREAD", "BLOCK", 10, *FROM_NOW[3:]) is None
    assert call.pipeline([("MULTI",), FROM_NOW, in_group("ann"), ("EXEC",)])[-1] == [None, None]
    assert call("EVAL", "return redis.call(unpack(ARGV))", 0, *in_group("ann")) is None


def test_under_load_a_group_gets_each_entry_once_and_a_plain_reader_all_in_order(sharded):
    count, taken, lock = 150, [], threading.Lock()
    wanted = {key: [f"{n}-0" for n in range(1, count + 1)] for key in KEYS}

    def produce(keys):
        client = sharded.client()
        for n in range(1, count + 1):
            client.pipeline(("XADD", key, n, "f", n) for key in keys)

    def consume(name):
        client, read = sharded.client(), ("XREADGROUP", "GROUP", "g", name, "COUNT", 3, "BLOCK", 20, "STREAMS")
        while len(taken) < count * len(KEYS):
            for key, entries in client(*read, *KEYS, *[">"] * len(KEYS)) or []:
                assert client("XACK", key, "g", *(entry_id for entry_id, _ in entries)) == len(entries)
                with lock:
                    taken.extend((key, entry_id) for entry_id, _ in entries)

    def watch():
        client, seen = sharded.client(), {key: [] for key in KEYS}
        while sum(map(len, seen.values())) < count * len(KEYS):
            for key, entries in client(*FROM_NOW[:4], *KEYS, *(ids[-1] if ids else 0 for ids in seen.values())):
                seen[key] += [entry_id for entry_id, _ in entries]
        return seen

    consumers = [lambda name=name: consume(name) for name in "abc"]
    assert in_parallel(watch, *consumers, lambda: produce(KEYS[:6]), lambda: produce(KEYS[6:]))[0] == wanted
    assert sorted(taken) == sorted((key, entry_id) for key, ids in wanted.items() for entry_id in ids)
    group = by_name(sharded.call("XINFO", "GROUPS", LAST)[0])
    assert (group["pending"], group["entries-read"], group["lag"]) == (0, count, 0)


@pytest.mark.parametrize(
    "line",
    [
        "XADD s 9 f v",
        "XDEL s 1",
        "XDEL s 9",
        "XTRIM s MAXLEN 0",
        "XSETID s 9",
        "XACK s g 1",
        "XCLAIM s g bob 0 1",
        "XREADGROUP GROUP g bob STREAMS s >",
        "XGROUP CREATE s other 0",
        "XGROUP DESTROY s g",
    ],
)
def test_watch_notices_what_it_does_in_valkey(server, reference, line):
    steps = [("XADD", "s", 1, "f", 1), ("XADD", "s", 2, "f", 2), ("XGROUP", "CREATE", "s", "g", 0)]
    steps += [in_group("ann", "COUNT", 1, keys=["s"]), ("WATCH", "s"), line.split(), ("MULTI",), ("EXEC",)]
    assert server.call.pipeline(steps) == reference.call.pipeline(steps)
