"""One collection of millions of elements: its size, and saving and loading it."""

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from .durability import save, timed
from .load import Load
from .report import NO_MORE, Row, Target
from .rig import Rig, start

# The request that adds an element, one that changes it, and the most memory as a share of Valkey's.
KINDS = {
    "Hash": ("HSET big field:# VALUE", "HSET big field:# VALUE", 0.9),
    "Set": ("SADD big member:#", "SREM big member:#; SADD big member:@", 0.9),
    "Sorted set": ("ZADD big # member:#", "ZINCRBY big 1000 member:#", 0.9),
    "List": ("RPUSH big VALUE", "LPOP big; RPUSH big VALUE", 1.05),
}


def huge(rig: Rig) -> Iterator[Row]:
    """One key with {2e6} elements, on one core. It is saved while one connection changes it, without a pipeline."""

    def measure(add: str, change: str, binary: str) -> list[float]:
        with start(binary) as server, ThreadPoolExecutor() as pool:
            empty, keys = server.memory(), rig.sized(2e6)
            Load([add], keys, connections=1, pipeline=500).once_per_key(server)
            time.sleep(rig.seconds)
            size = server.memory() - empty
            writes = pool.submit(Load([change], keys, connections=1, pipeline=1), server, 3 * rig.seconds)
            time.sleep(rig.seconds / 2)
            saving = timed(lambda: save(server))
            longest = writes.result().max_us / 1000
            server.kill()
            return [size / keys, longest, saving, timed(server.restart)]

    for kind, (add, change, share) in KINDS.items():
        yield from rig.compare(
            partial(measure, add, change),
            Row(f"{kind}: memory", "bytes an element", Target(most=share, relative=True)),
            Row(f"{kind}: longest wait", "ms", Target(most=10)),
            Row(f"{kind}: save", "s", NO_MORE),
            Row(f"{kind}: start and load", "s", NO_MORE),
        )
