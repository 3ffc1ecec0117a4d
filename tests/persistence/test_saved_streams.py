"""Streams in snapshots, logs, DUMP payloads and replication, exchanged with real servers."""

import random

import pytest

from support import Error, mayfly, redis, valkey, wait_until
from support.client import to_bytes
from support.compare import by_name, dataset
from support.disk import settled
from support.replication import FOREIGN_FLAGS, assert_same_data, follow, passed_on_by
from support.samples import NUMBERS, payload
from support.server import ROOT

exchanges = pytest.mark.parametrize(
    ("writer", "reader"), [(mayfly, mayfly), (mayfly, redis), (mayfly, valkey), (redis, mayfly), (valkey, mayfly)]
)
# With its header, such a value is a listpack element of 16,383 bytes.
DISPUTED_LENGTH = 16_378


def fill(client, prefix=""):
    """Streams with every kind of listpack element, deleted and trimmed entries, and groups in several states."""
    mixed, long, emptied = (prefix + name for name in ("mixed", "long", "emptied"))
    lengths = (63, 64, 125, 126, 4095, 4096, DISPUTED_LENGTH - 1, DISPUTED_LENGTH + 1)
    words = [*NUMBERS, -(2**63), "", "007", b"\0\xff", *("x" * length for length in lengths)]
    steps = [("XADD", mixed, f"{n // 3 + 1}-*", "f", word) for n, word in enumerate(words)]
    steps += [("XADD", mixed, f"{2 ** (n + 8)}-{2 ** (63 - n)}", word, n, "f", word) for n, word in enumerate(words)]
    steps += [("XADD", long, n, "a", n, "b", "text") for n in range(1, 1001)]
    steps += [("XADD", mixed, f"{2**64 - 1}-{2**64 - 1}", "f", "last"), ("XADD", emptied, 5, "f", 1)]
    for key in mixed, long, emptied:
        steps += [("XGROUP", "CREATE", key, "busy", 0), ("XGROUP", "CREATE", key, "new", "$")]
        steps += [("XREADGROUP", "GROUP", "busy", name, "COUNT", 150, "STREAMS", key, ">") for name in ("ann", "")]
        steps += [("XGROUP", "CREATECONSUMER", key, "busy", "idle"), ("XGROUP", "CREATECONSUMER", key, "busy", "")]
    steps += [("XCLAIM", long, "busy", "bob", 0, 7, 200, "TIME", 1234, "RETRYCOUNT", 70_000)]
    steps += [("XACK", long, "busy", 8, 9), ("XTRIM", long, "MINID", 5), ("XDEL", long, 101, 500, 1000)]
    steps += [("XDEL", long, *range(201, 301)), ("XDEL", emptied, 5), ("XDEL", mixed, "1-0", "2-1")]
    steps += [("XGROUP", "CREATE", prefix + "unused", "g", 0, "MKSTREAM"), ("PEXPIREAT", long, 4_000_000_000_000)]
    assert not [reply for reply in client.pipeline(steps) if isinstance(reply, Error)]


def assert_readable(target, source):
    """Walking backwards uses parts of a listpack that walking forwards does not."""
    steps = [("XREVRANGE", key, "+", "-") for key in ("mixed", "long")]
    assert target.call.pipeline(steps) == source.call.pipeline(steps)
    [group, _] = map(by_name, by_name(target.call("XINFO", "STREAM", "long", "FULL"))["groups"])
    assert ["7-0", "bob", 1234, 70_000] in group["pending"]


@exchanges
def test_a_snapshot_moves_between_servers(launch, writer, reader):
    source = launch(binary=writer())
    fill(source.call)
    assert source.call("SAVE") == "OK"
    target = launch("--sanitize-dump-payload", "yes", binary=reader(), directory=source.directory, shards=3)
    assert dataset(target.call) == dataset(source.call)
    assert_readable(target, source)


@exchanges
def test_payloads_move_between_servers(launch, writer, reader):
    source, target = launch(binary=writer()), launch("--sanitize-dump-payload", "yes", binary=reader())
    fill(source.call)
    for (_, key), (_, _, deadline) in dataset(source.call).items():
        assert target.call("RESTORE", key, max(deadline, 0), source.call("DUMP", key), "ABSTTL") == "OK"
    assert dataset(target.call) == dataset(source.call)
    assert_readable(target, source)


