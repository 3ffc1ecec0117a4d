"""Replication between real servers: Mayfly, Redis 7.0 and Valkey 9.1, each on either side."""

import random
import subprocess
import threading

import pytest

from support import Error, free_port, in_parallel, now_ms, wait_until
from support.compare import dataset, families, generate
from support.replication import BINARIES, assert_same_data, catch_up, flags_for, follow, status, syncs, wait_for_link
from support.tls import Authority

PAIRS = [("mayfly", "mayfly"), ("redis", "mayfly"), ("valkey", "mayfly"), ("mayfly", "redis"), ("mayfly", "valkey")]
pairs = pytest.mark.parametrize(("leader", "follower"), PAIRS, ids=[f"{b}-follows-{a}" for a, b in PAIRS])

LIBRARY = """#!lua name={0}
redis.register_function{{function_name='{0}', callback=function() return 1 end, flags={{'no-writes'}}}}"""
SHORT_LIVED = "redis.call('SADD', KEYS[1], 1, 2, 3) redis.call('SPOP', KEYS[1]) redis.call('PEXPIRE', KEYS[1], ARGV[1])"


@pytest.fixture
def start(launch):
    return lambda kind="mayfly", *flags, **options: launch(*flags_for(kind), *flags, binary=BINARIES[kind](), **options)


def load(server, seed, steps=1500):
    """Runs random commands of every family on a connection of their own."""
    script = generate(list(families().values()), seed, steps)
    if not server.is_mayfly:
        # When such a BITFIELD lengthens a string, Redis and Valkey do not tell their replicas.
        script = [command for command in script if not {"FAIL", "fail"} & set(command)]
        # Redis takes these for scores or bounds, and Valkey and Mayfly do not.
        odd_scores = {"0x10", "(0x10", " 1", "( 1"}
        script = [command for command in script if not (command[0].startswith("Z") and odd_scores & set(command))]
        # Redis also sorts an empty string as a number.
        script = [command for command in script if command != ("RPUSH", "sort:words", "")]
    server.client().pipeline(script)


@pairs
@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_a_replica_gets_the_data_and_every_kind_of_change(start, leader, follower, diskless):
    primary, replica = start(leader, "--repl-diskless-sync", diskless), start(follower, shards=3)
    load(primary, seed=1)
    assert primary.call("FUNCTION", "LOAD", LIBRARY.format("early")) == "early"
    replica.call.pipeline([("SET", "own", 1), ("FUNCTION", "LOAD", LIBRARY.format("own"))])
    follow(replica, primary)
    assert_same_data(replica, primary)
    assert [replica.call("FCALL", name, 0) for name in ("early", "own")] == [1, "ERR Function not found"]
    for seed in range(4):
        load(primary, seed=f"{diskless}{seed}")
        assert_same_data(replica, primary)
    primary.call("RPUSH", "source", "a", "b")
    primary.call("RESTORE", "restored", 100_000, primary.call("DUMP", "source"))
    assert primary.call("RESTORE-ASKING", "migrated", 100_000, primary.call("DUMP", "source")) == "OK"
    primary.call("FUNCTION", "LOAD", LIBRARY.format("late"))
    assert primary.call("WAIT", 1, 0) == 1
    assert replica.call("FCALL", "late", 0) == 1
    assert_same_data(replica, primary)
    assert syncs(primary) == (1, 0)


@pairs
def test_a_cut_link_and_a_switch_of_roles_need_no_second_snapshot(start, leader, follower):
    old, new = start(leader), start(follower, shards=2)
    follow(new, old)
    writer = old.client()
    writer.pipeline([("SELECT", 5), ("SET", "before", 1)])
    for victim, kind in ((old, "REPLICA"), (new, "MASTER")):
        catch_up(new, old)
        assert victim.call("CLIENT", "KILL", "TYPE", kind) == 1
        writer("RPUSH", "meanwhile", kind)
        assert_same_data(new, old)
    assert syncs(old) == (1, 2)

    old.call("CONFIG", "SET", "repl-ping-replica-period", 3600)
    catch_up(new, old)
    assert new.call("REPLICAOF", "NO", "ONE") == "OK"
    assert status(new)["master_replid2"] == status(old)["master_replid"]
    new.call("SET", "after", 1, "EX", 1000)
    follow(old, new)
    assert_same_data(old, new)
    assert syncs(new) == (0, 1)


