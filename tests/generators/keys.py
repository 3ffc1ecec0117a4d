"""Commands on keys of any type and on whole databases, and LCS."""

from support.compare import shape, unordered

NORMALISE = {
    "KEYS": unordered,
    "RANDOMKEY": shape,
    "SCAN": lambda frame: unordered(frame.value[1]) if frame.kind == "*" else frame,
}


def commands(d):
    key, other = d.any_key(), d.any_key()
    database = d.pick(0, 0, 1, 1, d.pick(16, -1, "x", 2**31))
    pattern = d.pick("*", "k*", "?[0-3]", "[^k]*", "k1", "")
    kind = d.pick("string", "LIST", "zset", "stream", "nothing")
    filters = (*d.maybe("MATCH", pattern), *d.maybe("TYPE", kind), *d.maybe(d.pick("MATCH", "NOVALUES"), chance=0.1))
    lcs_options = d.some(lambda: d.pick("IDX", "IDX", "LEN", "WITHMATCHLEN", ("MINMATCHLEN", d.integer(-1, 3))), 3)
    texts = [word for name in ("k0", "k1") for word in (name, "".join(d.choices("abc", k=d.randrange(20))))]
    return [
        ("SET", d.key(), d.value(), *d.maybe("EXAT", d.deadline())),
        ("MSET", *d.some(lambda: (d.key(), "v"))),
        (d.pick("DEL", "UNLINK"), *d.some(d.any_key, 2)),
        (d.pick("EXISTS", "TOUCH"), *d.some(d.any_key)),
        ("TYPE", key),
        (d.pick("RENAME", "RENAMENX"), key, other),
        ("COPY", key, other, *d.maybe("DB", database), *d.maybe(d.pick("REPLACE", "REPLACE", "DB"))),
        ("MOVE", key, database),
        ("KEYS", pattern),
        ("SCAN", d.pick(0, 0, 0, "x"), "COUNT", d.pick(10_000, 10_000, 10_000, 0, "x"), *filters),
        (d.pick("RANDOMKEY", "DBSIZE"),),
        ("PEXPIRETIME", key),
        d.pick(("SELECT", database), ("SWAPDB", d.pick(0, 1, "x"), database)),
        ("FLUSHDB",) if d.random() < 0.03 else ("OBJECT", d.pick("ENCODING", "REFCOUNT", "NOPE"), "missing"),
        [("MSET", *texts), ("LCS", "k0", d.pick("k1", "k1", key), *d.maybe(*lcs_options, chance=0.8))],
    ]
