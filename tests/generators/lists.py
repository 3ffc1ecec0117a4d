"""List commands. The blocking ones wait for a millisecond at most."""


def element(d):
    return d.pick("a", "b", "c", d.value(), d.randbytes(3000) if d.random() < 0.3 else "a")


def end(d):
    return "up" if d.random() < 0.03 else d.pick("LEFT", "RIGHT", "left")


def timeout(d):
    return d.pick(-1, "x", "", "1e30", "inf", "nan", "-0.5", " 1") if d.random() < 0.15 else d.pick("0.001", "1e-3")


def counted(d, keys):
    """Keys behind their number, which is sometimes wrong."""
    return (d.pick(0, -1, "x", len(keys) + 1, 99, 2**63 - 1) if d.random() < 0.08 else len(keys), *keys)


def count_option(d):
    return (*d.maybe("COUNT", d.integer(0, 5)), *d.maybe(*d.pick(("COUNT", 1), ("COUNT",), ("x",)), chance=0.05))


def commands(d):
    key, other, keys = d.key("l"), d.key("l"), d.some(lambda: d.key("l"))
    index = d.pick("x", 2**31 - 1, -(2**31)) if d.random() < 0.05 else d.randint(-10, 10)
    search = d.some(lambda: (d.pick("RANK", "COUNT", "MAXLEN", "rank"), d.integer(-3, 6)), 3)
    return [
        (d.pick("LPUSH", "RPUSH"), key, *d.some(lambda: element(d), 8)),
        (d.pick("LPUSH", "RPUSH"), key, *d.some(lambda: element(d), 20)),
        (d.pick("LPUSHX", "RPUSHX"), key, *d.some(lambda: element(d))),
        (d.pick("LPOP", "RPOP"), key, *d.maybe(d.integer(-1, 5)), *d.maybe(1, chance=0.05)),
        ("LLEN", key),
        ("LINDEX", key, index),
        ("LSET", key, index, element(d)),
        ("LRANGE", key, d.integer(-20, 20), d.integer(-20, 20)),
        ("LTRIM", key, d.integer(-30, 4), d.integer(-4, 30)),
        ("LINSERT", key, d.pick("BEFORE", "AFTER", "after", "x"), element(d), element(d)),
        ("LREM", key, d.integer(-2, 2), element(d)),
        ("LPOS", key, element(d), *d.maybe(*search, chance=0.8), *d.maybe("RANK", chance=0.03)),
        ("LMOVE", key, other, end(d), end(d)),
        ("RPOPLPUSH", key, other),
        ("LMPOP", *counted(d, keys), end(d), *count_option(d)),
        d.pick(
            (d.pick("BLPOP", "BRPOP"), *keys, timeout(d)),
            ("BLMOVE", key, other, end(d), end(d), timeout(d)),
            ("BRPOPLPUSH", key, other, timeout(d)),
            ("BLMPOP", timeout(d), *counted(d, keys), end(d), *count_option(d)),
        ),
    ]