def test_other_replicas_continue_from_the_promoted_one(start):
    primary, promoted, sibling, below = start(), start(), start("valkey"), start()
    for replica, source in ((sibling, primary), (promoted, primary), (below, promoted)):
        follow(replica, source)
    load(primary, seed=2, steps=300)
    for replica in (sibling, promoted):
        catch_up(replica, primary)
    primary.kill()
    assert promoted.call("SLAVEOF", "NO", "ONE") == "OK"
    load(promoted, seed=3, steps=300)
    follow(sibling, promoted)
    for replica in (sibling, below):
        assert_same_data(replica, promoted)
    assert syncs(promoted) == (1, 2)


def test_a_primary_with_writes_of_its_own_starts_afresh(start):
    old, new = start(), start()
    follow(new, old)
    new.call("REPLICAOF", "NO", "ONE")
    old.call("SET", "lost", 1)
    new.call("SET", "kept", "x" * 1000)
    follow(old, new)
    assert old.call("KEYS", "*") == ["kept"]
    assert syncs(new) == (1, 0)


@pytest.mark.parametrize("last", ["mayfly", "redis"])
def test_a_chain_joins_in_the_middle_of_a_database(start, last):
    first, middle, end = start("valkey"), start(), start(last)
    follow(middle, first)
    writer = first.client()
    writer.pipeline([("SELECT", 7), ("SET", "a", 1)])
    catch_up(middle, first)
    follow(end, middle)
    writer("SET", "b", 2)
    assert_same_data(end, first)


@pytest.mark.parametrize("leader", ["redis", "valkey"])
def test_failover_hands_over_to_mayfly(start, leader):
    old, new = start(leader), start()
    follow(new, old)
    old.call("SET", "k", 1)
    assert old.call("WAIT", 1, 0) == 1
    assert old.call("FAILOVER", "TO", "127.0.0.1", new.port) == "OK"
    wait_for_link(old)
    assert new.call("INCR", "k") == 2
    assert_same_data(old, new)
    assert syncs(new) == (0, 1)


def test_the_guides_way_back_loses_no_write(start):
    old, new = start(), start("redis")
    follow(new, old)

    def write():
        client, count = old.client(), 0
        while not isinstance(reply := client("INCR", "k"), Error):
            count = reply
        return count, reply

    def swap():
        wait_until(lambda: int(old.call("GET", "k") or 0) > 100, "some writes")
        assert old.call.pipeline([("CLIENT", "PAUSE", 60_000, "WRITE"), ("WAIT", 1, 5000)]) == ["OK", 1]
        new.call("REPLICAOF", "NO", "ONE")
        old.call.pipeline([("REPLICAOF", "127.0.0.1", new.port), ("CLIENT", "UNPAUSE")])

    (count, refusal), _ = in_parallel(write, swap)
    assert refusal.startswith("READONLY ") and new.call("GET", "k") == str(count)
    assert_same_data(old, new)


def test_a_mixed_load_with_expiry_eviction_and_cut_links_ends_identical(start):
    seed = random.randrange(1 << 32)
    print("seed", seed)
    primary = start("mayfly", "--repl-backlog-size", "200kb", "--maxmemory-policy", "allkeys-lru")
    replicas = [start(shards=1, io="epoll"), start(shards=3), start("redis")]
    for replica in replicas:
        follow(replica, primary)
    primary.call("CONFIG", "SET", "maxmemory", int(primary.call.info("memory")["used_memory"]) + 3_000_000)
    dice, done = random.Random(seed), threading.Event()

    def every_family():
        script, client = generate(list(families().values()), seed, 12_000), primary.client()
        script = [command for command in script if command[0] not in ("FLUSHALL", "FLUSHDB")]
        for at in range(0, len(script), 20):
            client.pipeline(script[at : at + 20])
        done.set()

    def short_lives_and_cuts():
        client, rounds = primary.client(), 0
        while not done.is_set() or rounds < 600:
            key, ttl, rounds = f"t{dice.randrange(40)}", dice.randint(1, 30), rounds + 1
            client.pipeline(
                [
                    ("SET", key, 1, "PX", ttl, "NX"),
                    ("APPEND", key, "x"),
                    ("GETEX", f"t{dice.randrange(40)}", "PX", ttl),
                    ("EVAL", SHORT_LIVED, 1, f"s{key}", ttl),
                    ("SADD", f"st{dice.randrange(40)}", rounds),
                    ("PEXPIRE", dice.choice("lhsz") + str(dice.randrange(8)), ttl),
                    *[("SET", f"fill{dice.randrange(5000)}", dice.randbytes(3000)) for _ in range(4)],
                ]
            )
            if rounds % 50 == 0:
                client("CLIENT", "KILL", "TYPE", "REPLICA")

    in_parallel(every_family, short_lives_and_cuts)
    primary.call("CONFIG", "SET", "maxmemory", 0)
    ended = now_ms()
    wait_until(lambda: now_ms() > ended + 100, "the short TTLs to pass")
    for replica in replicas:
        assert_same_data(replica, primary)
        # Hidden keys count here, so none can have been left behind.
        sizes = [{db: line.split(",")[:2] for db, line in s.call.info("keyspace").items()} for s in (replica, primary)]
        assert sizes[0] == sizes[1]
    stats = primary.call.info("stats")
    assert min(int(stats[name]) for name in ("evicted_keys", "expired_keys", "sync_partial_ok")) > 0


