"""MULTI blocks around string, expiry and key commands."""

from . import expiry, keys, strings


def commands(d):
    def one():
        step = d.choice(d.pick(strings, expiry, keys).commands(d))
        return step if isinstance(step, list) else [step]

    body = [command for _ in range(d.randrange(5)) for command in one()]
    mistake = d.maybe(d.pick(("NOSUCH",), ("GET",), ("MULTI",), ("WATCH", "k0"), ("UNWATCH",)), chance=0.1)
    block = [("MULTI",), *body, *mistake, (d.pick("EXEC", "EXEC", "EXEC", "DISCARD"),)]
    return [block, [("WATCH", *d.some(d.key)), *one(), *block], (d.pick("UNWATCH", "EXEC", "DISCARD"),)]
