"""Streams and their groups. Ids come from a small pool and never from the clock, and entries are short, so that a
stream has one node unless a setting says otherwise."""

from support.compare import Near

LAST_MS = 14
GREATEST = 2**64 - 1
# Idle times are either moments or far more than this, so that the clock decides nothing.
LONG_MS = 10**8
TIMES = {"idle", "inactive", "seen-time", "active-time"}
INDEX_SIZES = {"radix-tree-keys", "radix-tree-nodes"}


def near(frame):
    return Near(int(frame.value), 1000)


def described(frame, name=None):
    """XINFO's reply with its times made rough, and without the size of the index."""
    if frame.kind == ":" and name in TIMES | INDEX_SIZES:
        return near(frame) if name in TIMES else frame.kind
    if not isinstance(frame.value, list):
        return frame
    if name == "pending":
        return [[*row.value[:-2], near(row.value[-2]), row.value[-1]] for row in frame.value]
    names = [None, *(item.value if item.kind == "$" else None for item in frame.value)]
    return frame.kind, [described(item, name) for item, name in zip(frame.value, names)]


def listed(frame):
    if frame.kind != "*" or not frame.value or frame.value[0].kind != "*":
        return frame
    return [[*row.value[:2], near(row.value[2]), row.value[3]] for row in frame.value]


NORMALISE = {"XINFO": described, "XPENDING": listed}


def stream_key(d):
    return f"x{d.randrange(3)}" if d.random() < 0.93 else d.key()


def group(d):
    return d.pick(*["g0"] * 6, "g1", "g1", "g2")


def consumer(d):
    return d.pick("ann", "ann", "bob", "cy", "")


def entry_id(d):
    if d.random() < 0.03:
        return d.pick("-", "+", "$", ">", "x", "", "1-", "-1", "1-1-1", "1-x", "+1", "01-01", " 1", 2**64, "(1", "0-0")
    return d.pick(d.randint(0, LAST_MS), f"{d.randint(0, LAST_MS)}-{d.pick(0, 0, 1, 2)}")


def bound(d, extreme):
    odd = d.pick("(-", "(+", "(", "(0-0", f"({GREATEST}-{GREATEST}", f"({GREATEST}", "(0")
    return d.pick(*[extreme] * 8, *[entry_id(d)] * 6, *[f"({entry_id(d)}"] * 3, odd)


def fields(d):
    def text():
        return d.pick("", "a", "007", d.randint(-20, 20), d.randrange(10**7), d.edge(), d.randbytes(3))

    return d.pick(["f", text()], ["f", text()], ["f", text(), "g", text()], [text(), text()])


def trimming(d):
    how = d.pick((), ("=",), ("~",), ("~",))
    threshold = d.pick(("MAXLEN", *how, d.integer(0, 12)), ("minid", *how, entry_id(d)))
    return (*threshold, *d.maybe("LIMIT", d.integer(0, 9), chance=0.4 if "~" in how else 0.03))


def garbled(d, command):
    """Now and then with a word too many or too few."""
    if d.random() > 0.04:
        return command
    at = d.randrange(1, len(command))
    extra = d.pick("COUNT", "LIMIT", "MAXLEN", "NOACK", "MKSTREAM", "JUSTID", "IDLE", "FULL", 1)
    return d.pick(command[:-1], (*command, extra), (*command[:at], extra, *command[at:]))


def rebuilt(d, key):
    ids = sorted({(d.randint(1, d.pick(6, LAST_MS)), d.pick(0, 0, 0, 1)) for _ in range(d.randint(1, 12))})
    adds = [("XADD", key, f"{ms}-{sequence}", *fields(d)) for ms, sequence in ids]
    return [("DEL", key), *adds, ("XGROUP", "CREATE", key, "g0", 0)]


def group_read(d, key):
    keys = [key, *d.maybe(stream_key(d), chance=0.2)]
    options = (*d.maybe("COUNT", d.integer(-1, 4), chance=0.7), *d.maybe("NOACK", chance=0.15))
    ids = [d.pick(">", ">", ">", ">", 0, entry_id(d)) for _ in keys]
    return ("XREADGROUP", "GROUP", group(d), consumer(d), *options, "STREAMS", *keys, *ids)


