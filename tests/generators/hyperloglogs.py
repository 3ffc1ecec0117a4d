"""HyperLogLog commands. GET compares the bytes, with the cached count."""


def commands(d):
    key, others = d.key("p"), d.some(lambda: d.key("p"), 3)
    many = range(start := d.randrange(5000), start + d.pick(10, 100, 100, 900))
    return [
        ("PFADD", key, *d.maybe(*d.some(d.value), chance=0.9)),
        ("PFADD", key, *many),
        ("PFCOUNT", key),
        ("PFCOUNT", key, *others),
        ("PFMERGE", key, *d.maybe(*others, chance=0.9)),
        ("GET", key),
        d.pick(("DEL", key), ("DEL", key), ("EXPIRE", key, d.seconds())),
    ]
