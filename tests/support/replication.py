"""Links servers, and plays either end of a link by hand."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .client import Client, to_bytes
from .compare import dataset
from .server import Server, free_port, mayfly, redis, valkey
from .waiting import wait_until

BINARIES = {"mayfly": mayfly, "redis": redis, "valkey": valkey}

# Redis and Valkey would wait five seconds for more replicas, and skip a command that they cannot apply.
FOREIGN_FLAGS = ("--repl-diskless-sync-delay", 0, "--propagation-error-behavior", "panic")


def flags_for(kind: str) -> tuple[object, ...]:
    return () if kind == "mayfly" else FOREIGN_FLAGS


def status(server: Server) -> dict[str, str]:
    return server.call.info("replication")


def syncs(server: Server) -> tuple[int, int]:
    """How many full and partial syncs the server has given."""
    stats = server.call.info("stats")
    return int(stats["sync_full"]), int(stats["sync_partial_ok"])


def wait_for_link(replica: Server, state: str = "up") -> None:
    wait_until(lambda: status(replica).get("master_link_status") == state, f"the link to be {state}")


def catch_up(replica: Server, primary: Server) -> None:
    """Returns once the replica has all that the primary has sent so far."""
    goal = int(status(primary)["master_repl_offset"])

    def arrived() -> bool:
        theirs, ours = status(primary), status(replica)
        assert not ours.get("master_link_error", "").startswith("stopped"), ours["master_link_error"]
        linked = ours["master_link_status"] == "up" and ours["master_replid"] == theirs["master_replid"]
        return linked and int(ours["slave_repl_offset"]) >= goal

    wait_until(arrived, "the replica to catch up")


def follow(replica: Server, primary: Server) -> None:
    assert replica.call("REPLICAOF", "127.0.0.1", primary.port) == "OK"
    catch_up(replica, primary)


def passed_on_by(source: Server, server: Server) -> object:
    """The server's data, without what the source leaves out of its log and does not tell its replicas.

    Redis and Valkey say nothing when a consumer appears and takes no entry, or reads its own entries again. Redis 7.0
    does not pass on how many entries a group has read.
    """
    data = dataset(server.call)
    streams: list[Any] = [content for kind, content, _ in data.values() if kind == "stream" and not source.is_mayfly]
    for group in (group for stream in streams for group in stream["groups"].values()):
        del group["entries-read"], group["deliveries"]
        group["consumers"] = {name: pending for name, pending in group["consumers"].items() if pending}
    return data


def assert_same_data(replica: Server, primary: Server) -> None:
    catch_up(replica, primary)
    assert passed_on_by(primary, replica) == passed_on_by(primary, primary)


def read_line(peer: Client) -> bytes:
    """The next line that is not a keep-alive."""
    while (line := peer.stream.readline()) == b"\n":
        pass
    return line.rstrip()


def ask_for_sync(primary: Server, *options: object) -> Client:
    """A replica played by hand, which has sent PSYNC and takes little without reading."""
    peer = primary.client()
    peer.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65536)
    assert peer("REPLCONF", "listening-port", 1, *options) == "OK"
    peer.send("PSYNC", "?", -1)
    return peer


def read_snapshot(peer: Client) -> bytes:
    """Reads the reply to `ask_for_sync`, in either form."""
    assert read_line(peer).startswith(b"+FULLRESYNC ")
    header = read_line(peer)
    if not header.startswith(b"$EOF:"):
        return peer.stream.read(int(header[1:]))
    data = bytearray()
    while not data.endswith(header[5:]):
        assert (piece := peer.stream.read1(1 << 20)), "the snapshot broke off"
        data += piece
    return bytes(data[:-40])


class ScriptedPrimary:
    """Answers a replica's handshake, and then sends whatever the test writes."""

    ID = "a" * 40

    def __init__(self) -> None:
        self.port = free_port()
        self.listener = socket.create_server(("127.0.0.1", self.port))
        self.listener.settimeout(30)

    @contextmanager
    def link(self, reply: object = f"+FULLRESYNC {ID} 0\r\n") -> Iterator[Client]:
        """The next connection, after `reply` to its PSYNC, whose arguments are then in `asked`."""
        with Client(self.listener.accept()[0]) as peer:
            while (request := peer.read())[0] != "PSYNC":
                peer.write(b"+OK\r\n")
            self.asked = request[1:]
            peer.write(to_bytes(reply))
            yield peer
