"""Clients that read slowly or not at all: what they cost, which limits end them, and that they can be seen."""

import socket
import time

import pytest

from support import encode, free_port, in_parallel, wait_until
from support.tls import Authority

MB = 1 << 20

on_both_drivers = pytest.mark.parametrize("io", ["uring", "epoll"])


def listed(server, number):
    """The client's fields in CLIENT LIST, or none."""
    return dict(field.split("=") for field in server.call("CLIENT", "LIST", "ID", number).split())


def stuck(server, *requests, client=None):
    """A client that has sent requests and reads nothing, and its id."""
    client = client or server.client()
    number = client("CLIENT", "ID")
    client.write(b"".join(encode(*request) for request in requests))
    wait_until(lambda: int(listed(server, number).get("omem", MB)) >= MB, "replies to pile up")
    return client, number


@on_both_drivers
@pytest.mark.parametrize("shards", [1, 64])
@pytest.mark.parametrize("read", [("GET", "page"), ("LRANGE", "list", 0, -1)], ids=lambda read: read[0])
def test_a_pipeline_of_big_reads_evicts_nothing(launch, io, shards, read):
    server = launch("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru", io=io, shards=shards)
    server.call.pipeline(("SET", key, "v" * 1000) for key in range(30_000))
    server.call.pipeline([("SET", "page", "v" * MB), ("RPUSH", "list", *["v" * 1000] * 500)])
    expected = server.call(*read)
    client, _ = stuck(server, *[read] * 300)
    assert all(client.read() == expected for _ in range(300))
    assert server.figure("evicted_keys") == 0


@pytest.mark.parametrize("shards", [1, 64])
@pytest.mark.parametrize("read", [("HGET", "hash", "f"), ("HGETALL", "hash"), ("LINDEX", "list", 1)], ids=str)
def test_long_elements_are_not_copied_for_a_client_that_was_given_small_replies(launch, shards, read):
    server = launch("--maxmemory", "80mb", "--maxmemory-policy", "allkeys-lru", shards=shards)
    server.call.pipeline(("SET", key, "v" * 1000) for key in range(30_000))
    server.call.pipeline([("HSET", "hash", "f", "v" * MB), ("RPUSH", "list", "a", "v" * MB, "b")])
    expected, change = server.call(*read), [("HSET", "hash", "f", "w" * MB), ("LSET", "list", 1, "w")]
    server.call.pipeline([("GET", "none")] * 1000)
    replies = server.call.pipeline([*[read] * 100, ("MULTI",), *[read] * 60, *change, ("EXEC",)])
    assert all(reply == expected for reply in replies[:100] + replies[-1][:60])
    assert server.figure("evicted_keys") == 0


@on_both_drivers
def test_half_a_million_requests_can_be_sent_before_any_reply_is_read(launch, io):
    server = launch(io=io)
    server.call("SET", "k", "v" * 200)
    client, before = server.client(), server.peak_memory()
    client.write(encode("GET", "k") * 500_000)
    reply = b"$200\r\n" + b"v" * 200 + b"\r\n"
    assert client.stream.read(len(reply) * 500_000) == reply * 500_000
    assert server.peak_memory() < before + 70 * MB


def test_writes_whose_replies_are_never_read_all_run(launch):
    server = launch()
    server.client().write(encode("INCR", "n") * 1_000_000)
    wait_until(lambda: server.call("GET", "n") == "1000000", "the writes to run")


@on_both_drivers
def test_a_stuck_subscriber_costs_about_its_limit(launch, io):
    server = launch(io=io)
    server.client()("SUBSCRIBE", "news")
    before = server.peak_memory()
    server.call.pipeline([("PUBLISH", "news", "x" * 2000)] * 25_000)
    assert server.figure("client_output_buffer_limit_disconnections") == 1
    assert server.peak_memory() < before + 45 * MB


def test_a_subscriber_whose_core_is_held_up_is_not_dropped(launch):
    server = launch("--client-output-buffer-limit", "pubsub 16mb 0 0", "--busy-reply-threshold", 0, shards=2)
    listener, publisher, neighbour = server.client(), server.client(), server.client()  # cores take turns
    listener("SUBSCRIBE", "news")
    frame = encode("message", "news", "x" * 2000)
    neighbour.send("EVAL", "for i = 1, 3e8 do end", 0)

    def publish():
        for _ in range(200):
            publisher.pipeline([("PUBLISH", "news", "x" * 2000)] * 100)

    _, heard = in_parallel(publish, lambda: listener.stream.read(len(frame) * 20_000))
    assert heard == frame * 20_000