def test_a_snapshot_and_its_stream_join_exactly_under_writes(start):
    primary, replicas, done = start(), [start(shards=2), start("valkey")], threading.Event()
    primary.call.pipeline(("SET", f"k{n}", 0) for n in range(5000))

    def count():
        client = primary.client()
        while not done.is_set():
            client.pipeline(("INCR", f"k{random.randrange(5000)}") for _ in range(50))

    def attach():
        try:
            for replica in replicas:
                replica.call("REPLICAOF", "127.0.0.1", primary.port)
            for replica in replicas:
                wait_for_link(replica)
        finally:
            done.set()

    in_parallel(count, count, attach)
    for replica in replicas:
        assert_same_data(replica, primary)


def test_readers_of_a_replica_never_see_half_a_transaction(start):
    primary, replica, done = start(), start(shards=3), threading.Event()
    accounts = [f"account{n}" for n in range(8)]
    primary.call.pipeline(("SET", account, 100) for account in accounts)
    follow(replica, primary)

    def transfer():
        client = primary.client()
        for _ in range(300):
            a, b = random.sample(accounts, 2)
            # Long enough that a read from the socket often ends inside it.
            client.pipeline([("MULTI",), ("DECR", a), ("SET", "padding", "x" * 40_000), ("INCR", b), ("EXEC",)])
        client("WAIT", 1, 0)
        done.set()

    def audit():
        client, totals = replica.client(), set()
        while not done.is_set():
            totals.add(sum(map(int, client("MGET", *accounts))))
        return totals

    assert in_parallel(transfer, audit)[1] == {800}


def test_a_replica_hides_due_keys_and_removes_them_once_promoted(start):
    primary, replica = start(), start("mayfly", "--notify-keyspace-events", "Ex")
    follow(replica, primary)
    primary.call.pipeline([("SET", "k", 1, "PX", 300), ("CLIENT", "PAUSE", 60_000, "WRITE")])
    catch_up(replica, primary)
    wait_until(lambda: replica.call("GET", "k") is None, "the deadline")
    assert replica.call.pipeline([("KEYS", "*"), ("TTL", "k"), ("DBSIZE",)]) == [[], -2, 1]
    listener = replica.client()
    listener("SUBSCRIBE", "__keyevent@0__:expired")
    assert replica.call.pipeline([("MULTI",), ("REPLICAOF", "NO", "ONE"), ("EXEC",)])[-1] == ["OK"]
    assert listener.read() == ["message", "__keyevent@0__:expired", "k"]
    assert replica.call("DBSIZE") == 0


def test_deadlines_come_from_the_primary_and_not_from_the_replicas_policy(start):
    primary, replica = start("mayfly", "--ttl-policy", "a DEFAULT 500"), start("mayfly", "--ttl-policy", "b MAX 5")
    follow(replica, primary)
    primary.call.pipeline([("RPUSH", "a", 1), ("SET", "b", 1)])
    assert_same_data(replica, primary)
    assert replica.call("TTL", "a") > 400


def test_messages_reach_the_listeners_of_replicas(start):
    primary, replica = start(), start()
    follow(replica, primary)
    listener = replica.client()
    listener("SUBSCRIBE", "news")
    assert replica.call("PUBLISH", "news", "local") == 1
    primary.call("PUBLISH", "news", "from above")
    assert [listener.read()[2], listener.read()[2]] == ["local", "from above"]


def test_a_replica_rewrites_its_own_log_after_a_full_sync(start):
    primary, replica = start(), start("mayfly", "--appendonly", "yes")
    replica.call("SET", "own", 1)
    load(primary, seed=4, steps=500)
    follow(replica, primary)
    load(primary, seed=5, steps=500)
    catch_up(replica, primary)
    idle = {"aof_rewrite_in_progress": "0", "aof_rewrite_scheduled": "0"}
    wait_until(lambda: idle.items() <= replica.call.info("persistence").items(), "the rewrite")
    replica.restart()
    assert dataset(replica.call) == dataset(primary.call)


