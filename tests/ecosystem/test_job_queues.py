"""Python's job queues with their default settings, each with a worker in a process of its own."""

import contextlib
import os
import signal
import subprocess
import sys

import redis
import rq

from support import wait_until

JOBS = """
def attempt(name, failures):
    with open(name, "a+") as file:
        file.write("x")
        attempts = file.tell()
    if attempts <= failures:
        raise ValueError("not yet")
    return attempts
"""

CELERY_APPLICATION = """
import celery, jobs
app = celery.Celery("tasks", broker="{url}", backend="{url}")

@app.task(autoretry_for=[ValueError], max_retries=2, default_retry_delay=0.05)
def attempt(name, failures):
    return jobs.attempt(name, failures)

@app.task
def total(numbers):
    return sum(numbers)

def main():
    print(celery.chord([attempt.s("steady", 0), attempt.s("flaky", 2)])(total.s()).get(timeout=90))
    print(repr(attempt.delay("broken", 9).get(timeout=90, propagate=False)))
"""


@contextlib.contextmanager
def worker(directory, *words):
    """Runs a Python module, and ends it with the processes that it has forked."""
    (directory / "jobs.py").write_text(JOBS)
    with subprocess.Popen([sys.executable, "-m", *words], cwd=directory, start_new_session=True) as process:
        try:
            yield
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def attempts(directory):
    return [len((directory / name).read_text()) for name in ("steady", "flaky", "broken")]


def test_rq_retries_only_what_fails_and_keeps_the_results(server, tmp_path):
    queue = rq.Queue(connection=redis.Redis("127.0.0.1", server.port))
    with worker(tmp_path, "rq.cli", "worker", "--url", f"redis://127.0.0.1:{server.port}"):
        wait_until(lambda: server.figure("blocked_clients") == 1, "the worker to wait for a job", 90)
        steady = queue.enqueue("jobs.attempt", "steady", 0, retry=rq.Retry(3))
        assert steady.latest_result(timeout=20).return_value == 1
        flaky = queue.enqueue("jobs.attempt", "flaky", 2, retry=rq.Retry(3))
        broken = queue.enqueue("jobs.attempt", "broken", 9, retry=rq.Retry(2), depends_on=flaky)
        wait_until(lambda: broken.is_failed and broken.latest_result(), "the last job to fail", 90)
    assert attempts(tmp_path) == [1, 3, 3]
    assert flaky.return_value(refresh=True) == 3 and "not yet" in broken.latest_result().exc_string
    assert queue.failed_job_registry.get_job_ids() == [broken.id]
    assert queue.count == queue.started_job_registry.count == 0


def test_celery_runs_retries_and_a_chord(server, tmp_path):
    (tmp_path / "tasks.py").write_text(CELERY_APPLICATION.format(url=f"redis://127.0.0.1:{server.port}"))
    with worker(tmp_path, "celery", "--app", "tasks", "worker", "--concurrency", "2"):
        command = [sys.executable, "-c", "import tasks; tasks.main()"]
        result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=150)
    assert result.stdout == "4\nValueError('not yet')\n", result.stderr
    assert attempts(tmp_path) == [1, 3, 3]
