"""Failover by stock Sentinel."""

import os
import subprocess
import threading

import redis as redis_py
from redis.backoff import NoBackoff
from redis.retry import Retry

from support import Client, free_port, in_parallel, mayfly, now_ms, redis, wait_until
from support.replication import assert_same_data, follow
from support.server import ROOT


def test_sentinels_promote_a_replica_and_take_the_old_primary_back(launch, tmp_path):
    def config(name, text=""):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    old, new = launch(config=config("old.conf")), launch(config=config("new.conf"), shards=2)
    never = launch("--replica-priority", 0, config=config("never.conf"), shards=1)
    for replica in (never, new):
        follow(replica, old)
    watching = (
        f"bind 127.0.0.1\nsentinel monitor main 127.0.0.1 {old.port} 2\n"
        "sentinel down-after-milliseconds main 1500\nsentinel failover-timeout main 4000\n"
    )
    sentinels = [
        launch("--sentinel", binary=redis(), config=config(f"{n}.conf", watching), defaults=False) for n in "abc"
    ]
    for sentinel in sentinels:
        wait_until(lambda s=sentinel: "slaves=2,sentinels=3" in s.call.info("sentinel")["master0"], "discovery")

    addresses = [("127.0.0.1", sentinel.port) for sentinel in sentinels]
    # A retry would send WAIT to another server than the write went to.
    writer = redis_py.Sentinel(addresses, socket_timeout=2).master_for("main", retry=Retry(NoBackoff(), 0))
    confirmed, done = {}, threading.Event()

    def write():
        for n in range(10**9):
            deadline = now_ms() + 3_600_000
            try:
                if writer.pipeline(transaction=False).set(f"k{n}", n, pxat=deadline).wait(2, 20).execute()[1] == 2:
                    confirmed[f"k{n}"] = [str(n), deadline]
            except redis_py.RedisError:
                done.wait(0.02)
            if done.wait(0.002):
                return

    def wait_for_writes():
        goal = len(confirmed) + 50
        wait_until(lambda: len(confirmed) >= goal, "confirmed writes")

    def wait_until_repointed(server):
        # Sentinel closes a server's connections as it changes its role, so the file is what can be watched.
        wait_until(lambda: f"replicaof 127.0.0.1 {new.port}" in server.config.read_text(), "Sentinel", timeout=90)

    def fail_over():
        try:
            wait_for_writes()
            old.kill()
            wait_until_repointed(never)
            old.restart()
            wait_until_repointed(old)
            wait_for_writes()
        finally:
            done.set()

    in_parallel(write, fail_over)
    for server in (old, new, never):
        server.wait_ready()
    assert new.call("ROLE")[0] == "master"
    assert {key: new.call.pipeline([("GET", key), ("PEXPIRETIME", key)]) for key in confirmed} == confirmed
    for replica in (old, never):
        assert_same_data(replica, new)


def test_the_script_starts_a_whole_setup_and_stops_it():
    ports = [free_port() for _ in range(5)]
    words, env = [ROOT / "scripts/try-failover", *map(str, ports)], {**os.environ, "MAYFLY": mayfly()}
    with subprocess.Popen(words, env=env, stdout=subprocess.PIPE, text=True) as script:
        try:
            assert any(line.startswith("Ready.") for line in script.stdout)
            clients = [Client(port) for port in ports]
            assert clients[0].pipeline([("SET", "k", 1), ("WAIT", 1, 0)]) == ["OK", 1]
            assert clients[4]("SENTINEL", "CKQUORUM", "demo").startswith("OK 3 ")
        finally:
            script.terminate()
    assert script.returncode == 0
    for client in clients:
        with client:
            assert client.read_until_closed() == b""
