"""Set commands."""

from support.compare import shape, unordered

from .hashes import sample_size, scan_arguments, whole_scan
from .lists import counted

NORMALISE = {
    **dict.fromkeys(("SMEMBERS", "SINTER", "SUNION", "SDIFF"), unordered),
    "SPOP": shape,
    "SRANDMEMBER": shape,
    "SSCAN": whole_scan,
}


def member(d):
    return d.pick(f"m{d.randrange(8)}", d.value()) if d.random() < 0.2 else d.randrange(12)


def limit_option(d):
    return (*d.maybe("LIMIT", d.integer(-1, 4)), *d.maybe(*d.pick(("LIMIT", 1), ("LIMIT",), ("x",)), chance=0.1))


def commands(d):
    key, keys, members = d.key("s"), d.some(lambda: d.key("s")), d.some(lambda: member(d), 8)
    pop = ("SPOP", key, *d.maybe(d.integer(-1, 9)), *d.maybe(1, chance=0.05))
    return [
        ("SADD", key, *members),
        ("SADD", key, *members),
        ("SADD", key, *d.pick(members, members, range(d.pick(20, 200, 600)))),
        ("SREM", key, *members),
        (d.pick("SCARD", "SMEMBERS"), key),
        ("SISMEMBER", key, member(d)),
        ("SMISMEMBER", key, *members),
        ("SMOVE", key, d.key("s"), member(d)),
        (d.pick("SINTER", "SUNION", "SDIFF"), *keys),
        (d.pick("SINTERSTORE", "SUNIONSTORE", "SDIFFSTORE"), key, *keys),
        ("SINTERCARD", *counted(d, keys), *limit_option(d)),
        ("SRANDMEMBER", key, *d.maybe(sample_size(d), chance=0.8), *d.maybe(1, chance=0.05)),
        ("SSCAN", key, *scan_arguments(d)),
        # What is left after a pop differs between servers, so it goes too.
        d.pick([pop, ("SCARD", key), ("DEL", key)], ("SCARD", key)),
    ]
