"""A data set that makes Redis use every encoding of every type, and hand-made RDB pieces."""

import random
import struct

from .client import Client, Command, Error

DEADLINE_MS = 4_000_000_000_123
LIBRARY = "#!lua name=sample\nredis.register_function('answer', function() return 42 end)"
NUMBERS = [sign * (2**bits + step) for bits in (0, 3, 7, 12, 15, 23, 31, 62) for sign in (1, -1) for step in (-1, 0)]


def every_encoding() -> list[Command]:
    dice = random.Random(1)
    words: list[object] = [*dict.fromkeys(NUMBERS), -(2**63), "", "007", "-0", "+1", "1.5", b"\0\xff\r\n", "x" * 63]
    long = ["ab" * 40, dice.randbytes(300), "c" * 5000, "d" * 16378, "e" * 17000]
    scores = ["-inf", "inf", 0, 1.5, -3, 1e300, 5e-324, 0.1, 2**53]
    commands: list[Command] = [("SET", f"string:{at}", word) for at, word in enumerate(words + long)]
    commands += [("SET", word, "as a key") for word in (*words, long[0])]
    for size, members in (("small", words), ("large", [*words, *long, *range(1000, 1600)])):
        commands += [
            ("RPUSH", f"list:{size}", *members),
            ("SADD", f"set:{size}", *members),
            ("HSET", f"hash:{size}", *(word for pair in zip(members, reversed(members)) for word in pair)),
            ("ZADD", f"zset:{size}", *(word for member in members for word in (dice.choice(scores), member))),
        ]
    commands += [("SADD", f"set:int{bits}", -1, 5, 2 ** (bits - 1) - 1) for bits in (16, 32, 64)]
    commands += [("PEXPIREAT", key, DEADLINE_MS) for key in ("string:0", "list:small", "hash:large")]
    return [*commands, ("SELECT", 15), ("SET", "elsewhere", 1, "PXAT", DEADLINE_MS + 1), ("SELECT", 0)]


def fill(client: Client) -> None:
    replies = client.pipeline([*every_encoding(), ("FUNCTION", "LOAD", LIBRARY)])
    assert not [reply for reply in replies if isinstance(reply, Error)]


def crc64(data: bytes) -> bytes:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x95AC9329AC4BC9B5 if crc & 1 else 0)
    return struct.pack("<Q", crc)


def string(data: bytes) -> bytes:
    return (bytes([len(data)]) if len(data) < 64 else struct.pack(">BI", 0x80, len(data))) + data


def rdb(records: bytes, header: bytes = b"REDIS0009") -> bytes:
    body = header + records + b"\xff"
    return body + crc64(body)


def payload(value: bytes, version: int = 9) -> bytes:
    """What DUMP would give for a type byte and its value."""
    body = value + struct.pack("<H", version)
    return body + crc64(body)


def ziplist(*entries: bytes) -> bytes:
    """Entries that are already encoded, framed as Redis 5 and 6 do it."""
    body, last = b"", b""
    for entry in entries:
        last = (bytes([len(last)]) if len(last) < 254 else struct.pack("<BI", 254, len(last))) + entry
        body += last
    return string(struct.pack("<IIH", len(body) + 11, len(body) + 10 - len(last), len(entries)) + body + b"\xff")
