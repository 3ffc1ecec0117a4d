"""Hash commands."""

from support.compare import shape, unordered, unordered_pairs


def whole_scan(frame):
    """For a scan whose COUNT covers the whole collection."""
    return (frame.value[0], unordered(frame.value[1])) if frame.kind == "*" else frame


NORMALISE = {
    "HGETALL": unordered_pairs,
    "HKEYS": unordered,
    "HVALS": unordered,
    "HRANDFIELD": shape,
    "HSCAN": whole_scan,
}


def field(d):
    return d.pick(f"f{d.randrange(6)}", f"f{d.randrange(6)}", d.randrange(4), "", "f" * 70 if d.random() < 0.1 else "f")


def sample_size(d):
    return d.pick("x", "", 2**63 - 1, 2**62, -(2**63), "1.0") if d.random() < 0.1 else d.randint(-6, 12)


def scan_arguments(d):
    flag = d.pick("NOVALUES", "NOSCORES", "novalues", "MATCH", "x")
    return (
        d.pick("x", "", "1.5", 2**64) if d.random() < 0.05 else 0,
        "COUNT",
        d.pick(0, -1, "x") if d.random() < 0.05 else 100_000,
        *d.maybe("MATCH", d.pick("*", "f*", "m*", "?", "*[12]", "")),
        *d.maybe("TYPE", "string", chance=0.03),
        *d.maybe(flag, chance=0.3),
    )


def commands(d):
    key, fields = d.key("h"), d.some(lambda: field(d))
    pairs = d.some(lambda: (field(d), d.pick(d.randint(-9, 9), d.randint(-9, 9), "v", d.value())))
    step = d.pick("0.1", "-2.5", "1e3", "1e17", "inf", "nan", " 1", "1e4932", d.uniform(-9, 9), d.integer())
    count = d.integer(-1, 5) if d.random() < 0.1 else len(fields)
    with_values = d.pick((), ("WITHVALUES",), ("withvalues",), (), ("x",), ("WITHVALUES", "x"))
    return [
        ("HSET", key, *pairs),
        (d.pick("HSET", "HMSET"), key, *pairs, *d.maybe("odd", chance=0.1)),
        ("HSETNX", key, field(d), d.value()),
        ("HGET", key, field(d)),
        ("HMGET", key, *fields),
        ("HDEL", key, *fields),
        ("HGETDEL", key, "x" if d.random() < 0.05 else "FIELDS", count, *fields),
        (d.pick("HEXISTS", "HSTRLEN"), key, field(d)),
        (d.pick("HLEN", "HKEYS", "HVALS", "HGETALL"), key),
        ("HINCRBY", key, field(d), d.pick(d.integer(), d.edge())),
        ("HINCRBYFLOAT", key, field(d), step),
        ("HRANDFIELD", key, *d.maybe(sample_size(d), *with_values, chance=0.8)),
        ("HSCAN", key, *scan_arguments(d)),
    ]
