"""Snapshots, the append-only log and replication."""

import contextlib
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from support import Error, Server, wait_until

from .deadlines import percentile
from .load import CLIENT_CPU, SESSION, SETEX, Load, Outcome, fill
from .report import NO_MORE, Row, Target, times
from .rig import Rig, start, watching_memory


def timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def save(server: Server) -> None:
    if isinstance(reply := server.call("BGSAVE"), Error):
        raise RuntimeError(reply)
    wait_until(lambda: server.call.info("persistence")["rdb_bgsave_in_progress"] == "0", "the save", timeout=120)
    if not (server.directory / "dump.rdb").exists():
        raise RuntimeError(f"the save failed: {server.log()}")


def follow(replica: Server, primary: Server) -> None:
    """Returns once the replica has the primary's data."""
    if not primary.is_mayfly:
        primary.call("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    replica.call("REPLICAOF", "127.0.0.1", primary.port)
    wait_until(lambda: replica.call.info("replication")["master_link_status"] == "up", "the sync", timeout=120)


def catch_up(replica: Server, primary: Server) -> None:
    """Returns once a new write on the primary shows on the replica."""
    marker = str(primary.call("INCR", "marker"))
    give_up = time.monotonic() + 120
    while replica.call("GET", "marker") != marker:
        if time.monotonic() > give_up:
            raise TimeoutError("the replica does not catch up")


def snapshot(rig: Rig) -> Iterator[Row]:
    """BGSAVE of {2e6} keys of 256 bytes on one core, while 8 connections overwrite them."""
    load = Load(SETEX, rig.sized(2e6), connections=8, value_bytes=256)

    def measure(binary: str) -> list[float]:
        with start(binary) as server, ThreadPoolExecutor() as pool:
            load.once_per_key(server)
            with watching_memory(server) as sizes:
                writes = pool.submit(load, server, 15 * rig.seconds)
                time.sleep(rig.seconds / 2)
                took = timed(lambda: save(server))
            return [(max(sizes) / sizes[0] - 1) * 100, writes.result().p999_us / 1000, took]

    yield from rig.compare(
        measure,
        Row("Extra memory", "%", Target(most=5)),
        Row("Write p99.9", "ms", Target(most=10)),
        Row("Time to save", "s", Target(most=10)),
    )


def persistence(rig: Rig) -> Iterator[Row]:
    """{1e6} keys. Saving and loading run on two shards with no other load; the log runs on one core."""

    def measure(io: str, binary: str) -> list[float]:
        with start(binary, shards=2, io=io) as server:
            fill(server, rig.million)
            saving = timed(lambda: save(server))
            server.kill()
            loading = timed(server.restart)
            if server.call("DBSIZE") != rig.million:
                raise RuntimeError("keys were lost")
            return [saving, loading]

    for io, way in (("auto", "direct I/O"), ("epoll", "buffered I/O")):
        rows = Row(f"Save, {way}", "s", NO_MORE), Row(f"Start and load, {way}", "s", NO_MORE)
        yield from rig.compare(partial(measure, io), *rows)
    load = Load(SESSION, rig.million)
    for policy in ("no", "everysec", "always"):
        # A rewrite that one server starts would run into the other's round.
        with rig.pair("--appendonly", "yes", "--auto-aof-rewrite-percentage", 0, keys=rig.million) as pair:
            for server in pair:
                server.call("CONFIG", "SET", "appendfsync", policy)
            yield rig.race(f"Session mix, appendfsync {policy}, pipeline 32", pair, load, times(1))
            yield rig.race(f"Session mix, appendfsync {policy}, no pipeline", pair, replace(load, pipeline=1), times(1))


def replication(rig: Rig) -> Iterator[Row]:
    """{1e6} keys. The primary has one core; its replica shares another with the load.
    Lag is the time until a write shows on the replica, during the session mix without a pipeline."""
    load = Load(SESSION, rig.million)

    def measure(binary: str) -> list[float]:
        with start(binary) as primary, start(binary, cpu=CLIENT_CPU) as replica, ThreadPoolExecutor() as pool:
            fill(primary, rig.million)
            syncing = timed(lambda: follow(replica, primary))
            catch_up(replica, primary)
            writes, lags = pool.submit(replace(load, pipeline=1), primary, 3 * rig.seconds), []
            while not writes.done():
                lags.append(timed(lambda: catch_up(replica, primary)) * 1000)
                time.sleep(0.005)
            writes.result()
            return [syncing, percentile(lags, 0.5), percentile(lags, 0.99)]

    yield from rig.compare(measure, Row("Full sync", "s"), Row("Median lag", "ms"), Row("p99 lag", "ms"))
    with rig.pair(keys=rig.million) as pair, contextlib.ExitStack() as stack:
        replicas = {primary: stack.enter_context(start(primary.binary, cpu=CLIENT_CPU)) for primary in pair}
        for primary, replica in replicas.items():
            follow(replica, primary)

        def replicated(primary: Server, seconds: float) -> Outcome:
            outcome = load(primary, seconds)
            catch_up(replicas[primary], primary)  # or its backlog would slow the other server's round
            if primary.call.info("stats")["sync_full"] != "1":
                raise RuntimeError("the replica fell behind and was dropped")
            return outcome

        yield rig.race("Session mix with a replica, pipeline 32", pair, replicated, None)
