"""Real client libraries, with no special settings."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import redis
import rq

from support import in_parallel, wait_until
from support.server import ROOT


@pytest.fixture(params=[2, 3], ids=["resp2", "resp3"])
def r(request, server):
    with redis.Redis("127.0.0.1", server.port, protocol=request.param, decode_responses=True) as connection:
        yield connection


def test_redis_py_reads_every_type(r):
    assert r.set("session", "data", ex=100) and r.getex("session", persist=True) == "data" and r.ttl("session") == -1
    assert r.hset("hash", mapping={"a": 1}) == 1 and r.hgetall("hash") == {"a": "1"}
    assert r.sadd("set", "a", "b") == 2 and r.smembers("set") == {"a", "b"}
    assert r.zadd("zset", {"a": 1.5}) == 1 and r.zscore("zset", "a") == 1.5
    assert r.rpush("list", 1, 2) == 2 and r.lrange("list", 0, -1) == ["1", "2"]
    assert set(r.scan_iter(count=2)) == {"session", "hash", "set", "zset", "list"}
    assert r.info()["db0"]["keys"] == 5
    with pytest.raises(redis.ResponseError, match="WRONGTYPE"):
        r.incr("list")


@pytest.mark.parametrize("transaction", [False, True])
def test_redis_py_pipeline(r, transaction):
    pipeline = r.pipeline(transaction=transaction)
    for n in range(500):
        pipeline.set(f"k{n}", n).incr(f"k{n}")
    assert pipeline.execute()[1::2] == list(range(1, 501))


def test_redis_py_watch(r):
    with r.pipeline() as pipeline, pytest.raises(redis.WatchError):
        pipeline.watch("k")
        r.set("k", "theirs")
        pipeline.multi()
        pipeline.set("k", "ours").execute()
    assert r.get("k") == "theirs"


def test_redis_py_lock_excludes_other_holders(r):
    def count():
        for _ in range(25):
            with r.lock("lock", timeout=60, sleep=0.001) as lock:
                r.set("n", int(r.get("n") or 0) + 1)
                assert lock.extend(10) and lock.owned()

    in_parallel(count, count, count)
    assert r.get("n") == "75" and not r.exists("lock")


def test_redis_py_pubsub(r):
    with r.pubsub() as listener:
        listener.subscribe("news")
        assert listener.get_message(timeout=30)["type"] == "subscribe"
        assert r.publish("news", "hello") == 1
        assert listener.get_message(timeout=30)["data"] == "hello"


def test_rq_worker_runs_jobs(server, tmp_path):
    queue = rq.Queue(connection=redis.Redis("127.0.0.1", server.port))
    command = [Path(sys.executable).with_name("rq"), "worker", "--url", f"redis://127.0.0.1:{server.port}"]
    worker = subprocess.Popen(command, cwd=tmp_path)
    try:
        wait_until(lambda: server.call.info("clients")["blocked_clients"] == "1", "the worker to wait for a job", 90)
        # RQ keeps results in streams, which Mayfly does not have.
        with queue.connection.pipeline() as together:
            first = queue.enqueue(os.mkdir, "first", result_ttl=0, pipeline=together)
            queue.enqueue(os.mkdir, "second", result_ttl=0, pipeline=together)
            together.execute()
        wait_until(lambda: [each.successful_job_count for each in rq.Worker.all(queue=queue)] == [2], "the jobs", 90)
    finally:
        worker.kill()
        worker.wait()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["first", "second"]
    assert queue.fetch_job(first.id) is None
    assert queue.count == queue.started_job_registry.count == queue.failed_job_registry.count == 0


OLD_RQ_APPLICATION = """
import math, operator, sys, redis, rq
queue = rq.Queue(connection=redis.Redis("127.0.0.1", int(sys.argv[1])))
first = queue.enqueue(math.factorial, 10)
second = queue.enqueue(operator.add, 1, 2, depends_on=first)
failing = queue.enqueue(operator.truediv, 1, 0)
rq.Worker([queue], connection=queue.connection).work(burst=True, logging_level="CRITICAL")
print(rq.VERSION, first.result, second.result, queue.failed_job_registry.get_job_ids() == [failing.id])
"""


def test_rq_from_before_streams_keeps_results_and_failures(server):
    command = [sys.executable, "-c", OLD_RQ_APPLICATION, str(server.port)]
    result = subprocess.run(command, cwd=Path(sys.prefix, "old-rq"), capture_output=True, text=True, timeout=120)
    assert result.stdout == "1.11.1 3628800 3 True\n", result.stderr


@pytest.mark.parametrize("library", ["ioredis", "express-session"])
def test_node_library(server, library):
    script = ROOT / "tests/node/libraries.js"
    result = subprocess.run(["node", script, library, str(server.port)], capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (0, "ok\n"), result.stderr
