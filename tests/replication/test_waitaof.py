"""WAITAOF: writes that are synced to the server's own log, and to those of its replicas."""

import time

import pytest

from support import encode, valkey, wait_until
from support.disk import FaultyDisk, settled
from support.replication import BINARIES, ScriptedPrimary, ask_for_sync, flags_for, follow, read_snapshot, status
from support.samples import rdb

LOGGED = ("--appendonly", "yes", "--appendfsync")
NO_LOG = "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled."


def wait_until_blocked(server):
    wait_until(lambda: server.figure("blocked_clients") == 1, "the client to wait")


def test_waitaof_answers_as_valkey_does(launch):
    lines = ["2 0 0", "x 0 0", "0 -1 0", "0 x 0", "0 0 -1", "0 0 x", "1 0 0", "0 0 0", "0 1 10"]
    script = [("WAITAOF", *line.split()) for line in lines]
    script += [("MULTI",), ("WAITAOF", 0, 1, 0), ("EXEC",), ("EVAL", "return redis.call('WAITAOF', 0, 1, 0)", 0)]
    logged = [("SET", "k", 1), ("WAITAOF", 1, 0, 0), ("WAITAOF", 1, 1, 10), ("MULTI",), ("WAITAOF", 1, 1, 0), ("EXEC",)]
    for flags, commands in (((), script), ((*LOGGED, "always"), logged)):
        assert launch(*flags).call.pipeline(commands) == launch(*flags, binary=valkey()).call.pipeline(commands)


def test_a_replica_refuses_waitaof(launch):
    primary, replica = launch(), launch()
    follow(replica, primary)
    assert replica.call("WAITAOF", 0, 0, 0).startswith("ERR WAITAOF cannot be used with replica instances.")


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_waitaof_returns_only_once_the_sync_has_ended(launch, tmp_path, shards):
    disk = FaultyDisk(tmp_path)
    server = launch(*LOGGED, "everysec", env=disk.env, shards=shards)
    client = server.client()
    with disk.stalled():
        assert client.pipeline([("MSET", "a", 1, "b", 2, "c", 3), ("WAITAOF", 1, 0, 1200)]) == ["OK", [0, 0]]
        client.send("WAITAOF", 1, 0, 0)
        wait_until_blocked(server)
    assert client.read() == [1, 0]


