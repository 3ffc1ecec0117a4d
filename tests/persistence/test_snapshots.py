"""SAVE, BGSAVE, save rules, shutdown and loading, also on a disk that is slow or full."""

import os
import signal
import threading

import pytest

from support import StartError, now_ms, wait_until
from support.compare import dataset
from support.disk import FaultyDisk, files, full_disk, settled
from support.samples import rdb

RULE = ("--save", "3600 1")


@pytest.mark.parametrize("io", ["uring", "epoll"])
def test_bgsave_is_reported_and_loads_at_any_shard_count(launch, io):
    server = launch("--dbfilename", "other.rdb", io=io)
    server.call.pipeline(("SET", f"k{n}", n, "EX", 1000 + n) for n in range(5000))
    assert server.call.info("persistence")["rdb_changes_since_last_save"] == "5000"
    assert server.call("BGSAVE") == "Background saving started"
    info = settled(server.call)
    assert (info["rdb_last_bgsave_status"], info["rdb_changes_since_last_save"], info["rdb_saves"]) == ("ok", "0", "1")
    assert server.call("LASTSAVE") == int(info["rdb_last_save_time"])
    assert os.listdir(server.directory) == ["other.rdb"]
    expected = dataset(server.call)
    for shards in (1, 7):
        server.restart(shards=shards)
        assert dataset(server.call) == expected
        info = server.call.info("persistence")
        assert (info["rdb_last_load_keys_loaded"], info["rdb_changes_since_last_save"]) == ("5000", "0")


def test_save_holds_the_writes_before_it_in_its_pipeline_and_no_later_one(launch):
    server = launch()
    assert server.call.pipeline([("MSET", "a", 1, "b", 1), ("SAVE",), ("MSET", "a", 2, "c", 2)]) == ["OK"] * 3
    server.restart()
    assert server.call("MGET", "a", "b", "c") == ["1", "1", None]


def test_a_save_rule_fires_once_it_has_enough_changes(launch):
    server = launch()
    assert server.call("CONFIG", "SET", "save", "1 3") == "OK"
    server.call("MSET", "a", 1, "b", 2, "c", 3)
    wait_until((server.directory / "dump.rdb").exists, "the rule to fire")
    server.restart()
    assert server.call("DBSIZE") == 3


def test_the_default_rules_are_those_of_redis(launch):
    assert launch(defaults=False).call.config("save") == {"save": "3600 1 300 100 60 10000"}


@pytest.mark.parametrize(
    ("flags", "how", "saved"),
    [
        (RULE, signal.SIGTERM, True),
        (RULE, signal.SIGINT, True),
        (RULE, ("SHUTDOWN",), True),
        (RULE, ("SHUTDOWN", "NOSAVE", "NOW"), False),
        ((*RULE, "--shutdown-on-sigterm", "nosave"), signal.SIGTERM, False),
        ((), ("SHUTDOWN", "SAVE"), True),
        ((), signal.SIGTERM, False),
    ],
)
def test_shutdown_saves_when_it_should(launch, flags, how, saved):
    server = launch(*flags)
    server.call("SET", "k", 1)
    if isinstance(how, tuple):
        server.call.send(*how)
        assert server.call.read_until_closed() == b""
    else:
        server.process.send_signal(how)
    assert server.wait_exit() == 0
    server.restart()
    assert server.call("EXISTS", "k") == saved


def test_no_write_is_acknowledged_after_the_final_snapshot(launch):
    server = launch(*RULE)
    server.call.pipeline(("SET", n, n) for n in range(20_000))
    acknowledged = server.call("INCR", "n")
    server.process.terminate()
    with pytest.raises(OSError):
        while True:
            acknowledged = server.call("INCR", "n")
    assert server.wait_exit() == 0
    server.restart()
    assert int(server.call("GET", "n")) >= acknowledged


def test_bad_options_are_answered_as_by_valkey(client, reference):
    script = [("SHUTDOWN", *words.split()) for words in ("ABORT", "SAVE NOSAVE", "ABORT NOW", "X", "FAILOVER")]
    script += [("BGSAVE", *words.split()) for words in ("X", "CANCEL", "SCHEDULE X")]
    assert client.pipeline(script) == reference.call.pipeline(script)


def test_flushall_does_not_leave_the_old_snapshot_to_come_back(launch):
    server = launch(*RULE)
    server.call.pipeline([("SET", "k", 1), ("SAVE",)])
    before = files(server.directory)
    server.call("FLUSHALL")
    wait_until(lambda: (server.directory / "dump.rdb").read_bytes() != before["dump.rdb"], "an empty snapshot")
    server.restart()
    assert server.call("DBSIZE") == 0
    assert server.call.pipeline([("FLUSHALL",), ("SET", "new", 1), ("SAVE",)] * 10) == ["OK"] * 30
    server.call.send("SHUTDOWN", "NOSAVE")
    server.wait_exit()
    server.restart()
    assert server.call("GET", "new") == "1"


