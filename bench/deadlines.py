"""How promptly keys expire."""

import contextlib
import math
import time
from collections.abc import Iterator, Sequence

from support import now_ms

from .load import Load, fill
from .report import Row, Target
from .rig import Rig, start


def percentile(samples: Sequence[float], share: float) -> float:
    return sorted(samples)[min(len(samples) - 1, int(len(samples) * share))]


def expiry(rig: Rig) -> Iterator[Row]:
    """`expired` events for 1,000 unread keys among {1e6} long-lived ones, on two shards.
    "Never" is not within five seconds of the last deadline."""

    def measure(binary: str) -> list[float]:
        with start(binary, "--notify-keyspace-events", "Ex", shards=2) as server:
            fill(server, rig.million)
            listener = server.client()
            listener("SUBSCRIBE", "__keyevent@0__:expired")
            first = now_ms() + 1000
            server.call.pipeline(("SET", first + 2 * i, "v", "PXAT", first + 2 * i) for i in range(1000))
            lags: list[float] = []
            with contextlib.suppress(TimeoutError):
                while len(lags) < 1000 and (left_ms := first + 7000 - now_ms()) > 0:
                    listener.socket.settimeout(left_ms / 1000)
                    deadline = int(listener.read()[2])
                    lags.append(time.time() * 1000 - deadline)
            everything = lags + [math.inf] * (1000 - len(lags))
            return [len(lags), *(percentile(everything, share) for share in (0, 0.5, 0.99))]

    yield from rig.compare(
        measure,
        Row("Events delivered", "of 1,000", Target(least=1000)),
        Row("Least lag", "ms", Target(least=0)),
        Row("Median lag", "ms", Target(most=3)),
        Row("p99 lag", "ms", Target(most=10)),
    )


def mass_expiry(rig: Rig) -> Iterator[Row]:
    """{1e6} keys share one deadline, on one core."""

    def measure(binary: str) -> list[float]:
        with start(binary) as server:
            deadline = time.time() + 1 + 4 * rig.scale
            Load([f"SET key:# VALUE PXAT {int(deadline * 1000)}"], rig.million).once_per_key(server)
            if time.time() > deadline:
                raise RuntimeError("the machine is too busy: writing the keys outlasted their deadline")
            time.sleep(deadline - time.time())
            waits: list[float] = []
            while time.time() < deadline + 20:
                asked = time.perf_counter()
                server.call("GET", "other")
                waits.append((time.perf_counter() - asked) * 1000)
                if len(waits) % 10 == 0 and int(server.call.info("stats")["expired_keys"]) >= rig.million:
                    return [time.time() - deadline, percentile(waits, 0.99)]
                time.sleep(0.001)
            return [math.inf, percentile(waits, 0.99)]

    yield from rig.compare(
        measure, Row("Until all are gone", "s", Target(most=1)), Row("GET p99 meanwhile", "ms", Target(most=2))
    )
