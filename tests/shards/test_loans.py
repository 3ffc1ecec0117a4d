"""What makes a core borrow shards and what does not, and how an operator sees it."""

import pytest

from support import wait_until
from support.replication import assert_same_data, catch_up, follow
from support.shards import client_on, held_up, key_on, loans

on_many_shards = pytest.mark.parametrize("shards", [4, 64])
BUILDS_KEYS = "redis.call('incr', KEYS[1]) return redis.call('incr', ARGV[1])"


def block(server, *request):
    client, before = server.client(), server.figure("blocked_clients")
    client.send(*request)
    wait_until(lambda: server.figure("blocked_clients") > before, "the client to block")
    return client


@on_many_shards
def test_listeners_cause_no_loans(launch, shards):
    server = launch("--notify-keyspace-events", "KEA", "--slowlog-log-slower-than", 0, shards=shards)
    server.client()("PSUBSCRIBE", "*")
    server.client()("MONITOR")
    script = "redis.call('incr', KEYS[1]) return redis.call('publish', 'news', 1)"

    def requests(n):
        return [("SETEX", f"a{n}", 99, 1), ("PUBLISH", "news", n), ("EVAL", script, 1, n), ("MGET", *range(n, n + 9))]

    assert loans(server, map(requests, range(100))) == 0
    assert ["MGET", *map(str, range(99, 108))] in [entry[3] for entry in server.call("SLOWLOG", "GET", 10)]


@on_many_shards
def test_a_waiter_causes_loans_only_for_pushes_to_its_own_keys(launch, shards):
    server = launch(shards=shards)
    queues = [f"queue:{n}" for n in range(20)]
    worker, mover = block(server, "BRPOP", *queues, 0), block(server, "BLMOVE", "new", "queue:7", "LEFT", "LEFT", 0)
    push, look = "redis.call('lpush', KEYS[1], 1)", "redis.call('llen', KEYS[1])"

    def requests(n):
        return [("LPUSH", f"l{n}", 1), ("ZADD", f"z{n}", 1, 1), ("EVAL", push, 1, n), ("EVAL", look, 1, "queue:1")]

    assert loans(server, map(requests, range(100))) == 0
    assert server.call.pipeline([("LPUSH", "new", "job"), ("LLEN", "queue:7")]) == [1, 0]
    assert [mover.read(), worker.read()] == ["job", ["queue:7", "job"]]


@on_many_shards
def test_a_transaction_of_one_key_commands_needs_no_loan(launch, reference, shards):
    server = launch(shards=shards)

    def login(n):
        commands = [("HSET", f"s{n}", "u", "x" * 50 * n), ("EXPIRE", f"s{n}", 900), ("INCR", f"s{n // 2}"), ("DEL", n)]
        return [("MULTI",), *commands, ("SET", n, 1), ("GET", n - 1), ("EXEC",), ("GET", n)]

    assert loans(server, map(login, range(100))) == 0
    server.call("FLUSHALL")
    requests = [request for n in range(100) for request in login(n)]
    assert server.call.pipeline(requests) == reference.call.pipeline(requests)
    assert server.call.info("commandstats")["cmdstat_exec"].startswith("calls=200,")


def test_a_loan_does_not_take_along_other_connections(launch):
    server = launch()
    runner, killer, borrower, other = (client_on(server, core) for core in (0, 1, 2, 2))
    held, free = key_on(server, 0), key_on(server, 2)
    with held_up(server, runner, killer):
        # The server stands still meanwhile, so these arrive in one batch.
        with server.stopped():
            borrower.send("RENAME", free, held)
            other.send("GET", free)
        assert other.read() is None
    assert borrower.read() == "ERR no such key"


@on_many_shards
def test_requests_at_a_light_load_wake_no_other_core(launch, shards):
    server = launch(shards=shards)
    before = server.figure("total_shard_pickups")
    for key in range(400):
        server.call("GET", key)
    assert server.figure("total_shard_pickups") - before > 150


def test_a_key_expires_on_a_shard_whose_core_slept_while_it_was_set(launch):
    server = launch("--notify-keyspace-events", "Ex", shards=16)
    ear = server.client()
    ear("SUBSCRIBE", "__keyevent@0__:expired")
    for key in range(50):
        server.call("PSETEX", key, 2, 1)
        assert ear.read()[2] == str(key)


