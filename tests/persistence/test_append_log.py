"""The append-only log: its policies, rewriting, switching, layouts, damage and disk faults."""

import os
import select
import subprocess

import pytest

from support import StartError, encode, redis, wait_until
from support.compare import dataset, families, generate
from support.disk import FaultyDisk, files, full_disk, last_log, settled
from support.samples import fill, payload, rdb

LOG = ("--appendonly", "yes")
POLICIES = ["always", "everysec", "no"]


@pytest.mark.parametrize(("policy", "io"), [("always", "uring"), ("everysec", "epoll"), ("no", "uring")])
def test_a_mixed_load_with_rewrites_survives_a_kill(launch, policy, io):
    server = launch(*LOG, "--appendfsync", policy, io=io)
    for seed in range(3):
        script = generate(list(families().values()), seed, 1500)
        with server.client() as client:
            client.pipeline([*script[:700], ("BGREWRITEAOF",), *script[700:]])
        expected = dataset(server.call)
        server.restart(shards=seed + 1)
        assert dataset(server.call) == expected, f"seed {seed}"


def test_the_log_holds_effects_and_absolute_deadlines(launch):
    server = launch(*LOG)
    server.call.pipeline([("SETEX", "k", 100, "v"), ("GET", "k"), ("SET", "k", "w", "NX"), ("DEL", "missing")])
    log = last_log(server.directory).read_bytes()
    assert log == encode("SELECT", 0) + encode("SET", "k", "v", "PXAT", server.call("PEXPIRETIME", "k"))


