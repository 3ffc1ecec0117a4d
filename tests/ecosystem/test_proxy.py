"""Several servers as one keyspace behind stock twemproxy."""

import contextlib
import re
import socket
import subprocess

import pytest

from support import Client, free_port, wait_until
from support.server import ROOT

GUIDE = (ROOT / "docs/replication.md").read_text()


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@pytest.fixture
def servers(launch):
    return [launch(shards=shards) for shards in (1, 2, 4)]


@pytest.fixture
def proxy(servers, tmp_path):
    """The port of a proxy that runs the guide's configuration."""
    port, pool = free_port(), re.search(r"```yaml\n(.*?)```", GUIDE, re.DOTALL)[1]
    ports = iter([port, *(server.port for server in servers)])
    (tmp_path / "pool.yml").write_text(re.sub(r"[\d.]{7,}:\d+", lambda _: f"127.0.0.1:{next(ports)}", pool))
    command = ["nutcracker", "-c", tmp_path / "pool.yml", "-a", "127.0.0.1", "-s", str(free_port())]
    with subprocess.Popen([*command, "-o", tmp_path / "proxy.log"]) as process:
        try:
            wait_until(lambda: listens(port), "the proxy")
            yield port
        finally:
            process.kill()


def test_keys_spread_over_the_servers_and_behave_as_one_keyspace(servers, proxy):
    keys = [f"{n * 7919}:session" for n in range(300)]
    with Client(proxy) as client:
        assert set(client.pipeline(("SETEX", key, 1000, key) for key in keys)) == {"OK"}
        sizes = [server.call("DBSIZE") for server in servers]
        assert sum(sizes) == 300 and min(sizes) > 0
        assert client("MGET", *keys) == keys
        assert client.pipeline([("GETEX", keys[0], "PERSIST"), ("TTL", keys[0])]) == [keys[0], -1]
        assert client.pipeline([("GETSET", keys[1], "new"), ("EXPIREAT", keys[1], 1), ("GET", keys[1])]) == [
            keys[1],
            1,
            None,
        ]
        assert client("DEL", *keys) == 299
        client.pipeline([("SADD", "{user}a", 1, 2), ("SADD", "{user}b", 2, 3)])
        assert client("SINTER", "{user}a", "{user}b") == ["2"]
        assert client("EVAL", "return redis.call('SCARD', KEYS[2])", 2, "{user}a", "{user}b") == 2


def test_the_guide_lists_the_commands_that_the_proxy_passes(servers, proxy):
    def is_passed(name, arity):
        # The proxy hangs up on a command that it does not know, or that has too few arguments for it.
        for words in range(abs(arity), abs(arity) + 3 if arity < 0 else arity + 1):
            with Client(proxy) as client, contextlib.suppress(ConnectionError):
                client(name, *[1] * (words - 1))
                return True
        return False

    passed = {name.upper() for name, arity, *_ in servers[0].call("COMMAND") if is_passed(name, arity)}
    table = GUIDE.split("| Family | Commands that pass |")[1].split("\n\n")[0]
    assert set(re.findall(r"\b[A-Z_]{3,}\b", table)) == passed
