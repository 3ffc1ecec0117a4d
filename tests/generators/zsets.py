"""Sorted-set commands. Ranges by name use keys of their own, whose scores are all equal as those ranges require."""

from support.compare import shape

from .hashes import sample_size, scan_arguments, whole_scan
from .lists import count_option, counted, timeout
from .sets import limit_option, member

NORMALISE = {"ZRANDMEMBER": shape, "ZSCAN": whole_scan}


def score(d):
    odd = d.pick("inf", "-inf", "+inf", "nan", "x", "", "1e400", " 1", "1e3", "0x10")
    return odd if d.random() < 0.06 else d.pick(d.randint(-5, 5), d.randint(-20, 20) / 4)


def score_bound(d):
    return f"{d.pick('', '', '(')}{d.pick(score(d), score(d), '-inf', '+inf')}"


def name_bound(d):
    return (
        d.pick("a", "", "+a", "-a")
        if d.random() < 0.05
        else d.pick("-", "+", *(f"{b}{d.randrange(12)}" for b in "[(["))
    )


def range_options(d):
    stray = d.pick("REV", "BYSCORE", "LIMIT", "x")
    limit = ("LIMIT", d.pick("x", 2**63 - 1) if d.random() < 0.05 else d.randrange(4), d.integer(-2, 5))
    return (*d.maybe(*limit, chance=0.3), *d.maybe("WITHSCORES", chance=0.4), *d.maybe(stray, chance=0.04))


def ranges(d, key, named):
    ranks, scores = (d.integer(), d.integer()), (score_bound(d), score_bound(d))
    names, options = (name_bound(d), name_bound(d)), range_options(d)
    general = (*d.pick((key, *ranks), (key, *scores, "BYSCORE"), (named, *names, "BYLEX")), *d.maybe("REV"), *options)
    return [
        ("ZRANGE", *general),
        ("ZRANGESTORE", d.key("z"), *general),
        (d.pick("ZRANGE", "ZREVRANGE"), key, *ranks, *options),
        (d.pick("ZRANGEBYSCORE", "ZREVRANGEBYSCORE"), key, *scores, *options),
        (d.pick("ZRANGEBYLEX", "ZREVRANGEBYLEX"), named, *names, *options),
        d.pick(("ZCOUNT", key, *scores), ("ZLEXCOUNT", named, *names)),
        d.pick(("ZREMRANGEBYRANK", key, *ranks), ("ZREMRANGEBYSCORE", key, *scores), ("ZREMRANGEBYLEX", named, *names)),
    ]


def algebra(d):
    keys = d.some(lambda: d.key(d.pick("z", "z", "z", "s")), 3)
    # Sums are exact in any order, and never a zero whose sign depends on the encoding.
    weights = [d.pick(1, 2, 3, 0.5, "x" if d.random() < 0.2 else 1) for _ in keys]
    options = (
        *d.maybe("WEIGHTS", *weights, chance=0.3),
        *d.maybe("AGGREGATE", d.pick("SUM", "MIN", "max", "x"), chance=0.3),
        *d.maybe(d.pick("WEIGHTS", "AGGREGATE", "WITHSCORES", "x"), chance=0.05),
    )
    return [
        (d.pick("ZUNION", "ZINTER", "ZDIFF"), *counted(d, keys), *options, *d.maybe("WITHSCORES")),
        (d.pick("ZUNIONSTORE", "ZINTERSTORE", "ZDIFFSTORE"), d.key("z"), *counted(d, keys), *options),
        ("ZINTERCARD", *counted(d, keys), *d.pick(limit_option(d), limit_option(d), options)),
    ]


def commands(d):
    key, named, keys = d.key("z"), f"named{d.randrange(3)}", d.some(lambda: d.key("z"))
    members, pairs = d.some(lambda: member(d)), d.some(lambda: (score(d), member(d)), 6)
    flags = d.some(lambda: d.pick("NX", "XX", "GT", "LT", "CH", "ch", "INCR"), 3)
    many = [word for at in range(d.pick(10, 10, 200)) for word in (at % 7, at)]
    side, with_scores = d.pick("MIN", "MAX", "min", "x"), d.maybe(d.pick("WITHSCORES", "withscores", "x"))
    return [
        ("ZADD", key, *pairs, *d.maybe(1, chance=0.03)),
        ("ZADD", key, *many),
        ("ZADD", key, *flags, *d.pick(pairs, pairs[:2], pairs[:2], pairs[:1])),
        ("ZADD", named, *d.some(lambda: (0, member(d)), 20)),
        ("ZINCRBY", key, score(d), member(d)),
        ("ZREM", key, *members),
        d.pick(("ZCARD", key), ("ZSCORE", key, member(d)), ("ZMSCORE", key, *members)),
        (d.pick("ZRANK", "ZREVRANK"), key, member(d), *d.pick((), ("WITHSCORE",), ("x",), ("WITHSCORE", "x"))),
        (d.pick("ZPOPMIN", "ZPOPMAX"), key, *d.maybe(d.integer(-1, 4)), *d.maybe(1, chance=0.05)),
        ("ZMPOP", *counted(d, keys), side, *count_option(d)),
        d.pick(
            (d.pick("BZPOPMIN", "BZPOPMAX"), *keys, timeout(d)),
            ("BZMPOP", timeout(d), *counted(d, keys), side, *count_option(d)),
        ),
        ("ZRANDMEMBER", key, *d.maybe(sample_size(d), *with_scores, chance=0.8)),
        ("ZSCAN", key, *scan_arguments(d)),
        *ranges(d, key, named),
        *algebra(d),
    ]
