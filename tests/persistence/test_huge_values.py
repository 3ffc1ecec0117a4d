"""One huge value is saved, rewritten, sent to a replica and loaded in pieces, while it is being written to."""

import random
import shutil
import socket
import subprocess

import pytest

from support import valkey, wait_until
from support.compare import stream_content
from support.disk import full_disk, settled
from support.replication import ask_for_sync, catch_up, read_snapshot, wait_for_link

MB = 1 << 20
COUNT, WIDTH = 100_000, 200
KINDS = ["list", "set", "hash", "zset", "stream", "string", "bitmap"]
READ = {"list": ("LRANGE", 0, -1), "set": ("SMEMBERS",), "hash": ("HGETALL",), "zset": ("ZRANGE", 0, -1, "WITHSCORES")}


def element(n):
    return f"{n}:{random.Random(n).randbytes(WIDTH // 2).hex()}"


def build(client, kind):
    """About 20 MB."""
    for start in range(0, COUNT, 1000):
        numbers = range(start, start + 1000)
        if kind == "bitmap":
            client("SETBIT", "huge", start * WIDTH * 8, 1)
        elif kind == "string":
            client("APPEND", "huge", random.Random(start).randbytes(1000 * WIDTH))
        elif kind == "stream":
            client.pipeline(("XADD", "huge", n + 1, "f", element(n)) for n in numbers)
            client("XGROUP", "CREATE", "huge", "g", 0)
            client("XREADGROUP", "GROUP", "g", "early", "COUNT", 100, "STREAMS", "huge", ">")
        elif kind in ("list", "set"):
            client("RPUSH" if kind == "list" else "SADD", "huge", *map(element, numbers))
        else:
            client("HSET" if kind == "hash" else "ZADD", "huge", *(word for n in numbers for word in (n, element(n))))


