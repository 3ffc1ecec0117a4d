"""Listening sockets, protected mode, and the limits and cost of connections."""

import contextlib
import os
import resource
import signal
import socket
import struct
import subprocess

import pytest

from support import Client, StartError, encode, wait_until

TOO_MANY = b"-ERR max number of clients reached\r\n"

on_both_drivers = pytest.mark.parametrize("io", ["uring", "epoll"])


def wait_clients(server, count):
    wait_until(lambda: server.call.info("clients")["connected_clients"] == str(count))


def test_several_addresses_ipv6_and_a_unix_socket(launch):
    binds = ("--bind", "127.0.0.1", "127.0.0.2", "::1")
    server = launch(*binds, "--unixsocket", "s.sock", "--unixsocketperm", 640)
    for host, shown in (("127.0.0.2", "127.0.0.2"), ("::1", "[::1]")):
        with Client(socket.create_connection((host, server.port))) as client:
            assert f" laddr={shown}:{server.port} " in client("CLIENT", "INFO")
    assert server.call("CLIENT", "LIST", "IP", "::2") == ""
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.3", server.port))
    path = server.directory / "s.sock"
    assert path.stat().st_mode & 0o777 == 0o640
    server.restart()  # the killed process has left its socket behind
    with Client(path) as client:
        assert " flags=U " in client("CLIENT", "INFO")
    with pytest.raises(StartError, match="cannot listen on"):
        launch("--unixsocket", path)
    assert server.stop() == 0 and not path.exists()


@pytest.mark.needs_namespaces
def test_protected_mode(launch):
    """The server gets a network namespace of its own, where an address other than loopback leads nowhere else."""
    setup = 'ip link set lo up && ip address add 192.0.2.1/32 dev lo && exec "$@"'
    server = launch("--bind", "*", "-192.0.2.2", wrapper=["unshare", "-rn", "sh", "-c", setup, "sh"], wait=False)
    wait_until(lambda: "Ready to accept" in server.log() or not server.alive)

    def call(host, *words):
        inside = ["nsenter", "-t", server.pid, "-U", "-n", "--preserve-credentials"]
        command = [str(word) for word in (*inside, "redis-cli", "-h", host, "-p", server.port, *words)]
        return subprocess.check_output(command, text=True).strip()

    assert call("192.0.2.1", "PING").startswith("DENIED")
    assert call("127.0.0.1", "CONFIG", "SET", "protected-mode", "no") == "OK"
    assert call("192.0.2.1", "CONFIG", "SET", "protected-mode", "yes") == "OK"
    assert call("192.0.2.1", "PING").startswith("DENIED")
    assert call("127.0.0.1", "ACL", "SETUSER", "default", ">sesame") == "OK"
    assert call("192.0.2.1", "AUTH", "sesame") == "OK"


@on_both_drivers
def test_maxclients(launch, io):
    server = launch("--maxclients", 3, io=io)
    wait_clients(server, 1)
    others = [server.client(), server.client()]
    assert [client("PING") for client in others] == ["PONG"] * 2
    assert server.client().read_until_closed() == TOO_MANY
    assert server.call.info("stats")["rejected_connections"] == "1"
    assert server.call("CONFIG", "SET", "maxclients", 5) == "OK"
    assert server.client()("PING") == "PONG"


@on_both_drivers
def test_timeout_spares_those_who_wait_or_listen(launch, io):
    server = launch("--timeout", 1, io=io)
    blocked, subscriber, monitor = server.client(), server.client(), server.client()
    blocked.send("BLPOP", "queue", 0)
    subscriber("SUBSCRIBE", "news")
    monitor("MONITOR")
    idle, stuck = server.client(), server.client()
    stuck.write(b"*2\r\n$3\r\nGET")
    assert idle.read_until_closed() == stuck.read_until_closed() == b""
    assert server.client().pipeline([("PUBLISH", "news", 1), ("RPUSH", "queue", 1)]) == [1, 1]
    assert blocked.read() == ["queue", "1"]
    assert any("RPUSH" in monitor.read() for _ in range(3))


def test_tcp_keepalive(server):
    def is_probed(seconds):
        assert server.call("CONFIG", "SET", "tcp-keepalive", seconds) == "OK"
        client = server.client()
        client("PING")
        ends = f"sport = :{server.port} and dport = :{client.socket.getsockname()[1]}"

        def timers():
            text = subprocess.check_output(["ss", "-Htno", ends], text=True)
            return "timer:(on" not in text and text  # a reply that awaits its acknowledgement hides the other timer

        return "keepalive" in wait_until(timers)

    assert [is_probed(seconds) for seconds in (60, 0, 2**31 - 1)] == [True, False, True]


