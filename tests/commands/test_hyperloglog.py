"""HyperLogLog: Valkey's bytes and estimates, the cached count, and damaged values."""

import random

import pytest

from support import Error
from support.client import to_bytes
from support.compare import compare_replies
from support.replication import assert_same_data, follow

DAMAGED = "INVALIDOBJ Corrupted HLL object detected"
NOT_A_SKETCH = "WRONGTYPE Key is not a valid HyperLogLog string value."
STALE_SPARSE_HEADER = b"HYLL\1" + bytes(10) + b"\x80"


def is_cached(call, key):
    return to_bytes(call("GETRANGE", key, 15, 15)) < b"\x80"


@pytest.mark.parametrize("limit", [0, 100, 3000, 20_000])
def test_a_growing_sketch_has_valkeys_bytes_and_estimates(server, reference, limit):
    script = [("CONFIG", "SET", "hll-sparse-max-bytes", limit)]
    for start in range(0, 30_000, 150):
        script += [("PFADD", "all", *range(start, start + 150)), ("GET", "all"), ("PFCOUNT", "all"), ("GET", "all")]
        if start % 1500 == 0:
            script += [("PFADD", start, *range(start, start + 700)), ("PFMERGE", "some", start), ("GET", "some")]
    compare_replies(server.call, reference.call, script, seed=1)


def test_crowded_and_high_registers_merge_and_count_as_in_valkey(server, reference):
    dice, script = random.Random(1), []
    for _ in range(300):
        # Forty runs of one to four registers each, at the start of the sketch.
        lengths = [dice.randrange(4) for _ in range(40)]
        runs = bytes(dice.choice((0, 0x80, 0x80, 0x84, 0xFC)) | length for length in lengths)
        rest = (0x4000 | 16383 - 40 - sum(lengths)).to_bytes(2)
        script += [("SET", "from", STALE_SPARSE_HEADER + runs + rest), ("PFMERGE", "to", "from"), ("GET", "to")]
        script += [("PFCOUNT", "to")] + [("DEL", "to")] * (dice.random() < 0.3)
    for highest in range(2, 53, 5):
        bits = sum(dice.randrange(highest) << 6 * register for register in range(256))
        script += [("SET", "dense", b"HYLL" + bytes(11) + b"\x80" + bits.to_bytes(192, "little") * 64)]
        script += [("PFCOUNT", "dense"), ("PFCOUNT", "dense", "to")]
    compare_replies(server.call, reference.call, script, seed=1)


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_sketches_on_any_shards_count_and_merge_together(launch, shards):
    call, days = launch(shards=shards).call, [f"day:{n}" for n in range(20)]
    call.pipeline(("PFADD", day, *range(n * 500, n * 500 + 1000)) for n, day in enumerate(days))
    assert call("PFMERGE", "month", *days) == "OK"
    assert call("PFCOUNT", *days) == call("PFCOUNT", "month") == pytest.approx(10_500, rel=0.03)


@pytest.mark.parametrize("elements", [10, 5000], ids=["sparse", "dense"])
def test_only_a_new_element_spoils_the_cached_count_or_a_watch(server, client, elements):
    client.pipeline([("PFADD", "k", *range(elements)), ("EXPIRE", "k", 1000)])
    assert not is_cached(client, "k")
    client.pipeline([("PFCOUNT", "k"), ("WATCH", "k")])
    assert server.call("PFADD", "k", 1, 2) == 0
    assert is_cached(client, "k")
    assert client.pipeline([("MULTI",), ("EXEC",), ("WATCH", "k")])[1] == []
    assert server.call("PFADD", "k", *range(-50, 0)) == 1
    assert not is_cached(client, "k")
    assert client.pipeline([("MULTI",), ("EXEC",)])[1] is None
    assert client("TTL", "k") > 0


