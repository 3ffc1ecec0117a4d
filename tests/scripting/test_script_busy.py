"""Runaway scripts: BUSY, SCRIPT KILL, FUNCTION KILL and SHUTDOWN NOSAVE, from connections on every core."""

import functools
import select

import pytest

from support import in_parallel, wait_until

LOOP = "while true do end"
STUBBORN = [
    "while true do pcall(function() while true do redis.call('ping') end end) end",
    f"while true do xpcall(function() {LOOP} end, function() {LOOP} end) end",
    f"while true do coroutine.resume(coroutine.create(function() {LOOP} end)) end",
    "local function f(n) for i = 1, n do coroutine.resume(coroutine.create(f), n - 1) end end f(50)",
    f"coroutine.resume(coroutine.create(function() {LOOP} end)) redis.call('set', 'late', 1)",
]


def wait_busy(client):
    return wait_until(lambda: (reply := client("PING")).startswith("BUSY") and reply, "BUSY")


def wait_free(client):
    wait_until(lambda: client("PING") == "PONG", "the script to end")


def ask(client, *words):
    """The reply if it comes at once: a connection on the script's own core is not served."""
    client.send(*words)
    return client.read() if select.select([client.socket], [], [], 0.05)[0] else None


@pytest.fixture
def impatient(any_server):
    any_server.call("CONFIG", "SET", "busy-reply-threshold", 20)
    return any_server


@pytest.mark.parametrize("script", [LOOP, f"redis.call('get', 'undeclared') {LOOP}"], ids=["declared", "all-shards"])
def test_every_core_answers_busy_and_can_kill(impatient, script):
    runner, others = impatient.client(), [impatient.client() for _ in range(4)]
    for killer in others:
        runner.send("EVAL", script, 1, "k")
        runner.send("ECHO", "after")
        assert "You can only call SCRIPT KILL or SHUTDOWN NOSAVE" in wait_busy(killer)
        assert all(other("GET", "k").startswith("BUSY") for other in [*others, impatient.client()])
        assert killer("FUNCTION", "KILL").startswith("BUSY")
        assert killer("SCRIPT", "KILL") == "OK"
        assert runner.read().startswith("ERR Script killed by user with SCRIPT KILL.")
        assert runner.read() == "after"
        wait_free(killer)


def test_a_script_cannot_outlive_its_kill(impatient):
    runner, killer = impatient.client(), impatient.client()
    for script in STUBBORN:
        runner.send("EVAL", script, 0)
        wait_busy(killer)
        assert killer("SCRIPT", "KILL") == "OK"
        assert "killed by user" in runner.read(), script
        wait_free(killer)
        assert runner("EVAL", "return redis.call('dbsize')", 0) == 0


def test_a_function_shows_in_the_statistics_and_is_killed(impatient):
    runner, killer = impatient.client(), impatient.client(protocol=3)
    runner("FUNCTION", "LOAD", f"#!lua name=l\nredis.register_function('spin', function() {LOOP} end)")
    runner.send("FCALL", "spin", 0, "argument")
    assert "FUNCTION KILL" in wait_busy(killer)
    running = killer("FUNCTION", "STATS")["running_script"]
    assert (running["name"], running["command"]) == ("spin", ["FCALL", "spin", "0", "argument"])
    assert killer("SCRIPT", "KILL").startswith("BUSY")
    assert killer("FUNCTION", "KILL") == "OK"
    assert "killed by user with FUNCTION KILL" in runner.read()


def test_other_cores_can_kill_a_script_before_it_is_overdue(server):
    server.call("CONFIG", "SET", "busy-reply-threshold", 0)
    runner, killers = server.client(), [server.client() for _ in range(4)]
    runner.send("EVAL", LOOP, 0)
    wait_until(lambda: any(ask(killer, "SCRIPT", "KILL") == "OK" for killer in killers), "a kill")
    assert "killed by user" in runner.read()


def test_a_slow_script_that_ends_frees_the_server(impatient):
    runner = impatient.client()
    script = "local start = os.clock() while os.clock() - start < 0.1 do end return redis.call('incr', KEYS[1])"
    assert runner.pipeline([("EVAL", script, 1, "k"), ("INCR", "k")]) == [1, 2]
    assert impatient.call("PING") == "PONG"


@pytest.mark.parametrize("shards", [1, 4])
def test_a_script_that_has_written_ends_only_by_shutdown(launch, shards):
    server = launch("--busy-reply-threshold", 20, shards=shards)
    runner, other = server.client(), server.client()
    runner.send("EVAL", f"redis.call('set', 'k', 'v') {LOOP}", 0)
    wait_busy(other)
    assert other("SCRIPT", "KILL").startswith("UNKILLABLE")
    other.send("SHUTDOWN", "NOSAVE")
    assert server.wait_exit() == 0


@pytest.mark.parametrize("log", ["no", "yes"])
def test_commands_sent_before_the_threshold_get_busy_too(launch, log):
    server = launch("--busy-reply-threshold", 300, "--appendonly", log)
    runner, others = server.client(), [server.client() for _ in range(4)]
    runner.send("EVAL", f"redis.call('get', 'undeclared') redis.log(redis.LOG_WARNING, 'spinning') {LOOP}", 0)
    wait_until(lambda: "spinning" in server.log(), "the script to start")

    def poll(other):
        wait_until(lambda: other("MGET", "a", "b", "c") != [None] * 3, "BUSY")
        assert other("SET", "a", "v").startswith("BUSY")

    in_parallel(*(functools.partial(poll, other) for other in others))
    assert others[0]("SCRIPT", "KILL") == "OK"
    assert "killed by user" in runner.read()