def test_a_sync_that_began_before_a_write_does_not_cover_it(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(*LOGGED, "everysec", env=disk.env)
    assert server.call.pipeline([("SET", "k", 0), ("WAITAOF", 1, 0, 0)]) == ["OK", [1, 0]]
    with disk.stalled():
        before = disk.syncs
        server.call("SET", "k", 1)
        wait_until(lambda: disk.syncs > before, "a sync")
        server.call("SET", "k", 2)
        disk.let_one_pass()
        assert server.call("WAITAOF", 1, 0, 300) == [0, 0]


def test_a_failed_sync_counts_only_after_the_rewrite_that_mends_it(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(*LOGGED, "everysec", env=disk.env)
    with disk.failing():
        server.call("SET", "k", 1)
        wait_until(lambda: server.call.info("persistence")["aof_last_write_status"] == "err", "the failure")
        assert server.call("WAITAOF", 1, 0, 100) == [0, 0]
    assert server.call("WAITAOF", 1, 0, 0) == [1, 0]


@pytest.mark.parametrize(
    ("command", "reply"),
    [
        ("CONFIG SET appendfsync everysec", [1, 0]),
        ("CONFIG SET appendfsync always", [1, 0]),
        ("BGREWRITEAOF", [1, 0]),
        ("CONFIG SET appendonly no", NO_LOG),
    ],
)
def test_without_fsyncs_waitaof_waits_for_something_to_change(launch, command, reply):
    server = launch(*LOGGED, "no")
    client = server.client()
    assert client.pipeline([("SET", "k", 1), ("WAITAOF", 1, 0, 50)]) == ["OK", [0, 0]]
    client.send("WAITAOF", 1, 0, 0)
    wait_until_blocked(server)
    server.call(*command.split())
    assert client.read() == reply


def test_a_log_that_is_being_started_counts_once_its_base_is_written(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch("--appendfsync", "always", env=disk.env)
    with disk.stalled():
        replies = server.call.pipeline(
            [("SET", "k", 1), ("CONFIG", "SET", "appendonly", "yes"), ("WAITAOF", 1, 0, 100)]
        )
        assert replies == ["OK", "OK", [0, 0]]
    assert server.call("WAITAOF", 1, 0, 0) == [1, 0]
    server.restart("--appendonly", "yes")
    assert server.call("GET", "k") == "1"


@pytest.mark.parametrize("policy", ["always", "everysec"])
@pytest.mark.parametrize(("leader", "follower"), [("mayfly", "mayfly"), ("mayfly", "valkey"), ("valkey", "mayfly")])
def test_waitaof_counts_the_replicas_that_have_a_log(launch, leader, follower, policy):
    primary = launch(*flags_for(leader), binary=BINARIES[leader]())
    for flags in ((*LOGGED, policy), ()):
        follow(launch(*flags_for(follower), *flags, binary=BINARIES[follower]()), primary)
    for _ in range(2):
        assert primary.call.pipeline([("INCR", "k"), ("WAITAOF", 0, 1, 0)])[1] == [0, 1]
    assert primary.call.pipeline([("WAIT", 2, 0), ("WAITAOF", 0, 2, 50)]) == [2, [0, 1]]


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_a_replica_reports_a_write_as_synced_only_once_it_is(launch, tmp_path, shards):
    disk = FaultyDisk(tmp_path)
    primary, replica = launch(shards=shards), launch(*LOGGED, "everysec", env=disk.env, shards=shards)
    follow(replica, primary)
    assert primary.call("WAITAOF", 0, 1, 0) == [0, 1]
    settled(replica.call)
    with disk.stalled():
        assert primary.call.pipeline([("SET", "k", 1), ("WAIT", 1, 0), ("WAITAOF", 0, 1, 1500)]) == ["OK", 1, [0, 0]]
    assert primary.call("WAITAOF", 0, 1, 0) == [0, 1]


def test_a_replica_reports_a_sync_without_waiting_for_its_next_heartbeat(launch):
    primary = launch()
    follow(launch(*LOGGED, "always"), primary)
    assert primary.call("WAITAOF", 0, 1, 0) == [0, 1]
    started = time.monotonic()
    for _ in range(20):
        assert primary.call.pipeline([("INCR", "k"), ("WAITAOF", 0, 1, 0)])[1] == [0, 1]
    assert time.monotonic() - started < 5  # heartbeats would take 15 s


def test_a_replica_acknowledges_its_log_with_fack(launch):
    replica, primary, write = launch(*LOGGED, "always"), ScriptedPrimary(), encode("SET", "k", 1)
    replica.call("REPLICAOF", "127.0.0.1", primary.port)
    with primary.listener, primary.link() as link:
        link.write(b"$%d\r\n" % len(rdb(b"")) + rdb(b"") + write)
        expected = encode("REPLCONF", "ACK", len(write), "FACK", len(write))
        heard = bytearray()
        wait_until(lambda: heard.extend(link.stream.read1(4096)) or expected in heard, "the acknowledgement")


def test_only_a_fack_that_reaches_the_write_counts(launch):
    primary = launch()
    read_snapshot(peer := ask_for_sync(primary))
    primary.call("SET", "k", 1)
    offset = int(status(primary)["master_repl_offset"])
    for fack, count in (
        ((), 0),
        (("FACK", "x"), 0),
        (("FACK", -1), 0),
        (("FACK", offset - 1), 0),
        (("FACK", offset), 1),
    ):
        peer.send("REPLCONF", "ACK", offset, *fack)
        assert primary.call.pipeline([("WAIT", 1, 0), ("WAITAOF", 0, 1, 0 if count else 50)]) == [1, [0, count]]
