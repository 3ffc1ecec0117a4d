"""The memory limit: what is refused, what is evicted, and that the process stays within it."""

import pytest

from support import encode, wait_until

MB = 1 << 20
OOM = "OOM command not allowed when used memory > 'maxmemory'."
VALUE = "v" * 1000


def used(client):
    return int(client.info("memory")["used_memory"])


def limited(launch, policy, room=6 * MB, **options):
    """A server with `room` bytes to spare."""
    call = launch("--maxmemory-policy", policy, **options).call
    assert call("CONFIG", "SET", "maxmemory", used(call) + room) == "OK"
    return call


def fill(client, prefix, count, *options, value=VALUE):
    replies = []
    for start in range(0, count, 100):
        replies += client.pipeline(("SET", f"{prefix}{i}", value, *options) for i in range(start, start + 100))
    return replies


def present(client, prefix, count):
    return client("EXISTS", *(f"{prefix}{i}" for i in range(count)))


def test_noeviction_refuses_growth_whole_and_allows_the_rest(launch):
    call = limited(launch, "noeviction")
    stored = fill(call, "k", 10_000).count("OK")
    assert 3000 < stored < 7000
    call("CONFIG", "SET", "maxmemory", used(call) - MB)
    assert call("MSET", *(word for i in range(20) for word in (f"m{i}", "v"))) == OOM
    assert call.pipeline([("MULTI",), ("SET", "m0", "v"), ("EXEC",)])[2].startswith("EXECABORT")
    assert (present(call, "m", 20), call("DBSIZE")) == (0, stored)
    assert (call("GETEX", "k0", "EX", 100), call("DEL", "k1")) == (VALUE, 1)
    assert call("FLUSHALL") == "OK"
    wait_until(lambda: call("SET", "k", "v") == "OK", "room after the flush")


@pytest.mark.parametrize("shards", [1, 4])
@pytest.mark.parametrize("policy", ["allkeys-lru", "allkeys-lfu", "allkeys-random"])
def test_allkeys_policies_accept_every_write_and_keep_the_limit(launch, policy, shards):
    call = limited(launch, policy, shards=shards)
    assert set(fill(call, "k", 20_000)) == {"OK"}
    assert used(call) < int(call.config()["maxmemory"]) + MB
    kept, stats = call.pipeline([("MULTI",), ("DBSIZE",), ("INFO", "stats"), ("EXEC",)])[-1]
    assert kept > 3000
    assert f"evicted_keys:{20_000 - kept}\r\n" in stats


