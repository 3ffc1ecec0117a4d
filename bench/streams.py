"""Streams, and a job queue that is built on them."""

import json
import os
import subprocess
from collections.abc import Iterator
from dataclasses import replace

from support import Server
from support.server import ROOT

from .load import CLIENT_CPU, Load, Outcome, on_cpu
from .report import Row, times
from .rig import Rig

FIELDS = "user ann action login detail VALUE"


def bullmq_jobs(server: Server, seconds: float) -> Outcome:
    command = [*on_cpu(CLIENT_CPU), "node", str(ROOT / "bench/bullmq.cjs"), str(server.port), str(seconds)]
    before = server.cpu_seconds()
    output = subprocess.check_output(command, env={**os.environ, "NODE_PATH": str(ROOT / "tests/node/node_modules")})
    return Outcome(**json.loads(output), cpu_seconds=server.cpu_seconds() - before)


def streams(rig: Rig) -> Iterator[Row]:
    """{1000} streams of 1,000 entries with three fields, on one core: 50 connections, pipeline 32.
    For BullMQ, one Node.js process adds empty jobs and completes them, and a request is a job."""
    keys, add = rig.sized(1000), f"XADD log:# MAXLEN ~ 1000 * {FIELDS}"
    # A group that has read everything would measure nothing, so now and then it starts again.
    read = ["XREADGROUP GROUP all worker COUNT 10 STREAMS log:# >"] * 19 + ["XGROUP SETID log:# all 0"]
    with rig.pair() as pair:
        for server in pair:
            Load([add], keys, order="sequential")(server, count=1000 * keys)
            Load(["XGROUP CREATE log:# all 0"], keys).once_per_key(server)
        for name, requests in {
            "XADD with MAXLEN ~": [add],
            "XRANGE of 10": ["XRANGE log:# - + COUNT 10"],
            "XREADGROUP of 10": read,
        }.items():
            yield rig.race(name, pair, Load(requests, keys, may_miss=True), times(2))
    with rig.pair() as pair:
        yield replace(rig.race("BullMQ", pair, bullmq_jobs, None), unit="jobs/s")