@pytest.mark.parametrize(
    "commands",
    [
        [("MULTI",), ("FLUSHALL",), ("SET", "new", 1), ("EXEC",)],
        [("EVAL", "redis.call('FLUSHALL') redis.call('SET', 'new', 1)", 0)],
    ],
    ids=["transaction", "script"],
)
def test_flushall_does_not_save_half_of_a_transaction(launch, commands):
    server = launch(*RULE)
    server.call.pipeline([("SET", "old", 1), ("SAVE",), *commands])
    wait_until(lambda: b"old" not in (server.directory / "dump.rdb").read_bytes(), "another snapshot")
    server.restart()
    assert server.call("KEYS", "*") == ["new"]


def test_flushall_empties_the_file_that_was_named_then(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(*RULE, "--enable-protected-configs", "yes", env=disk.env)
    server.call.pipeline([("SET", "old", 1), ("SAVE",)])
    (server.directory / "other.rdb").write_bytes(b"kept")
    with disk.stalled():
        before = disk.syncs
        server.call("BGSAVE")
        wait_until(lambda: disk.syncs > before, "the save to stall")
        assert server.call.pipeline([("FLUSHALL",), ("CONFIG", "SET", "dbfilename", "other.rdb")]) == ["OK"] * 2
    wait_until(lambda: b"old" not in (server.directory / "dump.rdb").read_bytes(), "an empty snapshot")
    assert (server.directory / "other.rdb").read_bytes() == b"kept"


@pytest.mark.parametrize("log", ["no", "yes"])
def test_time_runs_while_the_server_is_down(launch, log):
    server = launch("--appendonly", log)
    soon, later = now_ms() + 1000, now_ms() + 1_000_000
    setup = [("SET", key, 1, "PXAT", soon) for key in ("due", "extended", "counted")]
    server.call.pipeline([*setup, ("GETEX", "extended", "PXAT", later), ("INCR", "counted"), ("SAVE",)])
    server.kill()
    wait_until(lambda: now_ms() > soon, "the first deadline")
    server.restart()
    assert dataset(server.call) == {(0, "extended"): ("string", "1", later)}
    wait_until(lambda: server.call("DBSIZE") == 1, "the due keys to be reclaimed")


def test_snapshots_taken_during_transfers_keep_the_sum(launch, tmp_path):
    server = launch()
    accounts = [f"account{n}" for n in range(3000)]
    server.call.pipeline(("SET", account, 100) for account in accounts)
    done = threading.Event()

    def transfer(client, step):
        while not done.is_set():
            for a, b in zip(accounts[::step], reversed(accounts)):
                client.pipeline([("MULTI",), ("DECRBY", a, 7), ("INCRBY", b, 7), ("EXEC",)])
                if done.is_set():
                    return

    threads = [threading.Thread(target=transfer, args=(server.client(), step)) for step in (1, 7, 31)]
    for thread in threads:
        thread.start()
    try:
        for _ in range(5):
            assert server.call("SAVE") == "OK"
            with launch(directory=server.directory, shards=2) as copy:
                balances = [int(balance) for balance in copy.call("MGET", *accounts)]
            assert sum(balances) == 100 * len(accounts)
        assert set(balances) != {100}
    finally:
        done.set()
        for thread in threads:
            thread.join()


def big_server(launch, disk):
    """Holds more than a save can buffer, so that a stalled disk stops the save half way."""
    server = launch("--rdbcompression", "no", env=disk.env)
    server.call.pipeline(("SETRANGE", n, 20_000, "old") for n in range(5000))
    return server


@pytest.mark.parametrize("upheaval", [("FLUSHALL",), ("SWAPDB", 0, 1), ("DEL", *range(0, 5000, 50))])
def test_changes_during_a_save_do_not_reach_it(launch, tmp_path, upheaval):
    disk = FaultyDisk(tmp_path)
    server = big_server(launch, disk)
    with disk.stalled():
        server.call("BGSAVE")
        wait_until(lambda: disk.syncs, "the save to stall")
        assert server.call("BGSAVE") == server.call("SAVE") == "ERR Background save already in progress"
        server.call.pipeline([("SET", "new", 1), ("SET", 1, "new"), ("RENAME", 2, 3), ("EXPIRE", 4, 100), upheaval])
    assert settled(server.call)["rdb_last_bgsave_status"] == "ok"
    server.restart()
    assert (server.call("DBSIZE"), server.call("TTL", 4)) == (5000, -1)
    assert set(server.call.pipeline(("GETRANGE", n, -3, -1) for n in range(5000))) == {"old"}


def test_a_stalled_disk_holds_writes_back_instead_of_filling_memory(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = big_server(launch, disk)
    writer, before = server.client(timeout=1), server.memory()
    with disk.stalled():
        server.call("BGSAVE")
        wait_until(lambda: disk.syncs, "the save to stall")
        with pytest.raises(TimeoutError):
            for n in range(5000):
                writer("SETRANGE", n, 0, "new")
        assert server.call("STRLEN", 0) == 20_003
        assert server.memory() - before < 40 * 2**20
    assert server.call("SET", "k", 1) == "OK"
    assert settled(server.call)["rdb_last_bgsave_status"] == "ok"


def test_a_cancelled_save_leaves_no_file_and_the_next_one_is_whole(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = big_server(launch, disk)
    with disk.stalled():
        server.call("BGSAVE")
        wait_until(lambda: disk.syncs, "the save to stall")
        assert server.call("BGSAVE", "CANCEL") == "Background saving cancelled"
    assert settled(server.call)["rdb_last_bgsave_status"] == "ok"
    assert files(server.directory) == {}
    server.call("SAVE")
    server.restart()
    assert server.call("DBSIZE") == 5000


def test_a_shutdown_holds_writes_until_it_is_aborted(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(*RULE, env=disk.env)
    stopper, writer = server.client(), server.client()
    with disk.stalled():
        stopper.send("SHUTDOWN")
        wait_until(lambda: disk.syncs, "the last save to stall")
        writer.send("SET", "k", 1)
        assert server.call("GET", "k") is None
        assert server.call("SHUTDOWN", "ABORT") == "OK"
    assert stopper.read() == "ERR Errors trying to SHUTDOWN. Check logs."
    assert writer.read() == "OK"


def test_bgsave_holds_the_data_as_of_its_place_in_the_pipeline(launch):
    server = launch()
    server.call.pipeline([("SET", "k", "before"), ("BGSAVE",), ("SET", "k", "after")])
    settled(server.call)
    server.restart()
    assert server.call("GET", "k") == "before"
    replies = server.call.pipeline([("MULTI",), ("SET", "a", 1), ("BGSAVE",), ("SET", "b", 1), ("EXEC",)])
    assert replies[-1] == ["OK", "Background saving scheduled", "OK"]
    settled(server.call)
    server.restart()
    assert server.call("MGET", "a", "b") == ["1", "1"]


def test_the_first_client_of_a_small_server_is_served(launch, tmp_path):
    (tmp_path / "dump.rdb").write_bytes(rdb(b"\x00\x01k\x01v"))
    assert "errorstat_LOADING" not in launch(directory=tmp_path).call.info("errorstats")


def test_clients_are_told_to_wait_while_the_data_loads(launch, tmp_path):
    os.mkfifo(tmp_path / "dump.rdb")
    server = launch(directory=tmp_path, wait=False)
    content = rdb(b"\x00\x01k\x01v")
    with (tmp_path / "dump.rdb").open("wb", buffering=0) as pipe:
        pipe.write(content[:-4])
        client = server.client()
        assert client("GET", "k").startswith("LOADING")
        assert client.info("persistence")["loading"] == "1"
        pipe.write(content[-4:])
    server.wait_ready()
    assert client("GET", "k") == "v"


@pytest.mark.parametrize("fault", ["full", "failing"])
def test_a_failed_save_keeps_the_old_file_and_refuses_writes_until_one_succeeds(launch, tmp_path, fault):
    disk = FaultyDisk(tmp_path)
    server = launch(*RULE, env=disk.env)
    call = server.call
    call.pipeline([("SET", "k", 1), ("SAVE",), ("SET", "big", os.urandom(200_000))])
    before = files(server.directory)
    with full_disk(server, 100_000) if fault == "full" else disk.failing():
        call("BGSAVE")
        assert settled(call)["rdb_last_bgsave_status"] == "err"
        assert call("SET", "k", 2).startswith("MISCONF")
        assert call("GET", "k") == "1"
        assert call("SAVE").startswith("ERR")
        assert call("SHUTDOWN") == "ERR Errors trying to SHUTDOWN. Check logs."
        server.process.terminate()
        wait_until(lambda: server.log().count("stays up") == 2, "the second shutdown to fail")
        assert call("CONFIG", "SET", "stop-writes-on-bgsave-error", "no") == call("SET", "k", 3) == "OK"
        assert call("CONFIG", "SET", "stop-writes-on-bgsave-error", "yes") == "OK"
        assert files(server.directory) == before
    assert call("SAVE") == call("SET", "k", 4) == "OK"
    assert call.info("persistence")["rdb_last_bgsave_status"] == "ok"


def test_a_forced_shutdown_ends_the_server_although_the_save_fails(launch):
    server = launch(*RULE)
    server.call("SET", "big", os.urandom(200_000))
    with full_disk(server, 100_000):
        server.call.send("SHUTDOWN", "FORCE")
        assert server.wait_exit() == 0


def test_two_servers_cannot_write_the_same_files(launch):
    first = launch(*RULE, "--appendonly", "yes")
    for flags in (RULE, ("--appendonly", "yes")):
        with pytest.raises(StartError, match="in use by another server"):
            launch(*flags, directory=first.directory)
    reader = launch(directory=first.directory)
    assert reader.call("SAVE").startswith("ERR")
    assert reader.call("CONFIG", "SET", "appendonly", "yes").startswith("ERR")
    assert launch(*RULE, "--dbfilename", "own.rdb", directory=first.directory).call("SAVE") == "OK"
    first.kill()
    assert reader.call("SAVE") == "OK"
