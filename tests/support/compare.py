"""Runs seeded random commands on two servers and compares every reply, then the data.

Each module in tests/generators covers one command family and defines:

    def commands(d: Dice) -> list[Command]     the alternatives for one step; one is picked at random
    NORMALISE = {"SMEMBERS": unordered}        optional: how to compare replies that may rightly differ

An alternative is a tuple of words, or a list of such tuples that run one after another.
"""

import importlib
import pkgutil
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, TypeVar

from .client import Client, Command, Frame, to_bytes, to_text

T = TypeVar("T")
Normaliser = Callable[[Frame], object]

FAR_FUTURE = 4_000_000_000
CLOCK_SLACK_SECONDS = 60


class Dice(random.Random):
    """Arguments from small pools, so that commands meet each other's keys, with a bad one now and then."""

    def pick(self, *options: T) -> T:
        return self.choice(options)

    def maybe(self, *words: object, chance: float = 0.5) -> tuple[object, ...]:
        """The words or nothing, to be spliced into a command."""
        return words if self.random() < chance else ()

    def some(self, make: Callable[[], object], most: int = 4) -> list[object]:
        """One to `most` results of `make`; tuples are flattened."""
        made = [make() for _ in range(self.randint(1, most))]
        return [word for item in made for word in (item if isinstance(item, tuple) else (item,))]

    def key(self, family: str = "k") -> str:
        """Mostly one of the family's own keys, sometimes one that any family may have written."""
        return f"{family if self.random() < 0.85 else 'k'}{self.randrange(8)}"

    def any_key(self) -> str:
        return self.key(self.pick("k", "k", "b", "l", "h", "s", "z"))

    def value(self) -> object:
        size = self.pick(1, 3, 20, 70, 300)
        return self.pick("", "a", "b", "007", "1.5", self.randint(-20, 20), self.edge(), self.randbytes(size))

    def edge(self) -> object:
        """A number at a limit, or something that only looks like one."""
        return self.pick(2**63 - 1, -(2**63), 2**63, 2**31, -(2**31) - 1, "x", "", "1.0", "+1", " 1", "-0", "01")

    def integer(self, low: int = -10, high: int = 10) -> object:
        return self.edge() if self.random() < 0.04 else self.randint(low, high)

    def seconds(self) -> int:
        """A TTL that outlasts the run, and is too far from any other for the clock to decide between them."""
        return self.randrange(1, 1_000_000) * 1000

    def deadline(self) -> int:
        """A Unix time in seconds: long past, or one of a few that are later than any TTL."""
        return 1_000_000 if self.random() < 0.1 else FAR_FUTURE + self.randrange(4) * 1000


def unordered(frame: Frame, width: int = 1) -> object:
    """Ignores the order of an aggregate's items, taken `width` at a time."""
    if not isinstance(frame.value, list):
        return frame
    return frame.kind, sorted(repr(frame.value[at : at + width]) for at in range(0, len(frame.value), width))


def unordered_pairs(frame: Frame) -> object:
    return unordered(frame, 2)


def shape(frame: Frame) -> object:
    """Keeps only types and lengths, for replies that are random."""
    if isinstance(frame.value, list):
        return frame.kind, [shape(child) for child in frame.value]
    return frame if frame.kind == "-" else (frame.kind, frame.value is None)


class Near:
    """A time that equals any other within the slack. The negative codes for "none" must match exactly."""

    def __init__(self, value: int, per_second: int) -> None:
        self.value, self.slack = value, CLOCK_SLACK_SECONDS * per_second if value >= 0 else 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Near) and abs(self.value - other.value) <= min(self.slack, other.slack)

    def __repr__(self) -> str:
        return f"~{self.value}"


def clocked(per_second: int) -> Normaliser:
    """For an integer reply that depends on when the command ran."""
    return lambda frame: Near(int(frame.value), per_second) if frame.kind == ":" else frame


def families() -> dict[str, ModuleType]:
    package = importlib.import_module("generators")
    names = sorted(module.name for module in pkgutil.iter_modules(package.__path__))
    return {name: importlib.import_module(f"generators.{name}") for name in names}


def disturbance(d: Dice) -> list[Command]:
    """Keeps wrong types, missing keys and TTLs in every family's way."""
    key = d.any_key()
    return [("SET", d.key(), d.value()), ("RPUSH", d.key(), "x"), ("DEL", key), ("EXPIREAT", key, d.deadline())]


def generate(modules: Sequence[ModuleType], seed: int, steps: int) -> list[Command]:
    dice = Dice(seed)
    script: list[Command] = []
    for _ in range(steps):
        source = disturbance if dice.random() < 0.06 else dice.choice(modules).commands
        step: Any = dice.choice(source(dice))
        script += step if isinstance(step, list) else [step]
    return script