def test_loans_are_counted_by_command_and_by_script(launch):
    server = launch()
    near, far = key_on(server, 0), key_on(server, 1)
    builds, declares = (server.call("SCRIPT", "LOAD", text) for text in (BUILDS_KEYS, "redis.call('del', KEYS[2])"))
    server.call("CONFIG", "RESETSTAT")
    server.call.pipeline([("EVALSHA", builds, 1, near, far), ("RENAME", near, far), ("RENAME", far, far)] * 2)
    server.call.pipeline([("EVALSHA", declares, 2, near, far), ("EVALSHA", declares, 2, near, near)])
    assert server.call.info("loanstats") == {
        "loanstat_rename": "loans=2,all_shards=0",
        "loanstat_evalsha": "loans=3,all_shards=2",
        "loanstat_info": "loans=1,all_shards=1",
        f"script_loanstat_{builds}": "loans=2,all_shards=2",
        f"script_loanstat_{declares}": "loans=1,all_shards=0",
    }
    server.call("CONFIG", "RESETSTAT")
    assert list(server.call.info("loanstats")) == ["loanstat_info"]


def test_a_script_with_helpers_and_tables_of_keys_holds_one_shard(launch):
    server = launch()
    script = """local keys = {count = KEYS[1], log = KEYS[2]}
        local function bump(key, by) return redis.call('incrby', key, by) end
        return redis.call('rpush', keys.log, bump(keys.count, ARGV[1]))"""
    assert loans(server, ([("EVAL", script, 2, f"{{{n}}}a", f"{{{n}}}b", 2)] for n in range(50))) == 0
    assert server.call("LRANGE", "{7}b", 0, -1) == ["2"]


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_scripts_can_be_kept_to_their_hash_tags(launch, shards):
    server = launch("--scripts-keep-to-hash-tags", "yes", shards=shards)
    rounds = ([("EVAL", BUILDS_KEYS, 1, f"{{{n}}}:id", f"job:{{{n}}}")] for n in range(50))
    assert loans(server, rounds) <= 0
    assert server.call("GET", "job:{7}") == "1"
    for script, stray in [(BUILDS_KEYS, "{b}"), (BUILDS_KEYS, "plain"), ("redis.call('dbsize')", "")]:
        assert "scripts-keep-to-hash-tags" in server.call("EVAL", script, 1, "{a}", stray)
    assert server.call("EXISTS", "{b}", "plain") == 0
    assert server.call("EVAL", BUILDS_KEYS, 1, "untagged", "plain") == 1
    server.call("CONFIG", "SET", "scripts-keep-to-hash-tags", "no")
    assert server.call("EVAL", BUILDS_KEYS, 1, "{a}", "{b}") == 1


@on_many_shards
def test_a_replica_applies_on_all_its_cores_and_shows_no_half_transaction(launch, shards):
    primary, replica = launch(), launch(shards=shards)
    follow(replica, primary)
    before = replica.figure("total_shard_loans")
    for n in range(300):
        pair = [("MULTI",), ("SET", "a", n), ("SETEX", "b", 999, n), ("EXEC",)]
        primary.call.pipeline([*pair, ("MSET", "c", n, "d", n), ("DEL", n - 1, n - 2), ("SET", n, n)])
        a, b, c, d = replica.call("MGET", "a", "b", "c", "d")
        assert (a, c) == (b, d)
    assert replica.figure("total_shard_loans") - before < 10
    primary.call.pipeline(
        request for n in range(5000) for request in [("RPUSH", f"l{n % 9}", n), ("HINCRBY", f"h{n % 7}", n % 5, 1)]
    )
    catch_up(replica, primary)
    assert_same_data(replica, primary)


def test_a_huge_split_command_reaches_the_slow_log(launch):
    server = launch("--slowlog-log-slower-than", 2000)
    for command in ("MGET", "MSET", "DEL"):
        server.call.pipeline([(command, "a", "b", "c", "d")] * 100)
        server.call(command, *range(200_000))
        assert server.call("SLOWLOG", "GET", 1)[0][3][:3] == [command, "0", "1"]
