"""Bytes on the wire: framing, pipelines, limits and malformed input."""

import contextlib
import itertools
import random
import socket

import pytest

from support import encode, wait_until

MEGABYTE = 2**20


def test_a_pipeline_may_be_split_at_any_byte(any_server):
    client, other = any_server.client(), any_server.client()
    request = (
        encode("SET", "k\r\n", "a\r\nb") + b"ECHO 'in line'\r\n*0\r\n\r\n" + encode("MGET", "k\r\n", "") + b"PING\n"
    )
    replies = ["OK", "in line", ["a\r\nb", None], "PONG"]
    cuts = [[request[:at], request[at:]] for at in range(1, len(request))]
    for pieces in [*cuts, [bytes([byte]) for byte in request]]:
        for piece in pieces:
            client.write(piece)
            other("PING")  # gives the server a turn to read the piece alone
        assert [client.read() for _ in replies] == replies


def test_large_requests_survive_random_splits(any_client):
    dice = random.Random(1)
    values = [dice.randbytes(dice.choice([1, 500, 9000, 40_000])).hex() for _ in range(60)]
    request, at = b"".join(encode("GETSET", "k", value) for value in values), 0
    while at < len(request):
        size = dice.choice([1, 3, 1000, 16_384, 70_000])
        any_client.write(request[at : at + size])
        at += size
    assert [any_client.read() for _ in values] == [None, *values[:-1]]