def normalised(script: Sequence[Command], replies: Sequence[Frame], rules: Mapping[str, Normaliser]) -> list[object]:
    """Applies each command's rule to its reply, also where that arrives inside EXEC's."""
    queued: list[Command] = []
    results: list[object] = []
    for command, frame in zip(script, replies):
        name = to_text(to_bytes(command[0])).upper()
        if frame == ("+", "QUEUED"):
            queued.append(command)
            results.append(frame)
        elif name == "EXEC" and isinstance(frame.value, list) and len(frame.value) == len(queued):
            results.append(normalised(queued, frame.value, rules))
        else:
            results.append(rules[name](frame) if name in rules else frame)
        if name in ("EXEC", "DISCARD", "RESET"):
            queued = []
    return results


def by_name(flat: Sequence[Any]) -> dict[str, Any]:
    return dict(zip(flat[::2], flat[1::2]))


def stream_content(flat: Sequence[Any]) -> dict[str, Any]:
    """From XINFO STREAM FULL, all that depends neither on a clock nor on how a server packs its entries."""
    stream = by_name(flat)
    groups = {
        group["name"]: {
            "last-delivered-id": group["last-delivered-id"],
            "entries-read": group["entries-read"],
            "deliveries": {row[0]: row[3] for row in group["pending"]},
            "consumers": {one["name"]: [row[0] for row in one["pending"]] for one in map(by_name, group["consumers"])},
        }
        for group in map(by_name, stream["groups"])
    }
    facts = ("length", "last-generated-id", "max-deleted-entry-id", "entries-added", "entries")
    return {name: stream[name] for name in facts} | {"groups": groups}


# The key follows the first item, which is a command's name.
READERS: dict[str, tuple[tuple[object, ...], Callable[[Any], object]]] = {
    "string": (("GET",), str),
    "list": (("LRANGE", 0, -1), list),
    "set": (("SMEMBERS",), sorted),
    "hash": (("HGETALL",), by_name),
    "zset": (("ZRANGE", 0, -1, "WITHSCORES"), lambda flat: list(zip(flat[::2], map(float, flat[1::2])))),
    "stream": (("XINFO STREAM", "FULL", "COUNT", 0), stream_content),
}


def dataset(client: Client, exact: bool = True) -> dict[tuple[int, str], tuple[str, object, object]]:
    """Every key as {(database, key): (type, content, deadline)}, over a RESP2 connection, which ends in database 0.

    `exact=False` allows for deadlines that two servers each worked out from their own clock.
    """
    data: dict[tuple[int, str], tuple[str, object, object]] = {}
    for database in reversed(range(16)):
        client("SELECT", database)
        keys = client("KEYS", "*")
        kinds = client.pipeline(("TYPE", key) for key in keys)
        found = [(key, kind, *READERS[kind]) for key, kind in zip(keys, kinds) if kind != "none"]
        contents = client.pipeline((*str(words[0]).split(), key, *words[1:]) for key, _, words, _ in found)
        deadlines = client.pipeline(("PEXPIRETIME", key) for key, *_ in found)
        for (key, kind, _, tidy), content, deadline in zip(found, contents, deadlines):
            data[database, key] = (kind, tidy(content), deadline if exact else Near(deadline, 1000))
    return data


def batches(script: Sequence[Command], seed: int) -> Iterator[Sequence[Command]]:
    """Pipelines of mixed depth, so that commands run both alone and in one turn."""
    dice, at = random.Random(seed), 0
    while at < len(script):
        depth = dice.choice((1, 2, 10, 100))
        yield script[at : at + depth]
        at += depth


def compare_replies(ours: Client, reference: Client, script: Sequence[Command], seed: int) -> None:
    """Fails at the first reply that differs, and shows the commands that led to it."""
    rules = {name: rule for module in families().values() for name, rule in getattr(module, "NORMALISE", {}).items()}
    got, wanted = (
        normalised(script, [frame for batch in batches(script, seed) for frame in side.pipeline_frames(batch)], rules)
        for side in (ours, reference)
    )
    for at, command in enumerate(script):
        if got[at] != wanted[at]:
            words = [word for word in command[1:] if isinstance(word, str)]
            history = [step for step in script[:at] if any(word in step[1:3] for word in words)][-12:]
            earlier = "".join(f"\n    {step!r:.200}" for step in history)
            raise AssertionError(
                f"seed {seed}, command {at}: {command!r}\n  got    {got[at]!r:.900}\n  wanted {wanted[at]!r:.900}"
                f"\n  after:{earlier}"
            )
