"""Throughput as other projects' load tools see it. The tool is often the limit, so CPU per request says more."""

import json
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from support import Server, free_port, mayfly, redis

from .load import CLIENT_CPU, Outcome, on_cpu
from .report import Row, times
from .rig import Rig, start


def run(*words: object) -> str:
    command = [*on_cpu(CLIENT_CPU), *map(str, words)]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def memtier_load(options: str, server: Server, seconds: float) -> Outcome:
    report, before = server.directory / "memtier.json", server.cpu_seconds()
    common = ["-s", "127.0.0.1", "-p", server.port, "--test-time", max(1, round(seconds)), "--json-out-file", report]
    run("memtier_benchmark", *common, *options.split())
    totals = json.loads(report.read_text())["ALL STATS"]["Totals"]
    return Outcome(totals["Count"], totals["Ops/sec"], server.cpu_seconds() - before)


def memtier(rig: Rig) -> Iterator[Row]:
    """memtier_benchmark on one core, the server on another. It runs only where it is on PATH."""
    if shutil.which("memtier_benchmark"):
        with rig.pair() as pair:
            for options in ("", "-d 256 --expiry-range 10-100"):
                name = f"memtier_benchmark {options or 'with its defaults'}"
                yield rig.race(name, pair, partial(memtier_load, options), times(1))


def tls(rig: Rig) -> Iterator[Row]:
    """SET over TLS from redis-benchmark, 50 connections. The packaged Valkey has no TLS, so Redis stands in."""

    def start_secure(binary: str) -> Server:
        files = ["--tls-cert-file", certificate, "--tls-key-file", key]
        return start(binary, "--tls-port", free_port(), "--tls-auth-clients", "no", *files)

    def load(depth: int, server: Server, seconds: float) -> Outcome:
        count, before = round(seconds * 50_000 * depth**0.7), server.cpu_seconds()
        target = ["-h", "127.0.0.1", "-p", server.call.config("tls-port")["tls-port"], "--tls", "--cacert", certificate]
        lines = run("redis-benchmark", *target, "-t", "set", "-r", rig.million, "-n", count, "-P", depth, "--csv")
        return Outcome(count, float(lines.splitlines()[-1].split(",")[1].strip('"')), server.cpu_seconds() - before)

    with tempfile.TemporaryDirectory() as folder:
        certificate, key = Path(folder, "certificate.pem"), Path(folder, "key.pem")
        request = "req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -subj /CN=localhost"
        run("openssl", *request.split(), "-out", certificate, "-keyout", key)
        with start_secure(mayfly()) as ours, start_secure(redis()) as peer:
            for depth, label in ((1, "no pipeline"), (32, "pipeline 32")):
                yield rig.race(f"SET over TLS, {label}, beside Redis", (ours, peer), partial(load, depth), times(1))
