"""Setting, reading and clearing deadlines."""

from support.compare import clocked

NORMALISE = {"TTL": clocked(1), "EXPIRETIME": clocked(1), "PTTL": clocked(1000), "PEXPIRETIME": clocked(1000)}


def commands(d):
    key = d.key()
    flags = d.maybe(*d.some(lambda: d.pick("NX", "XX", "GT", "LT", "gt", "XX", "LT", "SOON"), 2), chance=0.7)
    return [
        ("SET", key, "v", *d.maybe("KEEPTTL")),
        ("SETNX", key, "v"),
        ("EXPIRE", key, d.seconds(), *flags),
        ("PEXPIRE", key, d.seconds() * 1000, *flags),
        ("EXPIREAT", key, d.deadline(), *flags),
        ("PEXPIREAT", key, d.deadline() * 1000, *flags),
        (d.pick("EXPIRE", "PEXPIRE", "EXPIREAT"), key, d.pick(0, -1, "x", 2**63 - 1, -(2**63)), *flags),
        ("PERSIST", key),
        (d.pick(*NORMALISE), key),
        (d.pick(*NORMALISE), key),
    ]
