"""What streams take, and that it is counted, evicted and given back."""

import pytest

from support import Error, valkey, wait_until

MB = 1 << 20
ADD = "for n = 1, ARGV[2] do redis.call('XADD', ARGV[1], '*', 'sensor', n % 1000, 'state', 'running') end"
READ = "redis.call('XGROUP', 'CREATE', 's', 'g', 0) redis.call('XREADGROUP', 'GROUP', 'g', 'c', 'STREAMS', 's', '>')"
LOADS = {
    "one long stream": [("EVAL", ADD, 0, "s", 1000)] * 200,
    "many short streams": [("EVAL", ADD, 0, f"s{n}", 5) for n in range(10_000)],
    "pending entries": [*[("EVAL", ADD, 0, "s", 1000)] * 100, ("EVAL", READ, 0)],
}


def run(server, steps):
    assert not any(isinstance(reply, Error) for reply in server.call.pipeline(steps))


def usage(server):
    return sum(server.call.pipeline(("MEMORY", "USAGE", key, "SAMPLES", 0) for key in server.call("KEYS", "*")))


@pytest.mark.parametrize("load", LOADS)
def test_streams_are_no_larger_than_in_valkey_and_memory_usage_says_how_large(launch, load):
    ours, theirs = launch(), launch(binary=valkey())
    sizes = []
    for server in ours, theirs:
        run(server, LOADS[load])
        server.call("FLUSHALL", "SYNC")
        empty = server.figure("allocator_allocated" if server is ours else "used_memory")
        run(server, LOADS[load])
        sizes.append(server.figure("allocator_allocated" if server is ours else "used_memory") - empty)
    assert sizes[0] < sizes[1]
    assert 0.7 * sizes[0] < usage(ours) < 1.3 * sizes[0]


def test_a_capped_stream_stays_small(server):
    run(server, [("XADD", "s", "MAXLEN", 100, "*", "f", "x" * 100)] * 20_000)
    assert 100 * 100 < usage(server) < 30_000


@pytest.mark.parametrize("removal", [("XTRIM", "s", "MAXLEN", 2), ("UNLINK", "s")], ids=["trim", "unlink"])
def test_a_large_removal_is_freed_off_the_core(server, removal):
    run(server, LOADS["one long stream"])
    freed = server.figure("lazyfreed_objects")
    server.call(*removal)
    wait_until(lambda: server.figure("lazyfreed_objects") > freed, "the background thread to free it")
    assert usage(server) < 20_000


def test_streams_are_evicted_and_their_consumers_told(launch):
    server = launch("--maxmemory-policy", "allkeys-lru")
    limit, consumer = server.figure("used_memory") + 6 * MB, server.client()
    server.call.pipeline([("CONFIG", "SET", "maxmemory", limit), ("XGROUP", "CREATE", "old", "g", 0, "MKSTREAM")])
    consumer.send("XREADGROUP", "GROUP", "g", "ann", "BLOCK", 0, "STREAMS", "old", ">")
    wait_until(lambda: server.figure("blocked_clients") == 1, "the consumer to block")
    for start in range(0, 30_000, 200):
        run(server, [("XADD", f"s{n // 20}", "*", "f", "x" * 1000) for n in range(start, start + 200)])
    assert server.figure("evicted_keys") > 1000 and server.figure("used_memory") < 1.05 * limit
    server.call("CONFIG", "SET", "maxmemory", 1)
    assert consumer.read().startswith("NOGROUP")


def test_a_full_server_refuses_entries_and_lets_consumers_drain_them(launch):
    call = launch().call
    call.pipeline([("XADD", "s", 1, "f", 1), ("XGROUP", "CREATE", "s", "g", 0), ("CONFIG", "SET", "maxmemory", 1)])
    assert call("XADD", "s", 2, "f", 1).startswith("OOM")
    assert call("XREADGROUP", "GROUP", "g", "ann", "STREAMS", "s", ">") == [["s", [["1-0", ["f", "1"]]]]]
    assert call.pipeline([("XACK", "s", "g", 1), ("XTRIM", "s", "MAXLEN", 0)]) == [1, 1]


def test_compaction_moves_entries_groups_and_consumers_intact(launch):
    server, keys = launch(), [f"s{n}" for n in range(3000)]
    for key in keys:
        steps = [("XADD", key, n, "f", key * 300) for n in range(1, 11)] + [("XGROUP", "CREATE", key, "g", 0)]
        run(server, [*steps, ("XREADGROUP", "GROUP", "g", key, "COUNT", 2, "STREAMS", key, ">")])
    reads = [("XINFO", "STREAM", key, "FULL") for key in keys[::5]]
    before, full = server.call.pipeline(reads), server.figure("used_memory_rss")
    server.call("DEL", *(key for n, key in enumerate(keys) if n % 5))
    wait_until(lambda: server.figure("used_memory_rss") < full - 25 * MB, "the holes to close")
    assert server.call.pipeline(reads) == before
