"""Long values are held once, and shared by requests, keys, replies, the log, replicas and subscribers."""

import random

import pytest

from support import encode, wait_until
from support.disk import settled
from support.replication import assert_same_data, follow

MB = 1 << 20
SIZES = [0, 100, 2100, 8191, 8192, 8193, 16_384, 65_536, 300_000]

on_both_drivers = pytest.mark.parametrize("io", ["uring", "epoll"])


def text(dice, size):
    return dice.randbytes(size // 2 + 1).hex()[:size]


def requests(dice):
    def key():
        return dice.choice(["a", "b", "c", "d", "k" * 9000])

    def value():
        return text(dice, dice.choice(SIZES))

    choices = [
        lambda: [("SET", key(), value(), *dice.choice([(), ("GET",), ("NX",), ("EX", 1000), ("EX", "soon")]))],
        lambda: [("MSET", key(), value(), key(), value())],
        lambda: [("GETSET", key(), value())],
        lambda: [(dice.choice(["GET", "GETEX", "GETDEL"]), key())],
        lambda: [("MGET", key(), "list", key(), key())],
        lambda: [("APPEND", key(), value()), ("SETRANGE", key(), 5, "changed")],
        lambda: [("RPUSH", "list", value(), "short", value()), ("LPOP", "list", 2)],
        lambda: [("MULTI",), ("GET", key()), ("SET", key(), value()), ("MGET", key(), key()), ("EXEC",)],
        lambda: [("EVAL", "return {redis.call('GETSET', KEYS[1], ARGV[1]), #ARGV[1]}", 1, key(), value())],
        lambda: [("ECHO", value())],
    ]
    return [request for _ in range(120) for request in dice.choice(choices)()]


@on_both_drivers
@pytest.mark.parametrize("shards", [1, 4, 64])
def test_any_mix_of_sizes_in_any_pieces_is_answered_as_by_valkey(launch, reference, io, shards):
    server, replica = launch("--appendonly", "yes", shards=shards, io=io), launch(shards=2)
    follow(replica, server)
    dice = random.Random(f"{shards} {io}")
    script, client = requests(dice), server.client()
    wire = memoryview(b"".join(encode(*request) for request in script))
    while wire:
        count = dice.choice([1, 7, 5000, 16_384, 200_000])
        client.write(wire[:count])
        wire = wire[count:]
    assert [client.read() for _ in script] == [reference.call(*request) for request in script]
    assert_same_data(replica, server)
    settled(server.call)
    server.restart()
    keys = ("MGET", "a", "b", "c", "d", "k" * 9000)
    assert server.call(*keys) == reference.call(*keys)


@on_both_drivers
def test_a_reply_on_its_way_shows_the_value_as_it_was(launch, io):
    server, value = launch(io=io), text(random.Random(1), 20 * MB)
    for change in [
        ("SETRANGE", "k", 19 * MB, "new"),
        ("APPEND", "k", "new"),
        ("SET", "k", "x" * 20 * MB),
        ("DEL", "k"),
    ]:
        server.call("SET", "k", value)
        reader = server.client()
        reader.send("GET", "k")
        reader.stream.peek(1)
        server.call(*change)
        assert reader.read() == value


@on_both_drivers
def test_one_huge_value_is_in_memory_once(launch, io):
    server, replica = launch("--appendonly", "yes", "--auto-aof-rewrite-percentage", 0, io=io), launch()
    follow(replica, server)
    value, before = text(random.Random(2), 40 * MB), server.peak_memory()
    assert server.call("SET", "k", value) == "OK"
    readers = [server.client() for _ in range(4)]
    for reader, request in zip(
        readers, [("GET", "k"), ("MGET", "none", "k", "k"), ("GETEX", "k", "EX", 99), ("GETSET", "k", 1)]
    ):
        reader.send(*request)
        reader.stream.peek(1)
    assert [reader.read() for reader in readers] == [value, [None, value, value], value, value]
    assert server.peak_memory() < before + 55 * MB


def test_a_long_message_is_in_memory_once_for_all_its_subscribers(launch):
    server, message = launch(), text(random.Random(3), 20 * MB)
    listeners, before = [server.client(protocol=2 + number % 2) for number in range(6)], server.peak_memory()
    for number, listener in enumerate(listeners):
        listener("PSUBSCRIBE" if number < 2 else "SUBSCRIBE", "news")
    assert server.call("PUBLISH", "news", message) == 6
    assert all(listener.read()[-1] == message for listener in listeners)
    assert server.peak_memory() < before + 30 * MB


def test_a_reply_of_many_middling_strings_is_in_memory_once(launch):
    server = launch()
    server.call("SET", "k", "v" * 7000)
    before = server.peak_memory()
    assert server.call("MGET", *["k"] * 4500) == ["v" * 7000] * 4500
    assert server.peak_memory() < before + 40 * MB


def test_an_upload_that_breaks_off_leaves_nothing_behind(launch):
    server = launch()
    before, uploader = server.figure("allocator_allocated"), server.client()
    uploader.write(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (400 * MB) + b"v" * 20 * MB)
    wait_until(lambda: 20 * MB < server.figure("allocator_allocated") - before < 25 * MB, "what has arrived to count")
    uploader.close()
    wait_until(lambda: abs(server.figure("allocator_allocated") - before) < 2 * MB, "the memory to come back")
    assert server.call("EXISTS", "k") == 0


def test_a_long_word_must_end_with_a_line_end(launch):
    server = launch()
    client = server.client()
    client.write(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (5 * MB) + b"v" * (5 * MB + 2))
    assert client.read_until_closed().startswith(b"-ERR Protocol error")
    assert server.call("EXISTS", "k") == 0