@pytest.mark.parametrize("limit", ["normal 4mb 0 0", "normal 0 4mb 1"])
def test_a_client_that_reads_nothing_is_dropped_at_its_limit(any_server, limit):
    admin, lazy = any_server.call, any_server.client()
    admin.pipeline([("CONFIG", "RESETSTAT"), ("CONFIG", "SET", "client-output-buffer-limit", limit)])
    admin("SET", "k", "x" * 100_000)
    lazy.write(encode("GET", "k") * 300)

    def is_dropped():
        with contextlib.suppress(ConnectionError):
            lazy.send("PING")  # as in Redis, the limits are checked when there is more to send
        return admin.info("stats")["client_output_buffer_limit_disconnections"] == "1"

    wait_until(is_dropped)
    assert len(lazy.read_until_closed()) < 300 * 100_000
    assert len(admin("GET", "k")) == 100_000


def test_a_slow_subscriber_is_dropped_and_stalls_nobody(any_server):
    admin, lazy = any_server.call, any_server.client()
    admin("CONFIG", "SET", "client-output-buffer-limit", "pubsub 1mb 0 0")
    lazy("SUBSCRIBE", "news")
    receivers = [admin("PUBLISH", "news", "x" * 100_000) for _ in range(300)]
    assert (receivers[0], receivers[-1]) == (1, 0)


def test_the_query_buffer_limit(any_server):
    any_server.call("CONFIG", "SET", "client-query-buffer-limit", "1mb")
    client = any_server.client()
    with contextlib.suppress(ConnectionError):
        client.send("SET", "k", "x" * 5_000_000)
    assert client.read_until_closed() == b""
    assert any_server.call("EXISTS", "k") == 0


@on_both_drivers
def test_9000_idle_connections_cost_at_most_4_kb_each(launch, io):
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    server = launch(io=io)
    before = server.memory()
    for _ in range(90):
        clients = [server.client() for _ in range(100)]
        for client in clients:
            client.send("SET", "k", "v" * 5000)
        assert [client.read() for client in clients] == ["OK"] * 100
    wait_clients(server, 9001)
    wait_until(lambda: server.memory() - before <= 9000 * 4096, "spare buffers to be given back", timeout=10)
    print("bytes for each connection:", (server.memory() - before) // 9000)


@on_both_drivers
def test_churn_leaks_nothing(launch, io):
    server = launch(io=io)
    farewells = [
        b"",
        b"*2\r\n$3\r\nGET\r\n$9000\r\nk",
        encode("SUBSCRIBE", "a", "b") + encode("PSUBSCRIBE", "c*"),
        encode("WATCH", "a", "b", "c") + encode("MULTI") + encode("SET", "a", "x" * 2000),
        encode("BLPOP", "a", "b", "c", 0),
        encode("CLIENT", "SETNAME", "n" * 2000) + encode("MONITOR"),
        encode("QUIT"),
    ]

    def churn(rounds):
        for number in range(rounds * len(farewells)):
            with Client(server.port) as client:
                client.write(encode("PING") + farewells[number % len(farewells)])
                assert client.read() == "PONG"
                if number % 2:
                    client.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # a reset
        wait_clients(server, 1)

    def used():
        return int(server.call.info("memory")["allocator_allocated"])

    churn(100)
    memory, descriptors = used(), server.descriptors()
    churn(1000)
    wait_until(lambda: server.descriptors() <= descriptors)
    wait_until(lambda: used() - memory < 7000 * 32, "memory to come back", timeout=10)
    info = server.call.info()
    leftovers = ["blocked_clients", "total_watched_keys", "total_blocking_keys", "pubsub_channels", "pubsub_patterns"]
    assert [info[name] for name in leftovers] == ["0"] * 5


@on_both_drivers
def test_running_out_of_descriptors_is_survived(launch, io):
    server = launch(io=io)
    wait_clients(server, 1)
    limit = server.descriptors() + 10
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (limit, limit))
    crowd = [server.client() for _ in range(30)]
    assert crowd[-1].read_until_closed() == TOO_MANY
    assert crowd[0]("SET", "k", 1) == "OK"
    for client in crowd:
        client.close()
    wait_until(lambda: server.descriptors() < limit - 5)
    assert server.client()("GET", "k") == "1"


def test_a_low_descriptor_limit_lowers_maxclients(launch):
    server = launch(wrapper=["prlimit", "--nofile=200"])
    assert 100 < int(server.call.config("maxclients")["maxclients"]) < 200
    assert "maxclients is lowered" in server.log()


def test_a_unix_client_that_writes_and_hangs_up_at_once_is_answered_and_closed(launch):
    server = launch("--unixsocket", "s.sock")
    for _ in range(300):
        with Client(server.directory / "s.sock", timeout=10) as client:
            client.send("PING")
            client.socket.shutdown(socket.SHUT_WR)
            assert client.read_until_closed() == b"+PONG\r\n"


@pytest.mark.needs_io_uring
def test_more_clients_than_receive_buffers_are_all_served(launch):
    server = launch(shards=1, io="uring")
    clients = [server.client() for _ in range(600)]
    for turn in range(3):
        os.kill(server.pid, signal.SIGSTOP)
        for number, client in enumerate(clients):
            client.send("INCRBY", number, number)
        os.kill(server.pid, signal.SIGCONT)
        assert [client.read() for client in clients] == [number * (turn + 1) for number in range(600)]
