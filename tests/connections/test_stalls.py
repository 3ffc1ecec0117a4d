"""Requests that arrive, or a sending side that closes, while their connection is waiting for something."""

import socket

import pytest

from support import encode, wait_until

SLOW = ("EVAL", "redis.call('dbsize') for i = 1, 3e6 do end", 0)


@pytest.mark.parametrize("stall", [("WATCH", "a", "b", "c"), ("INFO", "cpu"), ("BLPOP", "list", 0)], ids=str)
def test_a_request_that_arrives_during_a_stall_runs(any_server, stall):
    client, other = any_server.client(timeout=10), any_server.client()
    client("RPUSH", "list", *range(300))
    for attempt in range(300):
        other.send(*(SLOW if attempt < 3 else ("PING",)))
        client.send(*stall)
        any_server.call("PING")
        client.send("ECHO", "next")
        client.read()
        assert client.read() == "next"
        other.read()


def test_requests_after_save_run_although_the_client_has_finished_sending(launch):
    server = launch()
    client = server.client()
    client.write(encode("SAVE") + encode("SET", "k", "v"))
    client.socket.shutdown(socket.SHUT_WR)
    assert client.read_until_closed() == b"+OK\r\n+OK\r\n"


def test_a_paused_write_runs_although_the_client_has_finished_sending(launch):
    server = launch()
    client = server.client()
    server.call("CLIENT", "PAUSE", 100_000, "WRITE")
    client.send("SET", "k", "v")
    client.socket.shutdown(socket.SHUT_WR)
    wait_until(lambda: server.call.info("clients")["blocked_clients"] == "1", "the write to wait")
    server.call("CLIENT", "UNPAUSE")
    assert client.read_until_closed() == b"+OK\r\n"


def test_a_blocked_command_stays_silent_with_replies_off(client):
    client.write(encode("CLIENT", "REPLY", "OFF") + encode("BLPOP", "q", 0.01) + encode("CLIENT", "REPLY", "ON"))
    assert (client.read(), client("PING")) == ("OK", "PONG")


@pytest.mark.parametrize("shards", [1, 4])
def test_the_log_can_be_turned_on_behind_a_runaway_script(launch, shards):
    server = launch("--busy-reply-threshold", 200, shards=shards)
    runner, others = server.client(), [server.client() for _ in range(4)]
    script = "redis.call('dbsize') redis.log(redis.LOG_WARNING, 'spinning') while 1 do end"
    runner.write(encode("CONFIG", "SET", "appendonly", "yes") + encode("EVAL", script, 0))
    wait_until(lambda: "spinning" in server.log(), "the script to start")
    for other in others:
        wait_until(lambda other=other: other("GET", "k") is not None, "BUSY")
    assert server.call("SCRIPT", "KILL") == "OK"
    assert runner.read() == "OK"
    assert "killed" in runner.read()
    assert server.client(timeout=10)("SET", "k", "v") == "OK"