@on_both_drivers
@pytest.mark.parametrize("farewell", ["quit", "half-close"])
def test_a_closing_client_is_listed_and_can_be_killed(launch, io, farewell):
    server = launch(io=io)
    server.call("SET", "big", "v" * 30 * MB)
    client, number = stuck(server, ("GET", "big"), *[("QUIT",)] * (farewell == "quit"))
    if farewell == "half-close":
        client.socket.shutdown(socket.SHUT_WR)
    descriptors = server.descriptors()
    assert int(listed(server, number)["omem"]) > 10 * MB
    assert server.call("CLIENT", "KILL", "ID", number) == 1
    wait_until(lambda: server.descriptors() < descriptors, "the socket to close")


@pytest.mark.parametrize("limit", [("timeout", 1), ("client-output-buffer-limit", "normal 0 1mb 1")])
@pytest.mark.parametrize("after", [("QUIT",), ("GET", "big")])
def test_limits_end_a_stuck_client_without_any_traffic(launch, limit, after):
    server = launch()
    server.call("SET", "big", "v" * 30 * MB)
    _, number = stuck(server, ("GET", "big"), *[after] * 40)
    server.call("CONFIG", "SET", *limit)
    wait_until(lambda: not listed(server, number), "the client to be closed")


def test_timeout_spares_a_client_that_is_reading(launch):
    server = launch()
    server.call.pipeline([("SET", "big", "v" * 60 * MB), ("CONFIG", "SET", "timeout", 1)])
    reader = server.client()
    reader.send("GET", "big")
    for _ in range(60):
        assert len(reader.stream.read(MB)) == MB
        time.sleep(0.05)


def test_the_soft_limit_forgets_a_buffer_that_has_drained(launch):
    server = launch("--client-output-buffer-limit", "pubsub 32mb 8mb 2")
    listener = server.client()
    listener("SUBSCRIBE", "news")
    for pause in (2.5, 0):
        server.call("PUBLISH", "news", "x" * 9 * MB)
        assert len(listener.read()[2]) == 9 * MB
        time.sleep(pause)
    assert server.figure("client_output_buffer_limit_disconnections") == 0


def test_omem_is_right_under_tls(launch, tmp_path):
    ca, port = Authority(tmp_path), free_port()
    server = launch("--tls-port", port, *ca.flags(ca.issue("server")), "--tls-auth-clients", "no")
    server.call("SET", "big", "v" * 40 * MB)
    before = server.peak_memory()
    with ca.connect(port) as client:
        _, number = stuck(server, ("GET", "big"), client=client)
        assert int(listed(server, number)["omem"]) > 25 * MB
        assert client.read() == "v" * 40 * MB
        wait_until(lambda: listed(server, number)["omem"] == "0", "the output to drain")
    assert server.peak_memory() < before + 10 * MB


HOARDS = {
    "output": encode("GET", "big"),
    "input": b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (100 * MB) + b"v" * 20 * MB,
    "transaction": encode("MULTI") + encode("SET", "k", "v" * MB) * 20,
}


@pytest.mark.parametrize("hoard", HOARDS)
@pytest.mark.parametrize("limit", ["12mb", "6%"])
def test_maxmemory_clients_evicts_the_largest_unless_it_is_exempt(launch, hoard, limit):
    server = launch("--maxmemory", "200mb")
    server.call("SET", "big", "v" * 30 * MB)
    clients = small, large, exempt = [server.client() for _ in range(3)]
    numbers = [client("CLIENT", "ID") for client in clients]
    assert exempt("CLIENT", "NO-EVICT", "ON") == "OK"
    small.write(HOARDS["input"][: 2 * MB])
    for client, number in zip((large, exempt), numbers[1:]):
        client.write(HOARDS[hoard])
        wait_until(lambda number=number: int(listed(server, number)["tot-mem"]) > 15 * MB, "the memory to show")
    assert server.call("CONFIG", "SET", "maxmemory-clients", limit) == "OK"
    wait_until(lambda: server.figure("evicted_clients") == 1, "an eviction")
    assert [bool(listed(server, number)) for number in numbers] == [True, False, True]


@pytest.mark.parametrize("value", ["0", "10mb", "5%", "100%", "0%", "101%", "-1", "much", "%", "5.5%"])
def test_maxmemory_clients_takes_what_valkey_takes(client, reference, value):
    script = [("CONFIG", "SET", "maxmemory-clients", value), ("CONFIG", "GET", "maxmemory-clients")]
    assert client.pipeline(script) == reference.call.pipeline(script)
