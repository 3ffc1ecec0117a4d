"""Keyspace notifications."""

from collections import defaultdict

import pytest

from support import now_ms
from support.compare import families, generate


def listen(server, flags, pattern="__key*"):
    assert server.call("CONFIG", "SET", "notify-keyspace-events", flags) == "OK"
    listener = server.client()
    listener.pipeline([("PSUBSCRIBE", pattern), ("SUBSCRIBE", "end")])
    return listener


def heard(server, listener):
    """The (channel, message) pairs published so far."""
    server.call("PUBLISH", "end", "")
    return [tuple(message[2:]) for message in iter(listener.read, ["message", "end", ""])]


@pytest.mark.parametrize(
    ("flags", "wanted"),
    [
        ("", []),
        ("A", []),
        ("KE", []),
        ("K$", [("__keyspace@2__:k", "set")]),
        ("Egx", [("__keyevent@2__:expire", "k"), ("__keyevent@2__:del", "k")]),
        ("KEl", [("__keyspace@2__:list", "rpush"), ("__keyevent@2__:rpush", "list")]),
        ("En", [("__keyevent@2__:new", "k"), ("__keyevent@2__:new", "list")]),
        ("Em", [("__keyevent@2__:keymiss", "k")]),
    ],
)
def test_flags_choose_events_and_channels(server, client, flags, wanted):
    listener = listen(server, flags)
    for line in ["SELECT 2", "SETEX k 100 v", "DEL k", "GET k", "RPUSH list x"]:
        client(*line.split())
    assert heard(server, listener) == wanted


@pytest.mark.parametrize("flags", ["Egx", "KEA", "g$lshzxetdKE", "AKEm", "gnKm", "EK$$", "Q"])
def test_flags_read_back_as_in_valkey(server, reference, flags):
    steps = [("CONFIG", "SET", "notify-keyspace-events", flags), ("CONFIG", "GET", "notify-keyspace-events")]
    assert server.call.pipeline(steps) == reference.call.pipeline(steps)


@pytest.mark.parametrize("family", families())
def test_each_key_gets_valkeys_events_in_valkeys_order(server, reference, family):
    script = generate([families()[family]], seed=1, steps=1000)
    # A refused BITFIELD step can still grow the string, which only Mayfly announces.
    script = [command for command in script if not {"FAIL", "fail"} & set(command)]

    def events(side):
        """For each key, its events and the number of the command that caused each."""
        listener, client, by_key = listen(side, "KAn", "__keyspace*"), side.client(), defaultdict(list)
        for command in script:
            client(*command)
            for channel, event in heard(side, listener):
                by_key[channel].append((event, f"{command!r:.120}"))
        return by_key

    ours, wanted = events(server), events(reference)
    for channel in sorted(ours.keys() | wanted.keys()):
        assert ours[channel] == wanted[channel], channel


def test_every_unread_key_reports_its_expiry_once_and_never_early(any_server):
    any_server.call.pipeline(("SETEX", f"long{i}", 1000, "v") for i in range(10_000))
    listener = listen(any_server, "Ex", "__keyevent@0__:expired")
    start = now_ms()
    any_server.call.pipeline(("PSETEX", ttl, ttl, "v") for ttl in range(1, 301))
    seen = set()
    for _ in range(300):
        ttl = int(listener.read()[3])
        assert now_ms() >= start + ttl
        seen.add(ttl)
    assert len(seen) == 300
    assert heard(any_server, listener) == []


def test_a_moved_key_is_announced_as_new_first(server, reference):
    def events(side):
        side.call("MSET", "a", 1, "b", 1)
        listener = listen(side, "Egn")
        side.call.pipeline([("MULTI",), ("RENAME", "a", "c"), ("RENAME", "c", "b"), ("MOVE", "b", 1), ("EXEC",)])
        return heard(side, listener)

    assert events(server) == events(reference) != []
