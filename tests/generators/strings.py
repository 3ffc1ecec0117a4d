"""String commands."""

from support.compare import FAR_FUTURE


def expiry_option(d, deadline):
    return d.pick(
        ("EX", d.seconds()),
        ("PX", d.seconds() * 1000),
        ("EXAT", deadline),
        ("PXAT", deadline * 1000),
        (d.pick("EX", "PX", "EXAT", "PXAT"), d.pick(0, -1, "x", 2**63)),
    )


def set_option(d):
    return d.pick("NX", "XX", "GET", "get", "KEEPTTL", ("IFEQ", d.pick("a", "b", "")), expiry_option(d, d.deadline()))


def commands(d):
    key, value = d.key(), d.value()
    number = d.pick("0.1", "-2.5", "1e3", "3.0e-5", "1e17", "inf", "nan", "0x10", " 1", d.uniform(-9, 9), d.integer())
    pairs = d.some(lambda: (d.key(), d.value()))
    # After MSETEX with a past deadline, Valkey counts the keys until it comes across them.
    lasting = d.maybe(*expiry_option(d, FAR_FUTURE))
    return [
        ("SET", key, value),
        ("SET", key, d.randint(-5, 5)),
        ("SET", key, value, *d.some(lambda: set_option(d), 3)),
        ("SET", key, value, set_option(d)[0]),
        ("SETNX", key, value),
        ("SETEX", key, d.pick(d.seconds(), d.seconds(), 0, "x"), value),
        ("PSETEX", key, d.pick(d.seconds() * 1000, -1), value),
        ("GET", key),
        ("GETSET", key, value),
        ("GETDEL", key),
        ("GETEX", key, *d.maybe(*expiry_option(d, d.deadline()), chance=0.7), *d.maybe("PERSIST", chance=0.2)),
        ("DELIFEQ", key, d.pick("a", "b", "", 1)),
        ("MGET", *d.some(d.key)),
        (d.pick("MSET", "MSETNX"), *pairs, *d.maybe("odd", chance=0.05)),
        ("MSETEX", len(pairs) // 2, *pairs, *d.maybe(d.pick("NX", "XX", "KEEPTTL")), *lasting),
        ("APPEND", key, value),
        ("STRLEN", key),
        (d.pick("GETRANGE", "SUBSTR"), key, d.integer(), d.integer()),
        ("SETRANGE", key, d.pick(d.randint(-1, 40), 2**29, "x"), value),
        (d.pick("INCR", "DECR"), key),
        (d.pick("INCRBY", "DECRBY"), key, d.pick(d.integer(), d.edge())),
        ("INCRBYFLOAT", key, number),
        ("PTTL", key),
    ]
