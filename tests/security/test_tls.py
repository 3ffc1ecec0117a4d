"""TLS: both drivers, client certificates, protocol versions, reloading, and bad files."""

import random
import shutil
import ssl
import subprocess

import pytest

from support import Client, StartError, encode, free_port, in_parallel, mayfly, wait_until
from support.tls import RSA, Authority


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def secure(launch, ca):
    """Starts a server with a certificate from `ca`, and gives it with its TLS port."""

    def start(*flags, identity=None, **options):
        port = free_port()
        return launch("--tls-port", port, *ca.flags(identity or ca.issue("server")), *flags, **options), port

    return start


def is_served(connect):
    """With TLS 1.3 a client hears of a refused certificate only when it first reads."""
    try:
        with connect() as client:
            return client("PING") == "PONG"
    except OSError:
        return False


def subject(client):
    return client.socket.getpeercert()["subject"][0][0][1]


@pytest.mark.parametrize("io", ["uring", "epoll"])
def test_big_values_long_pipelines_and_messages(secure, ca, io):
    server, port = secure("--tls-auth-clients", "no", io=io)

    def work(name):
        with ca.connect(port) as client:
            value = random.Random(name).randbytes(3 << 20).hex()
            assert client("SET", name, value) == "OK"
            assert client.pipeline([("GET", name)] * 3) == [value] * 3
            assert client.pipeline([("INCR", name + "n")] * 20_000) == list(range(1, 20_001))

    in_parallel(*[lambda name=name: work(name) for name in "abc"])
    with ca.connect(port) as listener:
        assert listener("SUBSCRIBE", "news") == ["subscribe", "news", 1]
        assert server.call("PUBLISH", "news", "x" * 100_000) == 1
        assert listener.read() == ["message", "news", "x" * 100_000]


@pytest.mark.parametrize("io", ["uring", "epoll"])
def test_broken_handshakes_and_closed_connections_leave_nothing(secure, ca, io):
    server, port = secure("--tls-auth-clients", "no", io=io)
    server.call("PING")  # so that this connection has been accepted
    before = server.descriptors()
    for start in (encode("PING"), b"\x16\x03\x01\x02\x00\x01", b"\x16\x03\x03\xff\xff" + bytes(70_000), b""):
        with Client(port) as client:
            client.write(start)
    with Client(port) as plain:
        plain.send("PING")
        assert b"PONG" not in plain.read_until_closed()
    with ca.connect(port) as client:
        client.write(encode("ECHO", "last") + encode("QUIT"))
        assert client.read_until_closed() == b"$4\r\nlast\r\n+OK\r\n"
    wait_until(lambda: server.descriptors() <= before)
    assert is_served(lambda: ca.connect(port))


def test_redis_cli_with_rsa_certificates(secure, ca):
    server, port = secure(identity=ca.issue("server", RSA))
    certificate, key = ca.issue("client", RSA)
    cli = ["redis-cli", "-p", str(port), "--tls", "--cacert", ca.own.certificate, "--cert", certificate, "--key", key]
    load = b"".join(encode("SETEX", number, 100, "v") for number in range(20_000))
    assert b"errors: 0, replies: 20000" in subprocess.check_output([*cli, "--pipe"], input=load)
    assert subprocess.check_output([*cli, "GETEX", "7", "PERSIST"]) == b"v\n"
    assert server.call("TTL", 7) == -1


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
def test_who_is_served_under_each_tls_auth_clients(secure, ca, tmp_path, version):
    server, port = secure()
    other = Authority(tmp_path, "other")
    identities = [ca.issue("friend"), None, other.issue("stranger"), other.own]
    for mode, served in (("yes", 1), ("optional", 2), ("no", 4)):
        assert server.call("CONFIG", "SET", "tls-auth-clients", mode) == "OK"
        outcomes = [is_served(lambda identity=identity: ca.connect(port, identity, version)) for identity in identities]
        assert outcomes == [True] * served + [False] * (4 - served), mode


def test_one_self_signed_certificate_serves_for_everything(secure, ca):
    _, port = secure(identity=ca.own)
    assert is_served(lambda: ca.connect(port, ca.own))


def test_a_directory_of_authorities(secure, ca, tmp_path):
    (tmp_path / "trusted").mkdir()
    other = Authority(tmp_path / "trusted", "other")
    _, port = secure("--tls-ca-cert-file", "", "--tls-ca-cert-dir", other.directory)
    assert is_served(lambda: ca.connect(port, other.issue("friend")))
    assert not is_served(lambda: ca.connect(port, ca.issue("stranger")))


def test_protocol_versions(secure, ca):
    server, port = secure("--tls-auth-clients", "no", "--tls-protocols", "TLSv1.3")

    def served():
        return [
            is_served(lambda v=v: ca.connect(port, None, v)) for v in (ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3)
        ]

    assert served() == [False, True]
    assert server.call("CONFIG", "SET", "tls-protocols", "tlsv1.2") == "OK"
    assert served() == [True, False]
    assert "only TLSv1.2 and TLSv1.3" in server.call("CONFIG", "SET", "tls-protocols", "TLSv1.1 TLSv1.2")


def test_reloading_affects_new_connections_and_refuses_bad_files(secure, ca):
    first, second, third = ca.issue("first"), ca.issue("second"), ca.issue("third")
    server, port = secure("--tls-auth-clients", "no", identity=first)
    with ca.connect(port) as old:
        assert "is not the key of" in server.call("CONFIG", "SET", "tls-cert-file", second.certificate)
        assert "cannot read" in server.call("CONFIG", "SET", "tls-key-file", "missing")
        assert server.call.config("tls-cert-file") == {"tls-cert-file": str(first.certificate)}
        with ca.connect(port) as client:
            assert subject(client) == "first"
        assert server.call("CONFIG", "SET", "tls-cert-file", second.certificate, "tls-key-file", second.key) == "OK"
        with ca.connect(port) as client:
            assert subject(client) == "second"
        # A renewal replaces the files in place, and other settings must not trip over its halfway state.
        shutil.copy(third.certificate, second.certificate)
        assert server.call("CONFIG", "SET", "timeout", 1000) == "OK"
        shutil.copy(third.key, second.key)
        assert server.call("CONFIG", "SET", "tls-cert-file", second.certificate) == "OK"
        with ca.connect(port) as client:
            assert subject(client) == "third"
        assert (subject(old), old("PING")) == ("first", "PONG")


def test_bad_files_stop_the_start_and_check_config(secure, ca):
    identity = ca.issue("server")
    for flag, value, complaint in [
        ("--tls-cert-file", identity.key, "holds no certificate"),
        ("--tls-key-file", identity.certificate, "holds no unencrypted private key"),
        ("--tls-key-file", ca.own.key, "is not the key of"),
        ("--tls-key-file", "", "without the certificate or key"),
        ("--tls-ca-cert-file", "", "unless tls-auth-clients is no"),
        ("--tls-ca-cert-dir", "missing", "cannot read"),
    ]:
        with pytest.raises(StartError, match=complaint):
            secure(flag, value, identity=identity)
    checked = subprocess.run([mayfly(), "--tls-port", "1", "--check-config"], capture_output=True, check=False)
    assert checked.returncode == 1 and b"TLS needs tls-cert-file" in checked.stderr


def test_tls_can_be_the_only_port(secure, ca):
    server, port = secure("--port", 0, "--tls-auth-clients", "no", wait=False)
    wait_until(lambda: "Ready to accept" in server.log())
    with ca.connect(port) as client:
        assert client.info("server")["tcp_port"] == str(port)
    assert not is_served(lambda: Client(server.port))