def test_half_a_million_requests_before_the_first_read(any_server):
    client, count = any_server.client(timeout=120), 500_000
    client.write((encode("INCR", "a") + encode("ECHO", "x" * 50)) * (count // 2))
    wanted = b"".join(b":%d\r\n$50\r\n%s\r\n" % (n + 1, b"x" * 50) for n in range(count // 2))
    in_order = client.stream.read(len(wanted)) == wanted
    assert in_order


def test_a_client_that_does_not_read_stalls_nobody(any_server):
    any_server.call("SET", "big", "x" * MEGABYTE)
    deaf = [any_server.client() for _ in range(4)]
    for client in deaf:
        client.write(encode("GET", "big") * 20)
    assert [any_server.client()("STRLEN", "big") for _ in range(8)] == [MEGABYTE] * 8
    assert [len(deaf[0].read()) for _ in range(20)] == [MEGABYTE] * 20


def test_requests_before_a_half_close_are_answered(any_client):
    any_client.write(b"".join(encode("INCR", f"k{i}") for i in range(20)) + b"*1\r\n$4\r\nPI")
    any_client.socket.shutdown(socket.SHUT_WR)
    assert any_client.read_until_closed() == b":1\r\n" * 20


@pytest.mark.parametrize(
    ("line", "reply"),
    [
        (b"  ECHO \t a  ", "a"),
        (b'ECHO "a b\\x41\\n\\""', 'a bA\n"'),
        (b"ECHO 'a\\'b\\n'", "a'b\\n"),
        (b'ECHO ""', ""),
        (b'ECHO a"b c"', "ab c"),
        (b"echo " + b"x" * 60_000, "x" * 60_000),
    ],
    ids=["spaces", "double-quotes", "single-quotes", "empty", "quote-inside", "long"],
)
def test_inline_commands(client, line, reply):
    client.write(line + b"\r\n")
    assert client.read() == reply


@pytest.mark.parametrize("space", b" \t\r\v\f\x85\xa0")
def test_white_space_splits_an_inline_command_as_in_valkey(client, reference, space):
    words = [b"a_b", b"_b", b"a_", b"a _", b"a _ b", b'"a_b"']
    if space < 128:
        words += [b'"a"_b', b"'a'_b", b'"a"_']
    for line in [b"_RPUSH l a", *(b"RPUSH l " + each for each in words)]:
        results = []
        for peer in (client, reference.call):
            peer.write(line.replace(b"_", bytes([space])) + b"\r\n")
            results.append([isinstance(peer.read(), int), peer("LPOP", "l", 9)])
        assert results[0] == results[1], line


MALFORMED = {
    "count-not-a-number": (b"*x\r\n", "invalid multibulk length"),
    "count-too-large": (b"*2147483648\r\n", "invalid multibulk length"),
    "count-without-end": (b"*" + b"1" * 70_000, "too big mbulk count string"),
    "not-a-bulk": (b"*1\r\n:1\r\n", "expected '$', got ':'"),
    "bulk-negative": (b"*1\r\n$-1\r\n", "invalid bulk length"),
    "bulk-not-a-number": (b"*1\r\n$4x\r\n", "invalid bulk length"),
    "bulk-over-512-mb": (b"*1\r\n$536870913\r\n", "invalid bulk length"),
    "bulk-length-without-end": (b"*1\r\n$" + b"1" * 70_000, "too big bulk count string"),
    "inline-over-64-kb": (b"x" * 70_000, "too big inline request"),
    "open-quote": (b'ECHO "a\r\n', "unbalanced quotes in request"),
}


@pytest.mark.parametrize("case", MALFORMED)
def test_a_protocol_error_follows_earlier_replies_and_closes(any_client, case):
    request, error = MALFORMED[case]
    any_client.write(encode("INCR", "k") + request)
    assert any_client.read_until_closed() == f":1\r\n-ERR Protocol error: {error}\r\n".encode()


def test_the_query_buffer_limit_closes_the_connection(any_server):
    assert any_server.call.config("client-query-buffer-limit") == {"client-query-buffer-limit": str(2**30)}
    any_server.call("CONFIG", "SET", "client-query-buffer-limit", "1mb")
    client = any_server.client()
    with contextlib.suppress(ConnectionError):
        client.send("SET", "k", "x" * 4 * MEGABYTE)
    assert client.read_until_closed() == b""
    assert any_server.call("EXISTS", "k") == 0


def test_memory_follows_bytes_received_not_bytes_announced(any_server):
    before = any_server.memory()
    for announcement in [b"*2\r\n$4\r\nECHO\r\n$536870912\r\nabc", b"*2147483647\r\n$4\r\nMGET\r\n"] * 10:
        client = any_server.client()
        client.write(b"PING\r\n" + announcement)
        assert client.read() == "PONG"
    assert any_server.memory() - before < 30 * MEGABYTE


@pytest.mark.parametrize(
    "command",
    [("no\r\n+such", "a\r\n+b"), ("EXPIRE", "k", 1, "a\r\n+b"), ("OBJECT", "a\r\n+b"), ("CONFIG", "SET", "a\n+b", 1)],
    ids=lambda command: command[0][:2],
)
def test_client_text_in_an_error_stays_on_one_line(client, command):
    error, after = client.pipeline([command, ("PING",)])
    assert error.startswith("ERR") and "+b" in error and not set(error) & set("\r\n")
    assert after == "PONG"


@pytest.mark.parametrize("head", [b"POST / HTTP/1.1\r\n", b"GET / HTTP/1.1\r\nHost: localhost\r\n", b"host: x\r\n"])
def test_an_http_request_closes_the_connection_with_nothing_run(any_server, head):
    client = any_server.client()
    client.write(head + b"\r\nSET k v\r\n")
    assert b"+OK" not in client.read_until_closed()
    assert any_server.call("EXISTS", "k") == 0


def test_hello_switches_reply_shapes_in_the_middle_of_a_pipeline(any_client):
    read = ("MGET", "a", "b", "c", "d")
    frames = any_client.pipeline_frames([read, ("HELLO", 3), read, ("HELLO", 2), read])
    assert [frame.kind for frame in frames] == ["*", "%", "*", "*", "*"]
    assert [{item.kind for item in frame.value} for frame in frames[::2]] == [{"$"}, {"_"}, {"$"}]


def test_select_takes_effect_in_the_middle_of_a_pipeline(any_client):
    any_client.pipeline(step for database in range(16) for step in [("SELECT", database), ("SET", "k", database)])
    replies = any_client.pipeline(step for database in range(16) for step in [("SELECT", database), ("GET", "k")])
    assert replies[1::2] == [str(database) for database in range(16)]


def test_quit_answers_and_runs_nothing_after_it(any_server):
    client = any_server.client()
    client.write(encode("SET", "before", 1) + encode("QUIT") + encode("SET", "after", 1))
    assert client.read_until_closed() == b"+OK\r\n+OK\r\n"
    assert any_server.call("KEYS", "*") == ["before"]


def test_damaged_requests_never_harm_the_server(any_server):
    any_server.call("PING")  # so that this connection has been accepted
    dice, descriptors = random.Random(1), any_server.descriptors()
    sound = encode("MSET", "a", 1, "b", 2) + b"GETRANGE a 0 '1'\r\n" + encode("GETEX", "a", "EX", 100)
    for _ in range(300):
        request = bytearray(sound)
        for _ in range(dice.randint(1, 4)):
            at = dice.randrange(len(request))
            request[at : at + dice.randrange(3)] = dice.choice(
                [b"", b"\r", b"\n", b"*", b"$", b"-", b"99", b'"', b"\0"]
            )
        with any_server.client() as client:
            client.write(request)
    assert any_server.call("PING") == "PONG"
    wait_until(lambda: any_server.descriptors() <= descriptors, "the connections to be closed")


@pytest.mark.parametrize("seed", range(2))
def test_long_and_short_words_alternate_in_one_stream(any_client, seed):
    """Long words are read in place and by single receives; a run of short ones ends that."""
    dice = random.Random(seed)
    for _ in range(6):
        values = [dice.randbytes(dice.choice([40_000, 300_000, 3 * MEGABYTE])).hex() for _ in range(2)]
        stream = encode("MSET", "a", values[0], "b", values[1]) + encode("SET", "c", values[0], "EX", 100)
        for start, end in itertools.pairwise([0, *sorted(dice.sample(range(len(stream)), 8)), len(stream)]):
            any_client.write(stream[start:end])
        assert [any_client.read(), any_client.read()] == ["OK", "OK"]
        assert any_client("MGET", "a", "b", "c") == [*values, values[0]]
        assert {any_client("PING") for _ in range(dice.choice([1, 20]))} == {"PONG"}