def test_the_role_lasts_through_a_restart(start, tmp_path):
    (config := tmp_path / "mayfly.conf").write_text("")
    primary, replica = start(), start(config=config)
    follow(replica, primary)
    assert replica.call("CONFIG", "REWRITE") == "OK"
    primary.call("SET", "k", 1)
    replica.restart()
    assert_same_data(replica, primary)
    assert replica.call.pipeline([("REPLICAOF", "no", "one"), ("CONFIG", "REWRITE")]) == ["OK", "OK"]
    replica.restart()
    assert replica.call("ROLE") == ["master", 0, []]


@pytest.mark.parametrize(("leader", "follower"), [("mayfly", "mayfly"), ("redis", "mayfly"), ("mayfly", "valkey")])
def test_a_replica_logs_in(start, leader, follower):
    primary, replica = start(leader), start(follower, "--masteruser", "copier", "--masterauth", "not-this")
    rules = ("on", ">s3cret", "+psync", "+replconf", "+ping")
    primary.call.pipeline([("ACL", "SETUSER", "copier", *rules), ("CONFIG", "SET", "requirepass", "other")])
    primary.call("SET", "k", 1)
    replica.call("REPLICAOF", "127.0.0.1", primary.port)
    wait_until(lambda: "WRONGPASS" in replica.log(), "the refusal")
    replica.call("CONFIG", "SET", "masterauth", "s3cret")
    assert_same_data(replica, primary)
    assert "s3cret" not in replica.log() + primary.log()


@pytest.mark.parametrize(("leader", "follower"), [("mayfly", "mayfly"), ("redis", "mayfly"), ("mayfly", "redis")])
def test_a_link_over_tls(start, tmp_path, leader, follower):
    ours, strange, ports = Authority(tmp_path), Authority(tmp_path, "strange"), [free_port(), free_port()]
    flags = [*ours.flags(ours.issue("server")), "--tls-replication", "yes"]
    primary, replica = (start(kind, *flags, "--tls-port", port) for kind, port in zip((leader, follower), ports))
    primary.call.pipeline(("SET", f"k{n}", random.randbytes(100_000)) for n in range(40))
    replica.call("CONFIG", "SET", "tls-ca-cert-file", strange.own.certificate)
    replica.call("REPLICAOF", "127.0.0.1", ports[0])
    wait_until(lambda: "certificate" in replica.log(), "the primary to be distrusted")
    replica.call("CONFIG", "SET", "tls-ca-cert-file", ours.own.certificate)
    wait_for_link(replica)
    load(primary, seed=6, steps=300)
    assert primary.call("WAIT", 1, 0) == 1
    assert_same_data(replica, primary)
    assert f"port={ports[1]}," in status(primary)["slave0"]


@pytest.mark.parametrize(("option", "keys"), [("--rdb", 1), ("--functions-rdb", 0)])
def test_redis_cli_takes_a_backup(start, tmp_path, option, keys):
    primary = start()
    primary.call.pipeline([("SET", "k", "v"), ("FUNCTION", "LOAD", LIBRARY.format("f"))])
    subprocess.run(["redis-cli", "-p", str(primary.port), option, tmp_path / "dump.rdb"], check=True, timeout=30)
    copy = start("redis", directory=tmp_path)
    assert copy.call.pipeline([("DBSIZE",), ("FCALL", "f", 0)]) == [keys, 1]
    assert status(primary)["repl_backlog_active"] == "0"


def test_role_and_info_have_valkeys_form(start):
    seen = []
    for kind in ("mayfly", "valkey"):
        primary, replica = start(kind), start(kind, "--replica-priority", 7, "--replica-announce-ip", "db.internal")
        follow(replica, primary)
        primary.call.pipeline([("SET", "k", 1), ("WAIT", 1, 0)])
        role, offset, [[host, port, acked]] = primary.call("ROLE")
        assert (role, host, port) == ("master", "db.internal", str(replica.port)) and 0 < int(acked) <= offset
        assert replica.call("ROLE")[:4] == ["slave", "127.0.0.1", primary.port, "connected"]
        assert status(primary)["slave0"].startswith(f"ip=db.internal,port={replica.port},state=online,offset=")
        assert status(replica)["slave_priority"] == "7"
        assert "flags=S" in primary.call("CLIENT", "LIST", "TYPE", "REPLICA")
        seen.append({*status(primary), *status(replica)})
    assert seen[0] == {field for field in seen[1] if not field.startswith("replicas_")}