def test_a_replica_counts_without_changing_its_copy(launch):
    primary, replica = launch(), launch()
    primary.call("PFADD", "k", "a", "b", "c")
    follow(replica, primary)
    assert replica.call("PFCOUNT", "k") == 3
    assert_same_data(replica, primary)
    assert primary.call("PFCOUNT", "k") == 3
    assert_same_data(replica, primary)
    assert is_cached(replica.call, "k")


@pytest.mark.parametrize(
    ("value", "error"),
    [
        (b"", NOT_A_SKETCH),
        (b"12345", NOT_A_SKETCH),
        (STALE_SPARSE_HEADER[:15], NOT_A_SKETCH),
        (b"HYLL\2" + bytes(11) + b"\x7f\xff", NOT_A_SKETCH),
        (b"HYLL" + bytes(12 + 12287), NOT_A_SKETCH),
        (STALE_SPARSE_HEADER, DAMAGED),
        (STALE_SPARSE_HEADER + b"\x7f", DAMAGED),
        (STALE_SPARSE_HEADER + b"\x7f\xfe", DAMAGED),
        (STALE_SPARSE_HEADER + b"\x7f\xfe\x83", DAMAGED),
        (STALE_SPARSE_HEADER + b"\x7f\xff" * (2**18 + 1) + b"\x83", DAMAGED),
    ],
    ids=range(10),
)
def test_a_damaged_value_is_refused_and_left_alone(server, reference, value, error):
    readers = [("PFCOUNT", "bad"), ("PFCOUNT", "good", "bad"), ("PFMERGE", "bad", "good"), ("PFMERGE", "new", "bad")]
    for call in server.call, reference.call:
        call.pipeline([("SET", "bad", value), ("PFADD", "good", "a")])
        assert call.pipeline([*readers, ("PFDEBUG", "TODENSE", "bad")]) == [error] * 5
        assert (to_bytes(call("GET", "bad")), call("EXISTS", "new")) == (value, 0)


def test_randomly_damaged_values_get_valkeys_replies(server, reference):
    dice, script = random.Random(1), []
    for _ in range(400):
        script += [("DEL", "k", "to"), ("PFADD", "k", *dice.sample(range(9999), dice.choice((5, 100, 2000))))]
        script += [("SETRANGE", "k", dice.randrange(26), dice.randbytes(1)), ("PFADD", "k", dice.random())]
        script += [("PFCOUNT", "k"), ("PFCOUNT", "k", "k"), ("PFMERGE", "to", "k"), ("GET", "k"), ("GET", "to")]
    compare_replies(server.call, reference.call, script, seed=1)


def test_an_add_that_meets_damage_adds_nothing(client):
    half = STALE_SPARSE_HEADER + b"\x5f\xff"
    client("SET", "k", half)
    assert client("PFADD", "k", *range(100)) == DAMAGED
    assert to_bytes(client("GET", "k")) == half


def test_pfdebug_shows_what_valkey_shows(server, reference):
    script = [("PFDEBUG", "ENCODING", "k"), ("PFADD", "k", *range(300)), ("PFDEBUG", "NOSUCH", "k")]
    for convert in "TODENSE", "GETREG":
        script += [("COPY", "k", convert)]
        script += [("PFDEBUG", step, convert) for step in ("ENCODING", "DECODE", convert) * 2] + [("GET", convert)]
    compare_replies(server.call, reference.call, script, seed=1)


def test_a_sketch_made_dense_by_hand_is_dense_after_a_restart(launch):
    server = launch("--appendonly", "yes")
    server.call.pipeline([("PFADD", "k", "a"), ("PFDEBUG", "TODENSE", "k"), ("PFADD", "k", "b")])
    server.restart()
    assert server.call.pipeline([("PFDEBUG", "ENCODING", "k"), ("PFCOUNT", "k")]) == ["dense", 2]


def test_pfcount_is_a_write_to_a_read_only_script(client):
    script = "return redis.call('PFCOUNT', KEYS[1])"
    assert client("EVAL", script, 1, "k") == 0
    assert isinstance(client("EVAL_RO", script, 1, "k"), Error)


def test_the_self_test_passes(client):
    assert client("PFSELFTEST") == "OK"
