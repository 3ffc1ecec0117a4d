"""Waiting on conditions and on threads, so that no test needs to sleep."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def now_ms() -> int:
    """Wall-clock milliseconds, the unit of deadlines."""
    return time.time_ns() // 1_000_000


def wait_until(condition: Callable[[], T], what: str = "the condition", timeout: float = 30) -> T:
    """Polls until `condition` returns something true, and returns that."""
    give_up, pause = time.monotonic() + timeout, 0.002
    while not (result := condition()):
        if time.monotonic() > give_up:
            raise TimeoutError(f"gave up after {timeout} s waiting for {what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.05)
    return result


def in_parallel(*jobs: Callable[[], Any]) -> list[Any]:
    """Runs each job on its own thread. Returns their results, or raises the first job's failure."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result() for future in [pool.submit(job) for job in jobs]]
