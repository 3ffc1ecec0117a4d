"""Places keys and connections on chosen shards, holds one shard up, and counts loans."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator

from .client import Client, Command
from .server import Server
from .waiting import wait_until


def _counts(server: Server, what: str) -> list[int]:
    lines = [text for name, text in server.call.info("shards").items() if name.removeprefix("shard").isdigit()]
    return [int(dict(pair.split("=") for pair in line.split(","))[what]) for line in lines]


def key_on(server: Server, shard: int, prefix: str = "k") -> str:
    """The name of a key that the shard would own."""
    for number in itertools.count():
        before = _counts(server, "keys")[shard]
        server.call("SET", key := f"{prefix}{number}", 1)
        is_there = _counts(server, "keys")[shard] > before
        server.call("DEL", key)
        if is_there:
            break
    return key


def client_on(server: Server, core: int, protocol: int = 2) -> Client:
    """A new connection that the core serves."""
    while True:
        before = _counts(server, "connections")[core]
        client = server.client(protocol)
        client("PING")
        if _counts(server, "connections")[core] > before:
            return client


@contextlib.contextmanager
def held_up(server: Server, runner: Client, killer: Client, call: str = "'ping'") -> Iterator[None]:
    """Keeps the runner's core and shard, and what `redis.call(call)` needs, in a script. Nobody gets BUSY meanwhile."""
    killer("CONFIG", "SET", "busy-reply-threshold", 0)
    before = server.log().count("spinning")
    runner.send("EVAL", f"redis.call({call}) redis.log(redis.LOG_WARNING, 'spinning') while 1 do end", 0)
    wait_until(lambda: server.log().count("spinning") > before, "the script to start")
    yield
    wait_until(lambda: killer("SCRIPT", "KILL") == "OK", "the script to be killable")
    assert "killed" in runner.read()


def loans(server: Server, rounds: Iterable[Iterable[Command]]) -> int:
    """The loans that a round trip for each list of commands makes."""
    before = server.figure("total_shard_loans")
    for commands in rounds:
        server.call.pipeline(commands)
    return server.figure("total_shard_loans") - before - 1  # INFO is one itself
