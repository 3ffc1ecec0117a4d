"""Geo commands, on places around a few towns, the 180th meridian and the edges of the map."""

TOWNS = [(13.4, 38.1), (13.4, 38.1), (-0.01, 0.01), (179.9, -17), (-70, -67), (20, 84)]
UNITS_PER_DEGREE = {"m": 111_000, "KM": 111, "ft": 364_000, "mi": 69}


def place(d, town, degrees):
    longitude, latitude = (angle + d.uniform(-degrees, degrees) for angle in town)
    if d.random() < 0.01:
        return d.pick((181, 0), (0, -86), ("x", 0), (0, "inf"), (180, latitude / 2), (longitude / 2, 85.05112878))
    return (longitude + 180) % 360 - 180, min(max(latitude, -85), 85)


def lengths(d, degrees, count):
    unit = d.choice(list(UNITS_PER_DEGREE))
    words = [d.uniform(0, 3 * degrees) * UNITS_PER_DEGREE[unit] for _ in range(count)] + [unit]
    if d.random() < 0.06:
        words[d.randrange(count + 1)] = d.pick(0, -1, "inf", "yd", 1e9)
    return words


def shuffled(d, *options):
    """The options in any order, now and then with a word too many or too few."""
    words = [word for option in d.sample(options, len(options)) for word in option]
    return d.pick(words[:-1], [*words, "COUNT"], [*words, "STOREDIST"]) if d.random() < 0.05 else words


def commands(d):
    key, town, degrees = d.key("g"), d.choice(TOWNS), d.pick(0.001, 0.1, 0.1, 3, 3, 60)

    def member():
        return f"m{d.randrange(d.pick(10, 200))}"

    def point():
        return place(d, town, degrees)

    corners = d.randint(3, 6)
    # Valkey finds nothing in a polygon whose centre is off the map, so none reaches far towards a pole.
    vertices = [angle for _ in range(corners) for angle in place(d, town, min(degrees, (85 - abs(town[1])) / 2))]
    polygon = ("BYPOLYGON", d.pick(*[corners] * 9, d.integer(2, 7)), *vertices)
    centre = d.pick(("FROMMEMBER", member()), ("FROMLONLAT", *point()))
    extent = d.pick(("BYRADIUS", *lengths(d, degrees, 1)), ("BYBOX", *lengths(d, degrees, 2)))
    area = d.pick(
        *[[centre, extent]] * 6, [polygon], [polygon], d.choices([centre, extent, polygon], k=d.randint(1, 3))
    )
    circle = d.pick(("GEORADIUS", key, *point()), ("GEORADIUSBYMEMBER", key, member())) + (*lengths(d, degrees, 1),)
    details = [d.maybe(word, chance=0.4) for word in ("WITHDIST", "WITHCOORD", "withhash")]
    limits = [d.maybe(d.pick("ASC", "DESC")), d.maybe("COUNT", d.integer(0, 8), *d.maybe("ANY", chance=0.3))]
    # Distances that serve as scores put many members in one place, and servers may cut such ties differently.
    by_place, by_distance = ("STORE", d.key("g")), ("STOREDIST", f"z{d.randrange(8)}")
    store = d.pick([by_place], [by_distance], [by_place, by_distance], [by_place, *details])
    options = [*d.maybe(d.pick("NX", "xx"), chance=0.3), *d.maybe("CH"), *d.maybe("XX", chance=0.03)]
    return [
        *[("GEOADD", key, *options, *d.some(lambda: (*point(), member()), 40))] * 4,
        ("GEOPOS", key, *d.maybe(*d.some(member), chance=0.9)),
        ("GEOHASH", key, *d.maybe(*d.some(member), chance=0.9)),
        ("GEODIST", key, member(), member(), *d.maybe(d.pick("m", "km", "FT", "mi", "yd")), *d.maybe(1, chance=0.05)),
        *[("GEOSEARCH", key, *shuffled(d, *area, *limits, *details))] * 3,
        (circle[0] + d.pick("", "_RO"), *circle[1:], *shuffled(d, *limits, *details)),
        d.pick(
            ("GEOSEARCHSTORE", by_place[1], key, *shuffled(d, *area, *limits)),
            ("GEOSEARCHSTORE", by_distance[1], key, *shuffled(d, *area, *limits, ["STOREDIST"])),
            (circle[0] + d.pick("", "", "", "_RO"), *circle[1:], *shuffled(d, *limits, *store)),
        ),
    ]