@pytest.mark.parametrize("policy", ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"])
def test_volatile_policies_evict_only_keys_with_a_ttl_and_then_refuse(launch, policy):
    call = limited(launch, policy)
    fill(call, "keep", 2000)
    assert set(fill(call, "ttl", 10_000, "EX", 1000)) == {"OK"}
    assert present(call, "keep", 2000) == 2000
    assert OOM in fill(call, "more", 10_000)
    assert (present(call, "keep", 2000), present(call, "ttl", 10_000)) == (2000, 0)


def test_volatile_ttl_gives_up_the_soonest_deadlines(launch):
    call = limited(launch, "volatile-ttl")
    fill(call, "late", 2000, "EX", 100_000)
    fill(call, "soon", 10_000, "EX", 1000)
    assert present(call, "late", 2000) > 1950


def test_lfu_keeps_what_is_read_often(launch):
    call = limited(launch, "allkeys-lfu")
    fill(call, "hot", 500)
    for _ in range(10):
        call("TOUCH", *(f"hot{i}" for i in range(500)))
    fill(call, "cold", 20_000)
    assert present(call, "hot", 500) > 480


def test_lru_evicts_the_coldest_keys_of_the_whole_server_however_they_are_spread(launch):
    call = limited(launch, "allkeys-lru")
    fill(call, "{cold}", 4000)
    assert call.info("stats")["evicted_keys"] == "0"
    wait_until(lambda: call("OBJECT", "IDLETIME", "{cold}3999") >= 2, "the keys to grow cold")
    fill(call, "warm", 4000)
    assert present(call, "{cold}", 4000) < 2500
    assert present(call, "warm", 4000) > 3600


def test_lowering_the_limit_evicts_without_any_write(launch):
    call = limited(launch, "allkeys-lru", room=20 * MB)
    fill(call, "k", 10_000)
    call("CONFIG", "SET", "maxmemory", limit := used(call) - 5 * MB)
    wait_until(lambda: used(call) < limit + MB // 4, "eviction")
    assert 3000 < call("DBSIZE") < 7000


def test_due_keys_go_before_live_ones(launch):
    call = limited(launch, "allkeys-random", shards=1)
    fill(call, "live", 2000)
    for _ in range(10):
        fill(call, "brief", 2000, "PX", 1)
    assert (present(call, "live", 2000), call.info("stats")["evicted_keys"]) == (2000, "0")


def test_resident_memory_stays_near_the_limit_while_value_sizes_shift(launch):
    server = launch("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru", shards=2)
    for phase, (size, count) in enumerate([(90, 1_200_000), (3000, 60_000), (20_000, 9000), (90, 1_200_000)]):
        value, width = "v" * size, max(1, 20_000 // size)
        request = encode("MSET", *(word for i in range(width) for word in (f"{phase}:########:{i}", value)))
        for start in range(0, count, width):
            server.call.write(request.replace(b"########", b"%08d" % start))
            assert server.call.read() == "OK"
        wait_until(lambda: server.memory() <= 1.1 * 100 * MB, f"memory to settle with values of {size} bytes")


@pytest.mark.parametrize("how", ["flush", "expiry"])
@pytest.mark.parametrize("write", [("SET", VALUE), ("RPUSH", VALUE)], ids=lambda write: write[0])
def test_memory_returns_to_the_system(launch, write, how):
    server = launch()
    empty, keys = server.memory(), range(60_000)
    server.call.pipeline((write[0], key, write[1]) for key in keys)
    assert server.memory() > empty + 55 * MB
    server.call.pipeline([("FLUSHALL",)] if how == "flush" else [("PEXPIRE", key, 50) for key in keys])
    wait_until(lambda: server.memory() < empty + 12 * MB, "memory to be given back")


def test_a_pipeline_of_small_requests_for_big_values_stops_at_the_limit(launch):
    call = limited(launch, "noeviction", room=10 * MB)
    replies = call.pipeline(("SETRANGE", f"k{i}", MB, "x") for i in range(200))
    assert replies.count(OOM) >= 180


@pytest.mark.parametrize("shards", [1, 4, 64])
@pytest.mark.parametrize("queued", [False, True])
def test_short_requests_for_much_memory_stop_at_the_limit_on_any_shards(launch, shards, queued):
    call = limited(launch, "noeviction", room=30 * MB, shards=shards)
    call.pipeline([("GET", "warm")] * 3000)
    writes = [("SETBIT", f"day:{i}", 8_000_000, 1) for i in range(250)]
    call.pipeline([step for write in writes for step in (("MULTI",), write, ("EXEC",))] if queued else writes)
    assert 10 < call("DBSIZE") < 38


def test_a_write_is_judged_by_the_memory_in_use_when_it_runs(launch):
    call = launch().call
    fill(call, "k", 20_000)
    call("CONFIG", "SET", "maxmemory", used(call) - 5 * MB)
    requests = [("SET", "a", 1), ("FLUSHALL", "SYNC"), ("SET", "a", 2), ("MSET", "b", 1, "c", 1)]
    assert call.pipeline(requests) == [OOM, "OK", "OK", "OK"]


@pytest.mark.parametrize("shards", [1, 16])
def test_holes_are_closed_and_cost_no_key(launch, shards):
    server = launch("--maxmemory", "100mb", "--maxmemory-policy", "volatile-lru", shards=shards)
    fields = [f"f{i}" for i in range(1000)]
    server.call.pipeline(("HSET", key, *(word for f in fields for word in (f, f * 25))) for key in range(250))
    server.call.pipeline(("SET", f"s{key}", "v" * (3000 + key)) for key in range(5000))
    server.call.pipeline(("HDEL", key, *(f for i, f in enumerate(fields) if i % 5)) for key in range(250))
    server.call("DEL", *(f"s{key}" for key in range(5000) if key % 5))
    fill(server.call, "session", 55_000, "EX", 1000)
    assert server.figure("evicted_keys") == 0
    wait_until(lambda: server.figure("used_memory_rss") < 1.1 * server.figure("used_memory"), "the holes to close")
    assert server.call.pipeline(("HGET", key, "f995") for key in range(250)) == ["f995" * 25] * 250
    assert server.call("MGET", "s0", "s4995") == ["v" * 3000, "v" * 7995]


def test_replies_stop_growing_at_the_output_limit(launch):
    server = launch("--client-output-buffer-limit", "normal 2mb 0 0")
    server.call("SET", "big", "v" * MB)
    before, greedy = used(server.call), server.client()
    greedy.send("MGET", *["big"] * 300)
    assert greedy.read_until_closed() == b""
    assert int(server.call.info("memory")["used_memory_peak"]) < before + 30 * MB


@pytest.mark.parametrize("io", ["uring", "epoll"])
def test_bytes_that_are_announced_and_never_sent_evict_nothing(launch, io):
    server = launch("--maxmemory", "100mb", "--maxmemory-policy", "allkeys-lru", io=io)
    fill(server.call, "k", 1000)
    uploader = server.client()
    number = uploader("CLIENT", "ID")
    uploader.write(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n" % (500 * MB) + b"v" * 10 * MB)
    wait_until(lambda: int(server.call("CLIENT", "LIST", "ID", number).split(" qbuf=")[1].split()[0]) >= 10 * MB)
    assert fill(server.call, "more", 1000) == ["OK"] * 1000
    assert server.call("DBSIZE") == 2000
