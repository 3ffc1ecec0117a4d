"""Bitmap commands."""


def field_step(d):
    kind = d.pick("u1", "u5", "u8", "u63", "i1", "i5", "i8", "i63", "i64", d.pick("i16", "u64", "i0", "I8", "x8"))
    offset = d.pick(d.randrange(70), d.randrange(70), f"#{d.randrange(4)}", d.pick(0, 1, -1, "#-1", "#", 2**32))
    amount = d.pick(d.integer(-300, 300), d.integer(), d.pick(2**63 - 1, -(2**63), 2**62, -(2**62)))
    mode = d.pick("WRAP", "SAT", "FAIL", "sat", "fail", "MAYBE")
    # Valkey saturates a SET of the least integer upwards.
    change = ("INCRBY" if amount == -(2**63) else d.pick("SET", "INCRBY"), kind, offset, amount)
    return d.pick(("GET", kind, offset), change, change, ("OVERFLOW", mode, *change), ("OVERFLOW", mode))


def commands(d):
    key = d.key("b")
    span = [d.integer(-30, 30), d.integer(-30, 30), d.pick("BIT", "BYTE", "bit", "WORD"), "extra"]
    span = span[: d.pick(0, 1, 2, 2, 3, 3, 3, 4)]
    steps = d.some(lambda: field_step(d), 3)
    return [
        ("SET", key, d.pick(d.value(), b"\xff" * d.randrange(12), bytes(d.randrange(12)))),
        ("SETBIT", key, d.pick(d.randrange(100), d.randrange(100), -1, 2**32, "#1"), d.pick(0, 1, 1, d.integer(0, 2))),
        ("GETBIT", key, d.integer(-1, 100)),
        ("BITCOUNT", key, *span),
        ("BITPOS", key, d.pick(0, 1, d.integer(0, 2)), *span),
        ("BITOP", d.pick("AND", "OR", "XOR", "NOT", "not", "NAND"), key, *d.some(lambda: d.key("b"), 3)),
        ("BITFIELD", key, *steps),
        ("BITFIELD", key, *field_step(d)),
        (d.pick("BITFIELD", "BITFIELD_RO"), key, *steps[: d.randrange(8)]),
        ("GET", key),
    ]