def test_under_always_replies_wait_for_one_shared_fsync(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(*LOG, "--appendfsync", "always", env=disk.env)
    clients, before = [server.client() for _ in range(30)], disk.syncs
    with disk.stalled():
        for n, client in enumerate(clients):
            client.send("SET", n, n)
        wait_until(lambda: disk.syncs > before, "the first fsync")
        assert select.select([client.socket for client in clients], [], [], 0.5)[0] == []
    assert [client.read() for client in clients] == ["OK"] * 30
    assert disk.syncs - before < 10


def test_under_always_a_write_during_the_switch_of_logs_waits_for_its_fsync(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(*LOG, "--appendfsync", "always", env=disk.env)
    writer, old_log = server.client(), last_log(server.directory)

    def run_to_next_sync(start):
        before = disk.syncs
        start()
        wait_until(lambda: disk.syncs > before, "the next fsync")

    with disk.stalled():
        run_to_next_sync(lambda: server.call("BGREWRITEAOF"))
        while last_log(server.directory) == old_log:
            run_to_next_sync(disk.let_one_pass)
        writer.send("SET", "k", 1)
        assert select.select([writer.socket], [], [], 0.3)[0] == []
        run_to_next_sync(disk.let_one_pass)
        assert select.select([writer.socket], [], [], 0.3)[0] == []
    assert writer.read() == "OK"


def test_under_everysec_replies_do_not_wait_for_the_fsync(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(*LOG, env=disk.env)
    before = disk.syncs
    with disk.stalled():
        server.call("SET", "a", 1)
        wait_until(lambda: disk.syncs > before, "the timed fsync")
        assert server.call("SET", "b", 2) == "OK"
        assert last_log(server.directory).read_bytes().endswith(encode("SET", "b", 2))


def test_a_rewrite_replaces_the_old_files(launch):
    server = launch(*LOG)
    server.call.pipeline([("INCR", "n")] * 1000)
    assert server.call("BGREWRITEAOF") == "Background append only file rewriting started"
    info = settled(server.call)
    content = files(server.directory / "appendonlydir")
    assert sorted(content) == [f"appendonly.aof.{end}" for end in ("2.base.rdb", "2.incr.aof", "manifest")]
    assert info["aof_current_size"] == info["aof_base_size"] == str(len(content["appendonly.aof.2.base.rdb"]))
    server.restart()
    assert server.call("GET", "n") == "1000"


def test_a_grown_log_is_rewritten_by_itself(launch):
    server = launch(*LOG, "--auto-aof-rewrite-min-size", "10kb")
    server.call.pipeline([("INCR", "n")] * 1000)
    wait_until(lambda: int(server.call.info("persistence")["aof_current_size"]) < 10_240, "a rewrite")
    server.restart()
    assert server.call("GET", "n") == "1000"


def test_config_set_switches_the_log_on_and_off(launch):
    server = launch()
    for turn in range(2):
        server.call("SET", f"before{turn}", 1)
        assert server.call("CONFIG", "SET", "appendonly", "yes") == "OK"
        server.call("SET", f"during{turn}", 1)
        assert settled(server.call)["aof_enabled"] == "1"
        server.call("SET", f"after{turn}", 1)
        assert server.call("CONFIG", "SET", "appendonly", "no") == "OK"
        server.call("SET", f"off{turn}", 1)
    assert server.call.info("persistence")["aof_enabled"] == "0"
    server.restart(*LOG)
    assert (server.call("DBSIZE"), server.call("EXISTS", "off1")) == (7, 0)


def test_turning_the_log_on_beside_a_snapshot_keeps_the_data(launch):
    server = launch()
    server.call.pipeline([("SET", "old", 1), ("SAVE",)])
    server.restart(*LOG)
    server.call("SET", "new", 2)
    (server.directory / "dump.rdb").unlink()
    server.restart()
    assert server.call("MGET", "old", "new") == ["1", "2"]


@pytest.mark.parametrize("preamble", [b"", rdb(b"\x00\x01a\x011")], ids=["commands", "snapshot"])
def test_a_single_file_log_of_redis_6_is_taken_over(launch, tmp_path, preamble):
    (tmp_path / "appendonly.aof").write_bytes(preamble + encode("INCR", "a") + b"#TS:1\r\n" + encode("INCR", "a"))
    server = launch(*LOG, directory=tmp_path)
    assert server.call("INCR", "a") == 3 + bool(preamble)
    server.restart()
    assert server.call("INCR", "a") == 4 + bool(preamble)
    assert (tmp_path / "appendonlydir/appendonly.aof.manifest").exists()


@pytest.mark.parametrize("place", [".", "appendonlydir"])
def test_an_interrupted_upgrade_to_redis_7_is_taken_over(launch, tmp_path, place):
    (tmp_path / "appendonlydir").mkdir()
    (tmp_path / "appendonlydir/appendonly.aof.manifest").write_text("file appendonly.aof seq 1 type b\n")
    with pytest.raises(StartError, match="appendonlydir/appendonly.aof: No such file"):
        launch(*LOG, directory=tmp_path)
    (tmp_path / "appendonly.aof").write_bytes(encode("SET", "a", "stale"))
    (tmp_path / place / "appendonly.aof").write_bytes(encode("INCR", "a"))
    server = launch(*LOG, directory=tmp_path)
    assert server.call("INCR", "a") == 2
    server.restart()
    assert server.call("INCR", "a") == 3


def test_keys_that_were_migrated_to_a_cluster_node_load(launch, tmp_path):
    (tmp_path / "appendonly.aof").write_bytes(encode("RESTORE-ASKING", "k", 0, payload(b"\0\1v")))
    assert launch(*LOG, directory=tmp_path).call("GET", "k") == "v"


def test_a_base_of_commands_and_odd_file_names_load(launch):
    flags = (*LOG, "--appendfilename", 'my "log".aof', "--appenddirname", "logs")
    source = launch(*flags, "--aof-use-rdb-preamble", "no", "--aof-timestamp-enabled", "yes", binary=redis())
    fill(source.call)
    source.call("BGREWRITEAOF")
    settled(source.call)
    source.call("SET", "late", 1)
    expected = dataset(source.call)
    source.stop()
    server = launch(*flags, directory=source.directory)
    assert dataset(server.call) == expected
    server.call("BGREWRITEAOF")
    settled(server.call)
    server.stop()
    assert dataset(launch(*flags, binary=redis(), directory=source.directory).call) == expected


def stopped_with_tail(launch, tail):
    server = launch(*LOG)
    server.call("SET", "k", 1)
    server.kill()
    log = last_log(server.directory)
    whole = log.read_bytes()
    log.write_bytes(whole + tail)
    return server, log, whole


@pytest.mark.parametrize("tail", [b"*", encode("SET", "k", 2)[:-1], encode("MULTI") + encode("SET", "k", 2)])
def test_a_torn_tail_is_cut_back_with_a_warning(launch, tail):
    server, log, whole = stopped_with_tail(launch, tail)
    with pytest.raises(StartError, match=f"{log.name}: offset {len(whole)}"):
        server.restart(*LOG, "--aof-load-truncated", "no")
    server.restart(*LOG)
    assert "torn" in server.log()
    assert log.read_bytes() == whole
    assert server.call("INCR", "k") == 2
    server.restart()
    assert server.call("GET", "k") == "2"


@pytest.mark.parametrize(
    "damage",
    [b"junk\r\n", b"*2\r\n$3\r\nDEL\r\n$99999999\r\nk\r\n", encode("JSON.SET", "j", "$", 1), encode("SET", "k")],
)
def test_other_damage_stops_the_start_and_is_left_alone(launch, damage):
    server, log, whole = stopped_with_tail(launch, damage + encode("SET", "k", 2))
    before = files(server.directory)
    with pytest.raises(StartError, match=f"{log.name}: offset {len(whole)}"):
        server.restart()
    assert files(server.directory) == before


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("file next.aof seq 2 type i", r"1.incr.aof: offset \d+"),
        ("file ../next.aof seq 2 type i", "manifest.*line 3"),
        ("nonsense", "manifest.*line 3"),
    ],
)
def test_a_bad_manifest_or_a_torn_earlier_file_stops_the_start(launch, line, complaint):
    server, log, _ = stopped_with_tail(launch, b"*3\r\n")
    log.with_name("next.aof").touch()
    with log.with_name("appendonly.aof.manifest").open("a") as manifest:
        print(line, file=manifest)
    with pytest.raises(StartError, match=complaint):
        server.restart()


@pytest.mark.parametrize("lost", ["appendonly.aof.1.base.rdb", "appendonly.aof.1.incr.aof", "appendonly.aof.manifest"])
def test_a_missing_file_stops_the_start(launch, lost):
    server, log, _ = stopped_with_tail(launch, b"")
    log.with_name(lost).unlink()
    with pytest.raises(StartError, match=lost):
        server.restart()


def test_an_emptied_base_stops_the_start(launch):
    server, log, _ = stopped_with_tail(launch, b"")
    log.with_name("appendonly.aof.1.base.rdb").write_bytes(b"")
    with pytest.raises(StartError, match="base.rdb: offset 0"):
        server.restart()


def test_a_kill_during_the_first_rewrite_leaves_the_snapshot_in_charge(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch(env=disk.env)
    server.call.pipeline([("SET", "k", 1), ("SAVE",)])
    with disk.stalled():
        server.call("CONFIG", "SET", "appendonly", "yes")
        assert server.call.info("persistence")["aof_rewrite_in_progress"] == "1"
        wait_until(lambda: files(server.directory / "appendonlydir"), "the rewrite to begin")
        server.kill()
    server.restart(*LOG)
    assert server.call("GET", "k") == "1"


@pytest.mark.parametrize(("policy", "fault"), [*((p, "full") for p in POLICIES), *((p, "sync") for p in POLICIES[:2])])
def test_a_disk_fault_refuses_writes_and_passes(launch, tmp_path, policy, fault):
    disk = FaultyDisk(tmp_path)
    server = launch(*LOG, "--appendfsync", policy, env=disk.env)
    call, unlucky = server.call, server.client()
    call("SET", "k", 1)
    with full_disk(server, 100_000) if fault == "full" else disk.failing():
        unlucky.send("SET", "big", "x" * 200_000)
        wait_until(lambda: call.info("persistence")["aof_last_write_status"] == "err", "the fault to show")
        assert call("SET", "k", 2).startswith("MISCONF Errors writing to the AOF file")
        assert call("GET", "k") == "1"
        assert unlucky.read().endswith("is not on disk" if policy == "always" else "OK")
    wait_until(lambda: call("SET", "after", 1) == "OK", "writes to be accepted again")
    assert call.info("persistence")["aof_last_write_status"] == "ok"
    server.restart()
    assert server.call.pipeline([("MGET", "k", "after"), ("STRLEN", "big")]) == [["1", "1"], 200_000]


def test_a_failed_rewrite_keeps_the_log_whole(launch):
    server = launch(*LOG)
    server.call.pipeline([("SET", "big", os.urandom(200_000)), ("BGREWRITEAOF",)])
    settled(server.call)
    with full_disk(server, 100_000):
        server.call("BGREWRITEAOF")
        assert settled(server.call)["aof_last_bgrewrite_status"] == "err"
        assert server.call("SET", "k", 1) == "OK"
    server.restart()
    assert server.call("DBSIZE") == 2
    server.call("BGREWRITEAOF")
    assert settled(server.call)["aof_last_bgrewrite_status"] == "ok"
    assert len(files(server.directory)) == 3


def test_a_torn_value_that_ends_like_a_command_is_refused_until_the_log_is_cut(launch):
    torn = encode("SET", "q", encode("SET", "a", "b") * 2 + b"lost").removesuffix(b"lost\r\n")
    server, log, whole = stopped_with_tail(launch, torn)
    with pytest.raises(StartError, match=f"offset {len(whole)}.*a length reaches over"):
        server.restart(*LOG)
    fix = ["redis-check-aof", "--fix", log.with_name("appendonly.aof.manifest")]
    subprocess.run(fix, input=b"y\n", check=True)
    server.restart(*LOG)
    assert server.call("KEYS", "*") == ["k"]
