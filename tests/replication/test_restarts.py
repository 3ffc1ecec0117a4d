"""After a clean restart of either end, a link goes on from where the snapshot stands."""

import hashlib

import pytest

from support import encode, now_ms, wait_until
from support.replication import (
    BINARIES,
    ScriptedPrimary,
    assert_same_data,
    catch_up,
    flags_for,
    follow,
    status,
    syncs,
    wait_for_link,
)
from support.samples import rdb, string

SAVING = ("--save", "3600 1")
peers = pytest.mark.parametrize(
    ("kind", "shards"), [("mayfly", 1), ("mayfly", 4), ("mayfly", 64), ("redis", 4), ("valkey", 4)]
)


@pytest.fixture
def start(launch):
    def start(kind="mayfly", *flags, **options):
        return launch(*SAVING, *flags_for(kind), *flags, binary=BINARIES[kind](), **options)

    return start


def replica_of(primary):
    return "--replicaof", "127.0.0.1", primary.port


@peers
def test_a_restarted_replica_continues_in_the_database_that_the_stream_has_selected(start, kind, shards):
    primary = start(kind)
    replica, writer = start("mayfly", *replica_of(primary), shards=shards), primary.client()
    wait_for_link(replica)
    writer.pipeline([("SELECT", 5), ("RPUSH", "list", "before")])
    catch_up(replica, primary)
    assert replica.stop() == 0
    writer("RPUSH", "list", "meanwhile")
    replica.restart()
    assert_same_data(replica, primary)
    assert syncs(primary) == (1, 1)


def test_a_restarted_replica_keeps_a_key_whose_deadline_has_been_extended_meanwhile(start):
    primary = start()
    replica = start("mayfly", *replica_of(primary))
    wait_for_link(replica)
    primary.call("SET", "session", 1, "PXAT", deadline := now_ms() + 1500)
    catch_up(replica, primary)
    assert replica.stop() == 0
    assert primary.call("PERSIST", "session") == 1
    wait_until(lambda: now_ms() > deadline, "the first deadline")
    replica.restart()
    catch_up(replica, primary)
    assert (replica.call("GET", "session"), syncs(primary)) == ("1", (1, 1))


@peers
def test_a_restarted_primary_lets_replicas_continue_and_tells_them_what_has_expired(start, kind, shards):
    primary, replica = start(shards=shards), start(kind)
    follow(replica, primary)
    # Keys fall due before, during and after the shutdown.
    primary.call.pipeline([("SET", "kept", 1), *(("SET", f"k{n}", 1, "PX", 1 + n) for n in range(1500))])
    assert primary.stop() == 0
    primary.restart()
    primary.call("INCR", "kept")
    wait_until(lambda: primary.call("DBSIZE") == 1, "the keys to expire")
    catch_up(replica, primary)
    assert replica.call.pipeline([("DBSIZE",), ("GET", "kept")]) == [1, "2"]
    assert syncs(primary) == (0, 1)


def test_a_primary_that_restarts_from_an_older_snapshot_sends_a_full_sync(start):
    primary, replica = start(), start()
    follow(replica, primary)
    primary.call("SET", "k", "saved")
    assert primary.stop() == 0
    primary.restart()
    primary.call("SET", "k", "lost")
    catch_up(replica, primary)
    with replica.stopped():
        primary.restart()
        primary.call("SET", "other", "x" * 1000)
    assert_same_data(replica, primary)
    assert (replica.call("GET", "k"), syncs(primary)) == ("saved", (1, 0))


@pytest.mark.parametrize(("before", "after"), [("valkey", "mayfly"), ("mayfly", "valkey")])
def test_the_other_program_continues_from_a_replicas_snapshot(start, before, after):
    primary = start()
    first = start(before, *replica_of(primary))
    wait_for_link(first)
    primary.call.pipeline([("SELECT", 3), ("INCR", "k")])
    catch_up(first, primary)
    assert first.stop() == 0
    primary.call("INCR", "k")
    assert_same_data(start(after, *replica_of(primary), directory=first.directory), primary)
    assert syncs(primary) == (1, 1)


def test_a_primary_that_is_restarted_as_a_replica_continues_from_its_successor(start):
    old, new = start(), start()
    follow(new, old)
    old.call("INCR", "k")
    assert old.stop() == 0
    wait_for_link(new, "down")
    new.call.pipeline([("REPLICAOF", "NO", "ONE"), ("INCR", "k")])
    old.restart(*replica_of(new))
    assert_same_data(old, new)
    assert syncs(new) == (0, 1)


def test_a_replica_that_loads_its_log_takes_a_full_sync(start):
    primary = start()
    replica = start("mayfly", "--appendonly", "yes", *replica_of(primary))
    wait_for_link(replica)
    assert primary.call.pipeline([("INCR", "k"), ("WAITAOF", 0, 1, 0)]) == [1, [0, 1]]
    assert replica.stop() == 0
    replica.restart()
    assert_same_data(replica, primary)
    assert syncs(primary) == (2, 0)


def test_a_replica_that_has_been_sent_scripts_starts_afresh(start):
    primary, script = ScriptedPrimary(), "return redis.call('INCR', 'k')"
    replica = start("mayfly", *replica_of(primary))
    with primary.listener:
        with primary.link() as link:
            link.write(b"$%d\r\n" % len(rdb(b"")) + rdb(b"") + encode("EVAL", script, 0))
            link.write(encode("EVALSHA", hashlib.sha1(script.encode()).hexdigest(), 0))
            wait_until(lambda: replica.call("GET", "k") == "2", "the scripts")
            assert replica.stop() == 0
        replica.restart()
        with primary.link():
            assert primary.asked == ["?", "-1"]


@pytest.mark.parametrize(
    ("field", "value"), [(None, None), ("repl-id", "short"), ("repl-offset", "-1"), ("repl-stream-db", "16")]
)
def test_only_a_valid_position_is_taken_from_a_snapshot(start, tmp_path, field, value):
    fields = {"repl-stream-db": "0", "repl-id": "b" * 40, "repl-offset": "77"} | ({field: value} if field else {})
    aux = b"".join(b"\xfa" + string(name.encode()) + string(text.encode()) for name, text in fields.items())
    (tmp_path / "dump.rdb").write_bytes(rdb(aux + b"\0\1k\1v"))
    info = status(server := start(directory=tmp_path))
    assert (info["master_replid2"], info["second_repl_offset"]) == (("0" * 40, "-1") if field else ("b" * 40, "78"))
    assert server.call("GET", "k") == "v"
