"""String and bitmap commands. The comparison with Valkey covers their options in breadth."""

import random

import pytest

from support.client import to_bytes
from support.compare import compare_replies

TOO_LONG = "ERR string exceeds maximum allowed size (proto-max-bulk-len)"
BAD_OFFSET = "ERR bit offset is not an integer or out of range"


def test_keys_and_values_of_any_bytes_and_size_come_back_unchanged(any_client):
    dice = random.Random(1)
    sizes = [0, 1, 7, 8, 44, 45, 127, 128, 255, 256, 257, 4096, 65535, 65536, 3_000_000]
    pairs = {b"\r\n\0" + dice.randbytes(size): dice.randbytes(dice.choice(sizes)) for size in sizes[:-1] * 3}
    pairs |= {dice.randbytes(size % 9): dice.randbytes(size) for size in sizes}
    assert set(any_client.pipeline(("SET", *pair) for pair in pairs.items())) == {"OK"}
    assert [to_bytes(value) for value in any_client("MGET", *pairs)] == list(pairs.values())


@pytest.mark.parametrize("text", ["0", "-1", "-0", "007", "+1", " 1", "1e3", str(2**63 - 1), str(-(2**63)), str(2**63)])
def test_text_that_looks_like_a_number_keeps_its_spelling(client, text):
    replies = client.pipeline([("SET", "k", text), ("GET", "k"), ("STRLEN", "k"), ("APPEND", "k", "x"), ("GET", "k")])
    assert replies == ["OK", text, len(text), len(text) + 1, text + "x"]


def test_conditional_writes(client):
    assert client("SET", "k", "a", "XX") is None
    assert client("SET", "k", "a", "NX") == "OK"
    assert client("SET", "k", "b", "NX", "GET") == "a"
    assert client("SETNX", "k", "b") == 0
    assert client("SET", "k", "b", "IFEQ", "x") is None
    assert client("SET", "k", "b", "IFEQ", "a") == "OK"
    assert client("DELIFEQ", "k", "a") == 0
    assert client("DELIFEQ", "k", "b") == 1
    assert client.pipeline([("SETNX", "k", "c"), ("GETDEL", "k"), ("GETDEL", "k")]) == [1, "c", None]


def test_conditional_multi_key_writes_are_all_or_nothing(any_client):
    keys = [f"k{i}" for i in range(20)]
    pairs = [word for key in keys for word in (key, "new")]
    any_client("SET", keys[-1], "old")
    assert any_client("MSETNX", *pairs) == 0
    assert any_client("MSETEX", 20, *pairs, "XX", "EX", 100) == 0
    assert any_client("MGET", *keys) == [None] * 19 + ["old"]
    assert any_client("MSETEX", 20, *pairs, "EXAT", 4_000_000_000) == 1
    assert any_client.pipeline(("EXPIRETIME", key) for key in keys) == [4_000_000_000] * 20


def test_the_last_value_of_a_repeated_key_wins(any_client):
    assert any_client("MSET", "a", 1, "b", 2, "a", 3) == "OK"
    assert any_client("MGET", "a", "b", "a", "none") == ["3", "2", "3", None]


def test_counters(client):
    assert client.pipeline([("INCR", "n"), ("INCRBY", "n", 10), ("DECR", "n"), ("DECRBY", "n", 15)]) == [1, 11, 10, -5]
    assert client("INCRBYFLOAT", "n", "5.1") == "0.1"
    assert client("INCR", "n") == "ERR value is not an integer or out of range"
    assert client("INCRBYFLOAT", "n", "inf") == "ERR increment would produce NaN or Infinity"
    client("SET", "n", 2**63 - 1)
    assert client("INCR", "n") == "ERR increment or decrement would overflow"
    assert client("DECRBY", "n", -(2**63)) == "ERR decrement would overflow"
    assert client("GET", "n") == str(2**63 - 1)


def test_ranges(client):
    assert client("SETRANGE", "k", 5, "") == 0
    assert client("EXISTS", "k") == 0
    assert client("SETRANGE", "k", 2, "abc") == 5
    assert client("GETRANGE", "k", 1, -2) == "\0ab"
    assert client("SUBSTR", "k", -2, 100) == "bc"
    assert client("SETRANGE", "k", 2**29, "x") == TOO_LONG
    assert client("SETRANGE", "k", 2**63 - 1, "x") == TOO_LONG


def test_a_value_grows_through_every_size(client):
    pieces = [f"{i}," * (1 + i // 50) for i in range(1500)]
    client.pipeline(("APPEND", "k", piece) for piece in pieces)
    assert client("GET", "k") == "".join(pieces)


def test_longest_common_subsequence(client):
    client("MSET", "a", "ohmytext", "b", "mynewtext")
    assert client("LCS", "a", "b") == "mytext"
    assert client("LCS", "a", "b", "LEN") == 6
    assert client("LCS", "a", "b", "IDX") == ["matches", [[[4, 7], [5, 8]], [[2, 3], [0, 1]]], "len", 6]
    assert client("LCS", "a", "b", "IDX", "MINMATCHLEN", 4, "WITHMATCHLEN")[1] == [[[4, 7], [5, 8], 4]]
    client("MSET", "a", "x" * 20_000, "b", "y" * 20_000)
    assert client("LCS", "a", "b") == "ERR Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len"


def test_single_bits(client):
    assert client.pipeline([("SETBIT", "k", 9, 1), ("SETBIT", "k", 9, 1), ("GET", "k")]) == [0, 1, "\0@"]
    assert client.pipeline(("GETBIT", "k", offset) for offset in (8, 9, 2**32 - 1)) == [0, 1, 0]
    assert client("SETBIT", "k", 2**32, 1) == BAD_OFFSET
    assert client("BITFIELD", "k", "SET", "u8", f"#{2**29}", 1) == BAD_OFFSET
    assert client("SETBIT", "k", 0, 2) == "ERR bit is not an integer or out of range"


def test_bit_fields(client):
    assert client("BITFIELD", "k", "SET", "i8", "#1", -100, "GET", "u8", 8) == [0, 156]
    overflows = [word for mode in ("FAIL", "WRAP", "SAT") for word in ("OVERFLOW", mode, "INCRBY", "u8", 8, 200)]
    assert client("BITFIELD", "k", *overflows) == [None, 100, 255]
    assert client("BITFIELD_RO", "k", "GET", "i4", 6) == [3]
    assert client("BITFIELD_RO", "k", "SET", "i4", 6, 1) == "ERR BITFIELD_RO only supports the GET subcommand"


def test_long_bitmaps_match_valkey(server, reference):
    dice = random.Random(1)
    values = {"a": dice.randbytes(1001), "b": bytes(700) + b"\x10" + bytes(70), "c": b"\xff" * 333 + b"\xfe"}
    script = [("SET", *pair) for pair in values.items()]
    for _ in range(500):
        key, unit = dice.choice("abcd"), dice.choice(["BIT", "BYTE"])
        span = [dice.randint(-1100, 1100) * (7 if unit == "BIT" else 1) for _ in range(2)]
        script += [("BITCOUNT", key, *span, unit), ("BITPOS", key, dice.randrange(2), *span, unit)]
        script += [("BITOP", dice.choice(["AND", "OR", "XOR"]), "d", *dice.sample("abcde", 2)), ("GET", "d")]
    compare_replies(server.call, reference.call, script, seed=1)
