"""Client-side caching: CLIENT TRACKING and its invalidations."""

import random
import select
import subprocess

import pytest

from support import Push, encode, in_parallel, now_ms, wait_until
from support.replication import catch_up, follow
from support.server import ROOT

KEYS = [f"{prefix}:{number}" for prefix in "ab" for number in range(3)]


def tracker(server, *options):
    client = server.client(3)
    assert client("CLIENT", "TRACKING", "ON", *options) == "OK"
    return client


def exchange(client, *commands):
    """The replies to the commands, and the keys that have been invalidated by then. "*" stands for all keys."""
    client.write(b"".join(encode(*command) for command in [*commands, ("ECHO", "end")]))
    frames = list(iter(client.read, "end"))
    keys = [key for frame in frames if isinstance(frame, Push) for key in frame[1] or "*"]
    return [frame for frame in frames if not isinstance(frame, Push)], keys


def random_step(dice):
    key, other = dice.sample(KEYS, 2)
    switches = ["BCAST", "OPTIN", "OPTOUT", "NOLOOP", "PREFIX a", "PREFIX b:", "PREFIX a:1", "PREFIX"]
    options = " ".join(dice.sample(switches, dice.choice([0, 0, 1, 1, 1, 2, 3]))).split()
    reads = [("GET", key), ("MGET", key, other), ("TTL", key), ("LLEN", key), ("EXISTS", key, other)]
    reads += [("EVAL_RO", "return redis.call('strlen', KEYS[1])", 2, key, other)]
    writes = [("SET", key, 1), ("MSET", key, 1, other, 2), ("DEL", key, other), ("RENAME", key, other)]
    writes += [("PERSIST", key), ("EXPIREAT", key, 4 * 10**9), ("EVAL", "redis.call('incr', KEYS[1])", 1, key)]
    writes += [("XADD", key, "0-*", "field", 1)]
    if dice.random() < 0.1:
        return [dice.choice([("CLIENT", "TRACKING", "ON", *options), ("CLIENT", "GETREDIR"), ("FLUSHDB",)])]
    steps = [dice.choice(reads + writes) for _ in range(dice.randint(1, 3))]
    steps = dice.choice([steps, [("MULTI",), *steps, ("EXEC",)]])
    return [
        *[("CLIENT", "CACHING", dice.choice(["yes", "no"]))] * dice.randrange(2),
        *steps,
        ("CLIENT", "TRACKINGINFO"),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_random_clients_hear_what_they_hear_from_valkey(any_server, reference, seed):
    dice, sides = random.Random(seed), [[side.client(3) for _ in range(3)] for side in (any_server, reference)]
    for number in range(150):
        who, step = dice.randrange(3), random_step(dice)
        outcomes = []
        for clients in sides:
            replies, own = exchange(clients[who], *step)
            heard = [{*exchange(client)[1], *(own if client is clients[who] else [])} for client in clients]
            outcomes.append((replies, heard))
        assert outcomes[0] == outcomes[1], (number, who, step)


def test_an_invalidation_follows_the_reply_that_it_invalidates(any_server):
    reader = tracker(any_server)
    steps = [("GET", "k"), ("SET", "k", 1), ("MGET", "k", "other"), ("DEL", "k"), ("CLIENT", "TRACKING", "OFF")]
    reader.write(b"".join(encode(*step) for step in steps))
    gone = ["invalidate", ["k"]]
    assert [reader.read() for _ in range(7)] == [None, "OK", gone, ["1", None], 1, gone, "OK"]


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_a_cache_beside_writers_ends_up_with_nothing_stale(launch, shards):
    server = launch(shards=shards)
    reader, cache = tracker(server), {}

    def read(keys):
        reader.write(b"".join(encode("GET", key) for key in keys) + encode("ECHO", "end"))
        names = iter(keys)
        for frame in iter(reader.read, "end"):
            if isinstance(frame, Push):
                cache.pop(frame[1][0], None)
            else:
                cache[next(names)] = frame

    def write(client):
        return lambda: client.pipeline(("INCR", key) for key in KEYS * 3)

    writers = [write(server.client()) for _ in range(2)]
    for _ in range(150):
        in_parallel(lambda: read([key for key in KEYS if key not in cache] * 3), *writers)
        read([])
        assert cache == {key: server.call("GET", key) for key in cache}


@pytest.mark.parametrize("options", [(), ("BCAST", "PREFIX", "k")])
def test_an_expired_key_is_announced_without_any_request(any_server, options):
    reader = tracker(any_server, "NOLOOP", *options)
    reader.pipeline([("MULTI",), ("SET", "k", 1, "PX", 100), ("GET", "k"), ("EXEC",)])
    assert reader.read() == ["invalidate", ["k"]]


def test_a_subscriber_hears_for_another_client_until_it_leaves(any_server):
    listener, reader = any_server.client(), any_server.client(3)
    target = listener("CLIENT", "ID")
    listener("SUBSCRIBE", "__redis__:invalidate")
    reader.pipeline([("CLIENT", "TRACKING", "ON", "REDIRECT", target), ("GET", "k"), ("SET", "k", 1), ("FLUSHALL",)])
    assert [listener.read()[1:] for _ in range(2)] == [["__redis__:invalidate", keys] for keys in (["k"], None)]
    assert reader.pipeline([("GET", "k"), ("CLIENT", "KILL", "ID", target)]) == [None, 1]
    any_server.call("SET", "k", 1)
    assert reader.read() == ["tracking-redir-broken", target]
    assert {"flags=tR", f"redir={target}"} <= set(reader("CLIENT", "INFO").split())


def test_a_served_waiter_changes_keys_in_its_own_name(any_server):
    worker, pusher = tracker(any_server), tracker(any_server, "NOLOOP")
    assert [worker("LLEN", "done"), pusher("LLEN", "done")] == [0, 0]
    worker.send("BLMOVE", "jobs", "done", "LEFT", "LEFT", 0)
    wait_until(lambda: any_server.figure("blocked_clients") == 1, "the worker to wait")
    assert exchange(pusher, ("RPUSH", "jobs", "job")) == ([1], ["done"])
    assert [worker.read(), worker.read()] == ["job", ["invalidate", ["done"]]]


def test_a_read_that_had_to_wait_is_tracked(any_server):
    reader = tracker(any_server)
    reader.send("XREAD", "BLOCK", 0, "STREAMS", "log", 0)
    wait_until(lambda: any_server.figure("blocked_clients") == 1, "the reader to wait")
    any_server.call("XADD", "log", 1, "f", "v")
    assert exchange(reader)[1] == ["log"]
    any_server.call("XADD", "log", 2, "f", "v")
    assert exchange(reader)[1] == ["log"]


def test_a_write_is_answered_after_its_invalidation_has_been_sent(any_server):
    reader, writers = tracker(any_server), [any_server.client() for _ in range(4)]
    arrived = 0
    for number in range(400):
        reader("GET", key := KEYS[number % len(KEYS)])
        writers[number % 4]("SET", key, number)
        arrived += len(select.select([reader.socket], [], [], 0)[0])
        assert reader.read() == ["invalidate", [key]]
    # The kernel may put off the delivery of a packet now and then.
    assert arrived > 360


def test_a_client_that_takes_invalidations_is_not_idle(launch):
    server = launch("--timeout", 2)
    reader, end = tracker(server, "BCAST"), now_ms() + 4000
    while now_ms() < end:
        server.call("SET", "k", 1)
        assert reader.read() == ["invalidate", ["k"]]


def test_a_client_that_is_reset_gets_no_push(server):
    reader = tracker(server)
    assert reader.pipeline([("GET", "k"), ("RESET",), ("SET", "k", 1), ("PING",)]) == [None, "RESET", "OK", "PONG"]


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_the_table_is_bounded_and_what_it_forgets_is_invalidated(launch, shards):
    server = launch("--tracking-table-max-keys", 1000, shards=shards)
    reader = tracker(server)
    heard = exchange(reader, *[("GET", number) for number in range(3000)])[1]
    for limit in (1000, 1):
        server.call("CONFIG", "SET", "tracking-table-max-keys", limit)
        wait_until(lambda limit=limit: server.figure("tracking_total_keys") == limit, "the table to shrink")
        heard += exchange(reader)[1]
        assert len(set(heard)) == 3000 - limit
    reader.close()
    wait_until(lambda: server.figure("tracking_clients") + server.figure("tracking_total_items") == 0)


def test_connections_that_have_closed_do_not_pile_up_on_a_key(launch):
    server = launch()
    staying = tracker(server)
    for _ in range(100):
        with tracker(server) as reader:
            reader.pipeline([("GET", "k"), ("CLIENT", "TRACKING", "OFF")])
    assert (staying("GET", "k"), server.figure("tracking_total_items")) == (None, 1)


def test_a_replica_announces_its_primarys_writes_and_a_new_copy(launch):
    primary, replica = launch(), launch()
    reader = tracker(replica)
    follow(replica, primary)
    assert exchange(reader, ("GET", "k")) == ([None], ["*"])
    primary.call("SET", "k", 1)
    catch_up(replica, primary)
    assert exchange(reader) == ([], ["k"])


def test_node_redis_keeps_its_cache_fresh(server):
    command = ["node", ROOT / "tests/node/caching.js", str(server.port)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (0, "ok\n"), result.stderr
