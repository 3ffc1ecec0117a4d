"""A small blocking RESP2 and RESP3 client.

Strings come back as `str`, decoded so that any bytes survive the round trip. An error reply is returned as an
`Error`, not raised, so that a test can compare it like any other reply.
"""

import socket
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

Command = Sequence[object]

PIPELINE_CHUNK = 2000


class Error(str):
    """An error reply, without its leading `-`."""


class Push(list[Any]):
    """A RESP3 out-of-band message."""


class Frame(NamedTuple):
    """A reply as sent: its type byte, and its text, its child frames or None. A map's children are flat."""

    kind: str
    value: Any

    def plain(self) -> Any:
        """The closest Python value. RESP3 maps become dicts and sets become lists."""
        kind, value = self
        if value is None or kind in "$+":
            return value
        if kind in ":(":
            return int(value)
        if kind in "-!":
            return Error(value)
        if kind in "*~>%":
            items = [child.plain() for child in value]
            if kind == "%":
                return dict(zip(items[::2], items[1::2]))
            return Push(items) if kind == ">" else items
        if kind == ",":
            return float(value)
        return value == "t" if kind == "#" else value[len("txt:") :]


def to_bytes(word: object) -> bytes:
    return word if isinstance(word, bytes) else str(word).encode(errors="surrogateescape")


def to_text(data: bytes) -> str:
    return data.decode(errors="surrogateescape")


def encode(*words: object) -> bytes:
    """One request on the wire."""
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in map(to_bytes, words))


class Client:
    """A connection to a loopback port, to a Unix socket, or over a socket that is already connected (TLS, IPv6)."""

    def __init__(self, target: int | Path | socket.socket, timeout: float = 30, protocol: int = 2) -> None:
        if isinstance(target, socket.socket):
            self.socket = target
        elif isinstance(target, Path):
            self.socket = socket.socket(socket.AF_UNIX)
            self.socket.connect(str(target))
        else:
            self.socket = socket.create_connection(("127.0.0.1", target), timeout)
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket.settimeout(timeout)
        self.stream = self.socket.makefile("rb")
        if protocol != 2 and isinstance(reply := self("HELLO", protocol), Error):
            raise ConnectionError(reply)

    def __call__(self, *words: object) -> Any:
        """Sends one command and returns its reply."""
        self.send(*words)
        return self.read()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self.stream.close()
        self.socket.close()

    def send(self, *words: object) -> None:
        """Sends one command without waiting for its reply."""
        self.write(encode(*words))

    def write(self, data: bytes) -> None:
        self.socket.sendall(data)

    def read(self) -> Any:
        return self.read_frame().plain()

    def read_frame(self) -> Frame:
        line = self.stream.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError(f"the server closed the connection after {line!r}")
        kind, rest = chr(line[0]), line[1:-2]
        if kind in "+-:,#(":
            return Frame(kind, to_text(rest))
        if kind == "_" or rest == b"-1":
            return Frame(kind, None)
        if kind in "$=!":
            body = self.stream.read(int(rest) + 2)
            if body[int(rest) :] != b"\r\n":
                raise ConnectionError(f"a string of {int(rest)} bytes ends in {body[-20:]!r}")
            return Frame(kind, to_text(body[:-2]))
        if kind in "*~>%":
            return Frame(kind, [self.read_frame() for _ in range(int(rest) * (2 if kind == "%" else 1))])
        raise ValueError(f"not a reply: {line!r}")

    def read_until_closed(self) -> bytes:
        """All that the server sends before it hangs up."""
        data = b""
        try:
            while chunk := self.stream.read1():
                data += chunk
        except ConnectionResetError:
            pass  # closing with unread input resets the connection
        return data

    def pipeline_frames(self, commands: Iterable[Command]) -> list[Frame]:
        pending = list(commands)
        frames: list[Frame] = []
        for at in range(0, len(pending), PIPELINE_CHUNK):
            chunk = pending[at : at + PIPELINE_CHUNK]
            self.write(b"".join(encode(*command) for command in chunk))
            frames += [self.read_frame() for _ in chunk]
        return frames

    def pipeline(self, commands: Iterable[Command]) -> list[Any]:
        return [frame.plain() for frame in self.pipeline_frames(commands)]

    def info(self, *sections: str) -> dict[str, str]:
        return dict(line.split(":", 1) for line in self("INFO", *sections).split("\r\n") if ":" in line)

    def config(self, pattern: str = "*") -> dict[str, str]:
        reply = self("CONFIG", "GET", pattern)
        return reply if isinstance(reply, dict) else dict(zip(reply[::2], reply[1::2]))
