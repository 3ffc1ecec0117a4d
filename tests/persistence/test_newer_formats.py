"""What Redis 8.10 and later versions write: template hashes, and versions that Mayfly does not know."""

import struct

import pytest

from support import StartError, wait_until
from support.client import encode
from support.replication import ScriptedPrimary
from support.samples import DEADLINE_MS, payload, rdb, string

FIELDS = {"id": "7", "name": "ada", "about": "x" * 30}
COUNTED_NAMES = b"\3" + b"".join(string(name.encode()) for name in FIELDS)
# An integer, a plain string and a compressed one.
VALUES = b"\xc0\7" + string(b"ada") + b"\xc3\5\x1e\0x\xe0\x14\0"


def listpack(*elements):
    """Short strings and small numbers, as one string."""
    encoded = [bytes([e]) if isinstance(e, int) else bytes([0x80 + len(e)]) + e.encode() for e in elements]
    body = b"".join(element + bytes([len(element)]) for element in encoded)
    return string(struct.pack("<IH", len(body) + 7, len(elements)) + body + b"\xff")


PACKED_VALUES = listpack(5, 7, "ada", "x" * 30)
PAYLOADS = [
    kind + names + values
    for kind, values in ((b"\x1d", PACKED_VALUES), (b"\x1f", VALUES))
    for names in (b"\0" + listpack(*FIELDS), b"\1" + COUNTED_NAMES)
]
RECORDS = [
    b"\xf2\4\1\5other" + b"\xf2\5" + COUNTED_NAMES,
    b"\x1e" + string(b"packed") + PACKED_VALUES,
    b"\xfc" + struct.pack("<q", DEADLINE_MS) + b"\x20" + string(b"array") + b"\5" + VALUES,
    b"\x20" + string(b"second") + b"\4\1v",
]
SNAPSHOT = rdb(b"".join(RECORDS), b"REDIS0015")


def fields(call, key):
    words = call("HGETALL", key)
    return dict(zip(words[::2], words[1::2]))


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_template_hashes_in_a_snapshot_load_as_ordinary_hashes(launch, tmp_path, shards):
    (tmp_path / "dump.rdb").write_bytes(SNAPSHOT)
    call = launch(directory=tmp_path, shards=shards).call
    assert [fields(call, key) for key in ("packed", "array", "second")] == [FIELDS, FIELDS, {"other": "v"}]
    assert [call("PEXPIRETIME", key) for key in ("packed", "array", "second")] == [-1, DEADLINE_MS, -1]


@pytest.mark.parametrize("body", PAYLOADS, ids=range(len(PAYLOADS)))
def test_a_template_hash_is_restored_only_if_it_is_whole(client, body):
    assert client("RESTORE", "h", 0, payload(body, 15)) == "OK"
    assert fields(client, "h") == FIELDS
    damaged = [*(body[:end] for end in range(len(body))), body + b"\0"]
    assert set(client.pipeline(("RESTORE", "bad", 0, payload(each, 15)) for each in damaged)) == {"ERR Bad data format"}


def test_a_template_hash_needs_distinct_names_and_a_value_for_each(client):
    bodies = [b"\x1d\0" + listpack("a", "b") + listpack(*values) for values in ([], [0], [0, 1], [0, 1, 2, 3])]
    bodies += [b"\x1d\0" + listpack("a", "a") + listpack(0, 1, 2), b"\x1f\1\0", b"\x1f\2", b"\x1e" + PACKED_VALUES]
    assert set(client.pipeline(("RESTORE", "h", 0, payload(each, 15)) for each in bodies)) == {"ERR Bad data format"}


def test_a_replica_takes_template_hashes_in_a_full_sync_and_in_the_stream(launch):
    replica, primary = launch(), ScriptedPrimary()
    replica.call("REPLICAOF", "127.0.0.1", primary.port)
    with primary.listener, primary.link() as link:
        link.write(b"$%d\r\n" % len(SNAPSHOT) + SNAPSHOT + encode("RESTORE", "later", 0, payload(PAYLOADS[0], 15)))
        wait_until(lambda: replica.call("EXISTS", "later") == 1, "the stream")
    assert [fields(replica.call, key) for key in ("packed", "array", "later")] == [FIELDS] * 3


@pytest.mark.parametrize("header", [b"REDIS0031", b"VALKEY099"])
def test_a_newer_snapshot_loads_only_with_a_relaxed_check(launch, tmp_path, header):
    (tmp_path / "dump.rdb").write_bytes(rdb(b"\0\1k\1v", header))
    with pytest.raises(StartError, match="rdb-version-check relaxed"):
        launch(directory=tmp_path)
    assert launch("--rdb-version-check", "relaxed", directory=tmp_path).call("GET", "k") == "v"


def test_a_relaxed_check_still_stops_at_an_unknown_record(launch, tmp_path):
    (tmp_path / "dump.rdb").write_bytes(rdb(b"\0\1k\1v" + b"\xe0\x3f", b"REDIS0031"))
    with pytest.raises(StartError, match="offset 14: opcode or type 224 is unknown"):
        launch("--rdb-version-check", "relaxed", directory=tmp_path)


def test_a_relaxed_check_takes_newer_payloads_as_valkey_does(client, reference):
    restores = [("RESTORE", "k", 0, payload(b"\0\1v", 99)), ("GET", "k"), ("FUNCTION", "RESTORE", payload(b"", 99))]
    script = [*restores, ("CONFIG", "SET", "rdb-version-check", "relaxed"), *restores]
    replies = client.pipeline(script)
    assert replies == reference.call.pipeline(script)
    assert replies[-3:] == ["OK", "v", "OK"]