def changes(kind, dice):
    """Writes all over the value, and to other keys."""
    for _ in range(100):
        n, text = dice.randrange(COUNT - 1000), f"new{dice.random()}"
        yield from {
            "list": [("LSET", "huge", n, text), ("LPOP", "huge"), ("RPUSH", "huge", text)],
            "set": [("SREM", "huge", element(n)), ("SADD", "huge", text)],
            "hash": [("HSET", "huge", n, text), ("HDEL", "huge", n + 1)],
            "zset": [("ZADD", "huge", -n, element(n)), ("ZREM", "huge", element(n + 1))],
            "stream": [
                ("XADD", "huge", "MINID", n // 20, "*", "f", text),
                ("XDEL", "huge", n),
                ("XREADGROUP", "GROUP", "g", n % 7, "COUNT", 1, "STREAMS", "huge", ">"),
                ("XACK", "huge", "g", n // 10),
            ],
        }.get(kind, [("SETRANGE", "huge", n * WIDTH, text), ("APPEND", "huge", text)])
        yield ("SET", f"small{n % 500}", text)


def content(client, kind):
    command, *options = READ.get(kind, ("GET",))
    if kind == "stream":
        reply = stream_content(client("XINFO", "STREAM", "huge", "FULL", "COUNT", 0))
    else:
        reply = client(command, "huge", *options)
    reply = (
        sorted(reply) if kind == "set" else dict(zip(reply[::2], reply[1::2], strict=True)) if kind == "hash" else reply
    )
    return reply, client("MGET", *(f"small{n}" for n in range(500)))


def started(launch, kind, *flags, **options):
    server = launch(*flags, **options)
    server.call.pipeline(("SET", f"small{n}", n) for n in range(500))
    build(server.call, kind)
    return server, content(server.call, kind)


@pytest.mark.parametrize("io", ["uring", "epoll"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_save_shows_it_as_it_was_and_needs_little_memory(launch, tmp_path, kind, io):
    server, before = started(launch, kind, io=io)
    dice, size = random.Random(1), server.figure("used_memory")
    server.reset_peak_memory()
    resident = server.peak_memory()
    server.call.pipeline([("BGSAVE",), *changes(kind, dice)])
    while server.figure("rdb_bgsave_in_progress"):
        server.call.pipeline(changes(kind, dice))
    assert server.peak_memory() < resident + 10 * MB
    shutil.copy(server.directory / "dump.rdb", tmp_path)
    server.restart(shards=3)
    assert server.peak_memory() < size + 10 * MB
    assert content(server.call, kind) == before
    assert content(launch(binary=valkey(), directory=tmp_path).call, kind) == before


@pytest.mark.parametrize("kind", KINDS)
def test_a_replica_that_does_not_read_gets_it_as_it_was(launch, tmp_path, kind):
    server, before = started(launch, kind)
    peer, dice = ask_for_sync(server), random.Random(2)
    wait_until(lambda: b"+FULLRESYNC" in peer.socket.recv(200, socket.MSG_PEEK), "the snapshot to begin")
    for _ in range(60):
        server.call.pipeline(changes(kind, dice))
    server.call("DEL", "huge")
    (tmp_path / "dump.rdb").write_bytes(read_snapshot(peer))
    assert content(launch(directory=tmp_path).call, kind) == before


@pytest.mark.parametrize("kind", KINDS)
def test_a_rewrite_and_a_full_sync_lose_no_write_to_it(launch, kind):
    server, _ = started(launch, kind, "--appendonly", "yes", "--auto-aof-rewrite-percentage", 0)
    replica, dice = launch("--replicaof", "127.0.0.1", server.port, shards=2), random.Random(3)
    server.call("BGREWRITEAOF")
    for _ in range(30):
        server.call.pipeline(changes(kind, dice))
    assert settled(server.call)["aof_last_bgrewrite_status"] == "ok"
    wait_for_link(replica)
    catch_up(replica, server)
    after = content(server.call, kind)
    assert content(replica.call, kind) == after
    server.restart()
    assert content(server.call, kind) == after


def cached_bytes(path):
    return int(subprocess.run(["fincore", "-nb", "-o", "RES", path], capture_output=True, check=True).stdout)


@pytest.mark.parametrize(("io", "way"), [("uring", "direct I/O"), ("epoll", "the page cache")])
def test_snapshots_stay_out_of_the_page_cache_either_way(launch, tmp_path, io, way):
    server, before = started(launch, "string", "--loglevel", "verbose", io=io, directory=tmp_path)
    assert server.call("SAVE") == "OK"
    assert f"The file goes through {way}" in server.log()
    assert cached_bytes(tmp_path / "dump.rdb") < MB
    server.restart()
    assert f"The file goes through {way}" in server.log()
    assert cached_bytes(tmp_path / "dump.rdb") < 10 * MB
    assert content(server.call, "string") == before


@pytest.mark.parametrize("io", ["uring", "epoll"])
@pytest.mark.parametrize("room", [3 * MB, 3 * MB + 1000])
def test_a_disk_that_fills_within_the_value_keeps_the_old_snapshot(launch, io, room):
    server = launch(io=io)
    server.call.pipeline([("SET", "old", 1), ("SAVE",)])
    build(server.call, "list")
    with full_disk(server, room):
        server.call("BGSAVE")
        wait_until(lambda: settled(server.call)["rdb_last_bgsave_status"] == "err", "the save to fail")
    assert [path.name for path in server.directory.iterdir()] == ["dump.rdb"]
    assert "too large" in server.log()
    server.restart()
    assert server.call("KEYS", "*") == ["old"]


@pytest.mark.parametrize("add", [("RPUSH",), ("SADD",), ("HSET", "field"), ("ZADD", 1)], ids=lambda add: add[0])
def test_one_huge_element_is_loaded_with_one_copy_beside_it(launch, add):
    server = launch()
    empty = server.peak_memory()
    server.call.pipeline([(add[0], "huge", *add[1:], random.Random(1).randbytes(30 * MB)), ("SAVE",)])
    server.restart()
    assert server.call("MEMORY", "USAGE", "huge") > 30 * MB
    assert server.peak_memory() < empty + 75 * MB
