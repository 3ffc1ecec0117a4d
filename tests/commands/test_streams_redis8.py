"""What Redis 8 has added to streams. The replies expected are those of Redis 8.10."""

import sys

import pytest

from generators import streams
from support.compare import generate
from support.replication import BINARIES, assert_same_data, flags_for, follow


@pytest.fixture
def call(client):
    """Has entries 1 to 5. Group `a` has 1 to 4 pending, and group `b` has read 1 to 3 and has 2 pending."""
    client.pipeline(("XADD", "s", n, "f", n) for n in range(1, 6))
    for group, count in ("a", 4), ("b", 3):
        client("XGROUP", "CREATE", "s", group, 0)
        client("XREADGROUP", "GROUP", group, "ann", "COUNT", count, "STREAMS", "s", ">")
    assert client("XACK", "s", "b", 1, 3) == 2
    return client


def left(call):
    """The entries of the stream, and those that each group has pending, a digit for each."""
    lists = [call("XRANGE", "s", "-", "+"), *(call("XPENDING", "s", group, "-", "+", 9) for group in "ab")]
    return " ".join("".join(row[0][0] for row in rows) or "-" for rows in lists)


@pytest.mark.parametrize(
    ("line", "reply", "after"),
    [
        ("XDELEX s IDS 3 2 5 9", [1, 1, -1], "134 1234 2"),
        ("XDELEX s DELREF IDS 2 2 2", [1, -1], "1345 134 -"),
        ("XDELEX s IDS 2 1 5 ACKED", [2, 2], "12345 1234 2"),
        ("XDELEX missing IDS 2 1 2", [-1, -1], "12345 1234 2"),
        ("XACKDEL s a KEEPREF IDS 2 2 5", [1, -1], "1345 134 2"),
        ("XACKDEL s a DELREF IDS 1 2", [1], "1345 134 -"),
        ("XACKDEL s a ACKED IDS 4 1 2 3 4", [1, 2, 1, 2], "245 - 2"),
        ("XACKDEL s nobody IDS 1 1", [-1], "12345 1234 2"),
        ("XTRIM s MAXLEN 2 KEEPREF", 3, "45 1234 2"),
        ("XTRIM s MINID 3 DELREF", 2, "345 34 -"),
        ("XTRIM s MAXLEN ~ 4 DELREF", 1, "2345 234 2"),
        ("XTRIM s MAXLEN 0 ACKED", 0, "12345 1234 2"),
        ("XADD s DELREF MAXLEN 3 6 f 6", "6-0", "456 4 -"),
    ],
)
def test_an_option_says_what_becomes_of_references(call, line, reply, after):
    assert (call(*line.split()), left(call)) == (reply, after)


def test_trimming_acknowledged_entries_passes_over_the_others(call):
    call("XACK", "s", "a", 1, 2, 3, 4)
    assert (call("XTRIM", "s", "MAXLEN", 0, "ACKED"), left(call)) == (2, "245 - 2")


def test_a_refused_request_deletes_nothing(call):
    for line, reply in [
        ("XDELEX s IDS 0 1", "ERR Number of IDs must be a positive integer"),
        ("XDELEX s IDS 2 1", "ERR The `numids` parameter must match the number of arguments"),
        ("XDELEX s ACKED DELREF IDS 1 1", "ERR syntax error"),
        ("XDELEX s IDS 2 1 x", "ERR Invalid stream ID specified as stream command argument"),
        ("XACKDEL s a IDS 2 1 x", "ERR Invalid stream ID specified as stream command argument"),
        ("XTRIM s MAXLEN 0 ACKED KEEPREF", "ERR syntax error"),
    ]:
        assert call(*line.split()) == reply, line
    assert left(call) == "12345 1234 2"


def commands(d):
    """The alternatives for one random step, as in tests/generators."""
    key, group, ids = streams.stream_key(d), streams.group(d), d.some(lambda: streams.entry_id(d))
    references = d.pick((), ("KEEPREF",), ("DELREF",), ("ACKED",), ("acked",))
    listed = ("IDS", d.pick(*[len(ids)] * 20, d.integer(0, 5)), *ids)
    return [
        streams.rebuilt(d, key),
        ("XGROUP", "CREATE", key, group, d.pick(0, 5)),
        *[("XREADGROUP", "GROUP", group, "ann", "COUNT", d.randint(1, 6), "STREAMS", key, ">")] * 3,
        ("XACK", key, group, *d.sample(range(streams.LAST_MS), 7)),
        streams.garbled(d, ("XDELEX", key, *references, *listed)),
        streams.garbled(d, ("XACKDEL", key, group, *listed, *references)),
        streams.garbled(d, ("XTRIM", key, *streams.trimming(d), *references)),
        ("XADD", key, *references, *d.maybe(*streams.trimming(d)), f"{streams.LAST_MS}-*", "f", 1),
        ("XRANGE", key, "-", "+"),
        ("XPENDING", key, group),
    ]


@pytest.mark.parametrize("follower", BINARIES)
def test_older_servers_follow_what_these_commands_do(launch, follower):
    primary = launch("--stream-node-max-entries", 3)
    replica = launch(*flags_for(follower), binary=BINARIES[follower]())
    follow(replica, primary)
    for seed in range(20):
        primary.call.pipeline(generate([sys.modules[__name__]], seed, 100))
        assert_same_data(replica, primary)


@pytest.mark.parametrize(
    ("words", "reply", "released"),
    [
        ("SILENT IDS 2 1 5", 1, {"1-0": 0}),
        ("FAIL IDS 2 1 5 FORCE", 2, {"1-0": 1, "5-0": 0}),
        ("FATAL FORCE IDS 2 2 9", 1, {"2-0": 2**63 - 1}),
        ("FATAL IDS 1 3 RETRYCOUNT 7", 1, {"3-0": 7}),
        ("MAYBE IDS 1 1", "ERR mode must be SILENT, FAIL, or FATAL", {}),
        ("FAIL IDS 3 1 2", "ERR number of IDs doesn't match numids", {}),
        ("FAIL IDS 2 1 x", "ERR Invalid stream ID specified as stream command argument", {}),
    ],
)
def test_released_entries_can_be_claimed_at_once(call, words, reply, released):
    assert call("XNACK", "s", "a", *words.split()) == reply
    assert {row[0]: row[3] for row in call("XPENDING", "s", "a", "-", "+", 9) if row[1] == ""} == released
    assert call("XAUTOCLAIM", "s", "a", "bob", 600_000, 0, "JUSTID")[1] == list(released)