@pytest.mark.parametrize("kind", ["mayfly", "valkey"])
def test_replies_are_valkeys(start, kind):
    primary, replica = start(kind), start(kind)
    follow(replica, primary)
    for server, request, reply in [
        (primary, "REPLICAOF NO ONE", "OK"),
        (primary, "REPLICAOF 127.0.0.1 65536", "ERR Invalid master port"),
        (primary, "PSYNC ? x", "ERR value is not an integer or out of range"),
        (primary, "REPLCONF", "OK"),
        (primary, "REPLCONF capa", "ERR syntax error"),
        (primary, "REPLCONF capa unheard-of", "OK"),
        (primary, "REPLCONF a b", "ERR Unrecognized REPLCONF option: a"),
        (primary, "REPLCONF listening-port x", "ERR value is not an integer or out of range"),
        (primary, "REPLCONF rdb-only 2", "ERR value is out of range, value must between 0 and 1"),
        (primary, "REPLCONF rdb-filter-only x", "ERR Unsupported rdb-filter-only option: x"),
        (primary, "WAIT x 0", "ERR value is not an integer or out of range"),
        (primary, "WAIT 1 x", "ERR timeout is not an integer or out of range"),
        (primary, "WAIT 1 -1", "ERR timeout is negative"),
        (primary, "WAIT 1 9223372036854775807", "ERR timeout is out of range"),
        (replica, f"REPLICAOF 127.0.0.1 {primary.port}", "OK Already connected to specified master"),
        (replica, "SET k 1", "READONLY You can't write against a read only replica."),
        (replica, "GETEX k EX 1", "READONLY You can't write against a read only replica."),
        (replica, "PSYNC other 1 FAILOVER", "ERR PSYNC FAILOVER replid must match my replid."),
    ]:
        assert server.call(*request.split()) == reply, request
    assert replica.call("WAIT", 0, 0).startswith("ERR WAIT cannot be used with replica instances.")
    assert "READONLY" in replica.call("EVAL", "return redis.call('SET', 'k', 1)", 0)
    assert isinstance(primary.call.pipeline([("MULTI",), ("SYNC",), ("EXEC",)])[1], Error)

    replica.call("CONFIG", "SET", "replica-read-only", "no")
    assert replica.call("SET", "local", 1) == "OK"
    primary.kill()
    wait_for_link(replica, "down")
    assert replica.call("GET", "local") == "1"
    assert replica.call("SYNC") == "NOMASTERLINK Can't SYNC while not connected with my master"
    replica.call("CONFIG", "SET", "replica-serve-stale-data", "no")
    assert replica.call("GET", "local").startswith("MASTERDOWN ")
    primary.restart()
    wait_for_link(replica)
    assert replica.call("GET", "local") is None


@pairs
def test_sort_stores_the_ties_of_a_small_set_in_the_same_order(start, leader, follower):
    primary, replica = start(leader), start(follower)
    follow(replica, primary)
    primary.call.pipeline([("SADD", "integers", 10, 9, 100), ("SADD", "packed", "b", "c", "a")])
    # Redis 7.0 has no packed sets.
    for key in ["integers"] if leader == "redis" else ["integers", "packed"]:
        for order in ("ASC", "DESC"):
            assert primary.call("SORT", key, "BY", "w_*", "ALPHA", order, "STORE", f"{key}:{order}") == 3
    assert primary.call("LRANGE", "integers:ASC", 0, -1) == ["9", "10", "100"]
    assert_same_data(replica, primary)


def test_sort_stores_the_same_on_a_replica_and_in_the_log_whatever_their_sets_layout(start):
    tables = ("--set-max-intset-entries", 0, "--set-max-listpack-entries", 0)
    primary, replica = start("mayfly", "--appendonly", "yes"), start("mayfly", *tables)
    follow(replica, primary)
    primary.call.pipeline([("SADD", "i", 10, 9, 100), ("SORT", "i", "BY", "w_*", "ALPHA", "STORE", "o")])
    assert_same_data(replica, primary)
    primary.restart("--appendonly", "yes", *tables)
    assert primary.call("LRANGE", "o", 0, -1) == ["9", "10", "100"]


def test_log_lines_carry_the_letter_of_the_role(start):
    primary = start()
    replica = start("mayfly", "--replicaof", "127.0.0.1", primary.port)
    wait_for_link(replica)
    replica.call("REPLICAOF", "NO", "ONE")
    follow(replica, primary)
    for letter, text in [("S", "Ready to accept"), ("M", "Now a primary"), ("S", "Following")]:
        line = [line for line in replica.log().splitlines() if text in line][-1]
        assert line.startswith(f"{replica.pid}:{letter} ")