def commands(d):
    key, name, who, ids = stream_key(d), group(d), consumer(d), d.some(lambda: entry_id(d))
    keys = d.some(lambda: stream_key(d), 3)
    count, position = d.maybe("COUNT", d.integer(-1, 5)), d.pick(0, "$", entry_id(d))
    entries_read = d.maybe("ENTRIESREAD", d.integer(-2, 12), chance=0.25)
    new_id = d.pick(entry_id(d), f"{d.randint(0, LAST_MS)}-*", f"{LAST_MS}-*", f"{LAST_MS}-*")
    if d.random() < 0.01:
        new_id = d.pick(f"{GREATEST}-{GREATEST}", f"{LAST_MS}-{GREATEST}", f"{GREATEST}-*", "-*", "x-*", "1*")
    read = ("XREAD", *count, "STREAMS", *keys, *(d.pick(0, "$", "+", entry_id(d)) for _ in keys))
    waiting = d.pick(read, group_read(d, key))
    min_idle = d.pick(0, 0, 0, -1, LONG_MS, LONG_MS, "x")
    claim_options = (
        *d.maybe(*d.pick(("IDLE", d.pick(10 * LONG_MS, -5, "x")), ("TIME", d.pick(1000, -1, 2**62, "x"))), chance=0.3),
        *d.maybe("RETRYCOUNT", d.integer(-1, 5), chance=0.2),
        *d.maybe("FORCE", chance=0.3),
        *d.maybe("JUSTID", chance=0.3),
        *d.maybe("LASTID", entry_id(d), chance=0.1),
    )
    # Valkey allocates room for XAUTOCLAIM's count at once.
    small_count = d.maybe("COUNT", d.pick(d.randint(-1, 5), "x", 2**63 - 1))
    history = (*d.maybe("ENTRIESADDED", d.integer(-1, 30)), *d.maybe("MAXDELETEDID", entry_id(d), chance=0.3))
    selection = (*d.maybe("IDLE", min_idle, chance=0.3), bound(d, "-"), bound(d, "+"), d.integer(-1, 9), *d.maybe(who))
    add_options = (*d.maybe("NOMKSTREAM", chance=0.2), *d.maybe(*trimming(d), chance=0.2))
    plain = [
        *[("XADD", key, *add_options, new_id, *fields(d))] * 3,
        ("XTRIM", key, *trimming(d)),
        ("XDEL", key, *ids),
        ("XSETID", key, d.pick(LAST_MS, entry_id(d)), *history),
        d.pick(("XLEN", key), ("XINFO", "CONSUMERS", key, name)),
        ("XRANGE", key, bound(d, "-"), bound(d, "+"), *count),
        ("XREVRANGE", key, bound(d, "+"), bound(d, "-"), *count),
        read,
        *[group_read(d, key)] * 4,
        ("XACK", key, name, *ids),
        ("XPENDING", key, name, *d.maybe(*selection, chance=0.7)),
        *[("XCLAIM", key, name, who, min_idle, *ids, *claim_options)] * 2,
        ("XAUTOCLAIM", key, name, who, min_idle, bound(d, "-"), *small_count, *d.maybe("JUSTID")),
        ("XGROUP", "CREATE", key, name, position, *d.maybe("MKSTREAM"), *entries_read),
        ("XGROUP", "SETID", key, name, position, *entries_read),
        d.pick(
            ("XGROUP", "DESTROY", key, d.pick("g1", "g2", name)),
            ("XGROUP", "CREATECONSUMER", key, name, who),
            ("XGROUP", "DELCONSUMER", key, name, who),
        ),
        *[("XINFO", "GROUPS", key)] * 3,
        ("XINFO", "STREAM", key, *d.maybe("FULL", *count)),
    ]
    return [
        *(garbled(d, command) for command in plain),
        rebuilt(d, key),
        [("MULTI",), (waiting[0], "BLOCK", d.pick(0, 10, -1, "x", 0.5), *waiting[1:]), ("EXEC",)],
        d.pick(("COPY", key, stream_key(d), "REPLACE"), ("TYPE", key)),
    ]
