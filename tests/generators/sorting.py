"""SORT and SORT_RO, on keys of their own so that no order is left to chance."""


def commands(d):
    source, item = d.pick("sort:list", "sort:set", "sort:zset", "sort:words", "sort:none", "weight:1"), d.randrange(10)
    # Valkey leaves the order of equal names, and of an unsorted set, undefined.
    by_number = ("BY", d.pick("weight:*", "thing:*->weight", "thing:*->", "none:*", "name:*"))
    unsorted = ("BY", "nosort") if source != "sort:set" else ()
    gets = d.some(lambda: ("GET", d.pick("#", "name:*", "thing:*->weight", "thing:*", "fixed", "*", "weight:*->x")), 3)
    options = (
        *d.pick((), ("ALPHA",), by_number, unsorted),
        *d.maybe(d.pick("ASC", "DESC", "desc")),
        *d.maybe("LIMIT", d.integer(-2, 8), d.integer(-2, 8)),
        *d.maybe(*gets),
        *d.maybe("STORE", d.key("l"), chance=0.3),
        *d.maybe(d.pick("LIMIT", "BY", "GET", "STORE", "x"), chance=0.04),
    )
    return [
        [("RPUSH", "sort:list", item), ("LTRIM", "sort:list", -12, -1)],
        ("SADD", "sort:set", item),
        ("ZADD", "sort:zset", d.randrange(5), item),
        [("RPUSH", "sort:words", d.pick("a", "B", "", "1e1", "1.0", "-inf", item)), ("LTRIM", "sort:words", -3, -1)],
        ("SET", f"weight:{item}", d.pick(d.randrange(5), d.uniform(-5, 5))),
        ("SET", f"name:{item}", d.pick("x", "y", 3)),
        ("HSET", f"thing:{item}", "weight", d.randrange(5)),
        *[(d.pick("SORT", "SORT", "SORT_RO"), source, *options)] * 6,
    ]
