"""Memory, and behaviour as the data grows or meets its limit."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from statistics import mean

from support import mayfly

from .load import MILLION, SETEX, Load, fill
from .report import NO_MORE, Row, Target, times
from .rig import Rig, start, watching_memory
from .throughput import FIVE_FIELDS

MEBIBYTE = 2**20


def memory(rig: Rig) -> Iterator[Row]:
    """Resident memory on two shards. The figure for strings is the mean at {1e6}, {1.4e6} and {3e6} keys."""

    def bytes_per_key(binary: str, load: Load) -> float:
        with start(binary, shards=2) as server:
            empty = server.memory()
            load.once_per_key(server)
            time.sleep(rig.seconds)
            return (server.memory() - empty) / load.keys

    def measure(binary: str) -> list[float]:
        strings = mean(bytes_per_key(binary, Load(SETEX, rig.sized(keys))) for keys in (1e6, 1.4e6, 3e6))
        return [strings, bytes_per_key(binary, Load([FIVE_FIELDS], rig.million))]

    yield from rig.compare(
        measure,
        Row("16-byte key, 32-byte value and a TTL", "bytes a key", Target(most=0.75, relative=True)),
        Row(f"{rig.spell(1e6)} hashes of five fields", "bytes a key", NO_MORE),
    )


def churn(rig: Rig) -> Iterator[Row]:
    """Rewriting, shortening, extending and deleting the TTLs of {20_000} keys, 55 times over."""

    def measure(binary: str) -> list[float]:
        with start(binary, shards=2) as server:
            sizes = []
            for lap in range(55):
                for step in (f"SETEX k# {90000 - lap} v", f"EXPIRE k# {5000 - lap}", "GETEX k# EX 70000", "DEL k#"):
                    Load([step], rig.sized(20_000), connections=1, pipeline=2000).once_per_key(server)
                sizes.append(server.memory())
            return [(sizes[-1] - sizes[4]) / MILLION]

    yield from rig.compare(measure, Row("Growth after warming up", "MB", Target(most=4)))


def growth(rig: Rig) -> Iterator[Row]:
    """Filling an empty server on one core, from 8 connections with pipeline 64."""

    def measure(binary: str) -> list[float]:
        runs = []
        for keys in (rig.million, rig.sized(1e7)):
            with start(binary) as server:
                runs.append(Load(SETEX, keys, connections=8, pipeline=64).once_per_key(server))
        return [runs[1].cpu_ns / max(runs[0].cpu_ns, 1), runs[1].max_us / 1000]

    few, many = rig.spell(1e6), rig.spell(1e7)
    yield from rig.compare(
        measure,
        Row(f"CPU for an insert, to {many} keys against to {few}", "ratio", Target(most=1.5)),
        Row(f"Longest wait on the way to {many} keys", "ms", Target(most=30)),
    )


def idle(rig: Rig) -> Iterator[Row]:
    """Two shards with no requests."""

    def measure(binary: str) -> list[float]:
        with start(binary, shards=2) as server:
            empty = server.memory()
            fill(server, rig.million)
            time.sleep(2 * rig.seconds)
            before = server.cpu_seconds()
            time.sleep(10 * rig.seconds)
            share = (server.cpu_seconds() - before) * 10 / rig.seconds
        with start(binary, shards=64) as server:
            return [share, empty / MILLION, server.memory() / MILLION]

    yield from rig.compare(
        measure,
        Row(f"CPU while holding {rig.spell(1e6)} TTLs", "% of a core", Target(most=0.5)),
        Row("Memory when empty", "MB", Target(most=30)),
        Row("The same with 64 shards", "MB", Target(most=30)),
    )


def eviction(rig: Rig) -> Iterator[Row]:
    """Two shards at their memory limit. Hit rates are for a read-through cache of 256-byte values under a Zipf load
    (exponent 0.99, {1e6} keys), with Valkey's limit adjusted until it is as large as Mayfly at 50 MB."""

    def peak(binary: str) -> list[float]:
        limit = 200 * MEBIBYTE
        flags = ("--maxmemory", limit, "--maxmemory-policy", "allkeys-lru")
        with start(binary, *flags, shards=2) as server, watching_memory(server) as sizes:
            for phase, size in enumerate((32, 4096, 32)):
                keys = rig.sized(2 * limit / (size + 64))
                Load([f"SET {phase}:# VALUE"], keys, connections=8, value_bytes=size).once_per_key(server)
        return [max(sizes) / limit]

    def hit_rate(binary: str, policy: str, limit: int) -> list[float]:
        load = Load(["GET key:#; SETNX key:@ VALUE"], rig.million, 8, value_bytes=256, order="zipf", may_miss=True)
        with start(binary, "--maxmemory", limit, "--maxmemory-policy", policy, shards=2) as server:
            load(server, count=rig.sized(1.5e6))
            warm = replace(load, seed=1)(server, count=rig.million)
            return [100 * (1 - warm.misses / warm.requests), server.memory() / MILLION]

    def at_equal_size(policy: str, our_sizes: list[float], binary: str) -> list[float]:
        figures = hit_rate(binary, policy, 50 * MEBIBYTE)
        if binary == mayfly():
            our_sizes.append(figures[1])
            return figures
        return hit_rate(binary, policy, round(50 * MEBIBYTE + (our_sizes[-1] - figures[1]) * MILLION))

    name = "Peak resident memory at `maxmemory 200mb`, values from 32 B to 4 KB and back"
    yield from rig.compare(peak, Row(name, "× the limit", Target(most=1.1)))
    for policy in ("allkeys-lru", "allkeys-lfu"):
        rows = Row(f"Hit rate, {policy}", "%", times(1)), Row(f"Resident memory in that run, {policy}", "MB")
        yield from rig.compare(partial(at_equal_size, policy, []), *rows)