@exchanges
@pytest.mark.parametrize("preamble", ["yes", "no"])
def test_a_log_and_its_rewrite_move_between_servers(launch, writer, reader, preamble):
    source = launch("--appendonly", "yes", "--aof-use-rdb-preamble", preamble, binary=writer())
    fill(source.call)
    source.call("BGREWRITEAOF")
    settled(source.call)
    fill(source.call, "later:")
    source.call("XADD", "clock", "MAXLEN", "~", 1, "*", "f", 1)
    if writer is not mayfly:
        # A rewrite as commands loses the pending entries that have been deleted.
        assert source.stop() == 0
        source.restart()
    expected = passed_on_by(source, source)
    assert source.stop() == 0
    target = launch("--appendonly", "yes", binary=reader(), directory=source.directory, shards=3)
    assert passed_on_by(source, target) == expected


@exchanges
def test_a_replica_gets_streams_and_what_a_woken_consumer_takes(launch, writer, reader):
    primary, replica = (launch(*(() if kind is mayfly else FOREIGN_FLAGS), binary=kind()) for kind in (writer, reader))
    fill(primary.call)
    follow(replica, primary)
    fill(primary.call, "later:")
    consumer, watcher = primary.client(), replica.client()
    watcher.send("XREAD", "BLOCK", 0, "STREAMS", "long", "emptied", "$", "$")
    wait_until(lambda: replica.figure("blocked_clients") == 1, "the replica's reader to block")
    consumer.send("XREADGROUP", "GROUP", "new", "ann", "BLOCK", 0, "STREAMS", "long", "emptied", ">", ">")
    wait_until(lambda: primary.figure("blocked_clients") == 1, "the consumer to block")
    added = primary.call("XADD", "long", "MAXLEN", "~", 300, "*", "f", 1)
    assert consumer.read() == watcher.read() == [["long", [[added, ["f", "1"]]]]]
    assert_same_data(replica, primary)
    assert replica.call("XPENDING", "long", "new") == [1, added, added, [["ann", "1"]]]
    assert_readable(replica, primary)


@pytest.mark.parametrize(("writer", "reader"), [(mayfly, mayfly), (mayfly, redis), (redis, mayfly), (valkey, mayfly)])
def test_an_element_on_whose_framing_servers_disagree_is_read_in_both_forms(launch, writer, reader):
    source, target = launch(binary=writer()), launch("--sanitize-dump-payload", "yes", binary=reader())
    source.call.pipeline([("XADD", "s", 1, "f", "x" * DISPUTED_LENGTH), ("XADD", "s", 2, "f", "after")])
    assert target.call("RESTORE", "s", 0, source.call("DUMP", "s")) == "OK"
    assert target.call("XREVRANGE", "s", "+", "-") == source.call("XREVRANGE", "s", "+", "-")


@pytest.mark.parametrize("version", ["8.2", "8.10"])
def test_a_snapshot_of_redis_8_loads(launch, reference, tmp_path, version):
    """Each file is what that version saved after `fill`."""
    (tmp_path / "dump.rdb").write_bytes((ROOT / f"tests/fixtures/streams/redis-{version}.rdb").read_bytes())
    server = launch(directory=tmp_path)
    fill(reference.call)
    assert dataset(server.call) == dataset(reference.call)
    assert_readable(server, reference)


def test_a_damaged_payload_is_refused_or_gives_a_stream_that_works(launch):
    server, dice = launch("--rdbcompression", "no"), random.Random(1)
    steps = [("XADD", "s", n, "f" * (n % 2), n) for n in range(1, 6)] + [("XGROUP", "CREATE", "s", "g", 0)]
    server.call.pipeline([*steps, ("XREADGROUP", "GROUP", "g", "ann", "COUNT", 3, "STREAMS", "s", ">")])
    body, refused = to_bytes(server.call("DUMP", "s"))[:-10], 0
    uses = ["XINFO STREAM k FULL", "XREADGROUP GROUP g bob STREAMS k >", "XAUTOCLAIM k g bob 0 0", "XADD k * f 1"]
    uses += ["XINFO CONSUMERS k g", "XREVRANGE k + -", "XDEL k 2", "XTRIM k MINID ~ 4", "XTRIM k MAXLEN 1", "DUMP k"]
    for at in range(1, len(body)):
        for byte in 0, 0xFF, body[at] ^ 1, dice.randrange(256):
            damaged = payload(body[:at] + bytes([byte]) + body[at + 1 :], 10)
            reply, *_, again = server.call.pipeline([("RESTORE", "k", 0, damaged, "REPLACE"), *map(str.split, uses)])
            refused += reply != "OK"
            assert again is None or server.call("RESTORE", "copy", 0, again, "REPLACE") == "OK", (at, byte)
    assert refused > len(body)
