"""What an empty server takes, and how it gets on with the system's limits and huge pages."""

import re
from pathlib import Path

import pytest

from support import StartError, wait_until

KB, MB = 1 << 10, 1 << 20


@pytest.mark.parametrize("io", ["uring", "epoll"])
def test_an_empty_shard_takes_at_most_300_kb(launch, io):
    one, many = launch(shards=1, io=io), launch(shards=65, io=io)
    assert many.own_memory() - one.own_memory() < 64 * 300 * KB
    assert many.figure("used_memory") - one.figure("used_memory") < 64 * 300 * KB


def test_shards_shrink_again_once_they_are_empty_and_idle(launch):
    """Each keeps a connection, more receive buffers, and pages of the general allocator that are partly in use."""
    one, many = launch(shards=1), launch(shards=65)
    for server in (one, many):
        for _ in range(65):
            server.client().pipeline(("SET", key, "v" * key) for key in range(400))
        server.call("FLUSHALL")
    wait_until(lambda: many.own_memory() - one.own_memory() < 64 * 520 * KB, "the shards to shrink")


def test_unused_databases_take_nothing(launch):
    few, many = launch("--databases", 1, shards=16), launch("--databases", 65535, shards=16)
    assert many.call.pipeline([("SELECT", 65534), ("SET", "k", "v", "PX", 1), ("DBSIZE",)])[:2] == ["OK", "OK"]
    assert many.own_memory() < few.own_memory() + MB


def test_a_limit_below_the_floor_stops_the_start_with_figures_and_remedy(launch):
    with pytest.raises(StartError, match=r"maxmemory is 8388608 bytes, .* 64 shards takes \d{8}\. .*fewer shards"):
        launch("--maxmemory", "8mb", shards=64)
    assert launch("--maxmemory", "64mb", shards=64).call("SET", "k", "v") == "OK"


def large_mappings(server):
    """The flags of each mapping that could hold a huge page."""
    entries = re.findall(
        r"^\S+ rw-p \S+ 00:00 0 .*\nSize: +(\d+) kB(?:.*\n)+?VmFlags: (.*)", smaps(server), re.MULTILINE
    )
    return [flags.split() for size, flags in entries if int(size) >= 2048]


def smaps(server):
    return Path(f"/proc/{server.pid}/smaps").read_text()


def fill_small_keys(server):
    for start in range(0, 200_000, 5000):
        server.call("MSET", *(word for key in range(start, start + 5000) for word in (key, "v" * 100)))


def test_only_full_memory_may_become_huge_pages(launch):
    server = launch(shards=2)
    server.call.pipeline([("SET", "long", "v" * MB), ("EVAL", "return 1", 0)])
    assert {"nh" in flags for flags in large_mappings(server)} == {True}
    fill_small_keys(server)
    wait_until(lambda: any("hg" in flags for flags in large_mappings(server)), "a huge page")


def test_disable_thp_keeps_huge_pages_away(launch):
    server = launch("--disable-thp", "yes", shards=2)
    fill_small_keys(server)
    assert {"nh" in flags for flags in large_mappings(server)} == {True}
    assert set(re.findall(r"AnonHugePages: +(\d+)", smaps(server))) == {"0"}


@pytest.mark.parametrize("shards", [1, 64])
def test_a_gigabyte_of_address_space_is_enough_for_a_small_data_set(launch, shards):
    server = launch(shards=shards, wrapper=("prlimit", f"--as={1000 * MB}"))
    assert set(server.call.pipeline(("SET", key, "v" * 1000) for key in range(50_000))) == {"OK"}
    assert set(server.call.pipeline(("EVAL", "return #KEYS", 1, key) for key in range(500))) == {1}
    assert server.call("SAVE") == "OK"


def test_failing_to_allocate_is_reported_as_that(launch):
    server = launch(shards=1, wrapper=("prlimit", f"--as={500 * MB}", "--core=0"))
    with pytest.raises(ConnectionError):
        server.call("SETRANGE", "k", 510 * MB, "x")
    assert server.wait_exit() == 1
    assert re.search(r"Out of memory: the system has refused \d+ bytes.*ulimit -v", server.log())
    assert "bug" not in server.log()
