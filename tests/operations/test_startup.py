"""Starting: ports, flags, the choice of driver and the number of shards."""

import errno
import os
import socket
import sys
from pathlib import Path

import pytest

from support import StartError, free_port, wait_until

IO_URING_ENTER = "426"
# Root is exempt from the memlock limit while it has this capability.
WITHOUT_EXEMPTION = ("setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock") if os.geteuid() == 0 else ()
# Runs a command under a seccomp filter that answers io_uring_setup (call 425) with an error.
REFUSE_IO_URING = """
import ctypes, os, struct, sys
LOAD, JUMP_IF_EQUAL, RETURN, NO_NEW_PRIVS, SECCOMP, FILTER = 0x20, 0x15, 6, 38, 22, 2
ERROR, ALLOW = 0x50000 + int(sys.argv[1]), 0x7FFF0000
steps = [(LOAD, 0, 0, 0), (JUMP_IF_EQUAL, 0, 1, 425), (RETURN, 0, 0, ERROR), (RETURN, 0, 0, ALLOW)]
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
prctl = ctypes.CDLL(None).prctl
assert prctl(NO_NEW_PRIVS, 1, 0, 0, 0) == 0
assert prctl(SECCOMP, FILTER, struct.pack("HP", len(steps), ctypes.addressof(code)), 0, 0) == 0
os.execv(sys.argv[2], sys.argv[2:])
"""
# As under Docker's profile, and as on the kernels that charge rings to the memlock limit once that is used up.
WITHOUT_IO_URING = (sys.executable, "-c", REFUSE_IO_URING, errno.EPERM)
OVER_MEMLOCK = (sys.executable, "-c", REFUSE_IO_URING, errno.ENOMEM)


def uses_uring(server):
    return any("io_uring" in str(entry.resolve()) for entry in Path(f"/proc/{server.pid}/fd").iterdir())


def shards(server):
    """Each shard's INFO fields."""
    lines = [value for name, value in server.call.info("shards").items() if name.removeprefix("shard").isdigit()]
    return [dict(field.split("=") for field in line.split(",")) for line in lines]


@pytest.mark.parametrize("io", ["uring", "epoll"])
def test_a_port_in_use_is_an_error(launch, io):
    first = launch(io=io)
    second = launch(io=io, port=first.port, wait=False)
    assert second.wait_exit() != 0
    assert str(first.port) in second.log() and "in use" in second.log()


def test_a_port_is_not_shared_with_a_listener_that_offers_to(launch):
    port = free_port()
    with socket.create_server(("127.0.0.1", port), reuse_port=True):
        assert launch(port=port, wait=False).wait_exit() != 0


def test_a_restart_takes_the_port_back_at_once(launch):
    server = launch()
    server.call("SET", "k", "v")
    server.restart()
    assert server.call("DBSIZE") == 0


def test_the_default_address_is_loopback(launch):
    server = launch(defaults=False)
    rows = [line.split() for name in ("tcp", "tcp6") for line in Path("/proc/net", name).read_text().splitlines()]
    listening = {row[1].split(":")[0] for row in rows if row[1].endswith(f":{server.port:04X}") and row[3] == "0A"}
    assert "0100007F" in listening and listening <= {"0100007F", "0" * 24 + "01000000"}


def test_databases_sets_how_many_can_be_selected(launch):
    client = launch("--databases", 2).call
    assert client.pipeline([("SELECT", 1), ("SELECT", 2)]) == ["OK", "ERR DB index is out of range"]


@pytest.mark.parametrize("flags", ["--shards -1", "--io select", "--databases x", "--dir /no/such/place", "--prot 1"])
def test_a_bad_flag_stops_the_start_and_is_named(launch, flags):
    with pytest.raises(StartError, match=flags.split()[0].removeprefix("--")):
        launch(*flags.split(), shards=None)


@pytest.mark.needs_io_uring
def test_the_driver_is_io_uring_unless_epoll_is_asked_for(launch):
    assert [uses_uring(launch(io=io)) for io in (None, "auto", "uring", "epoll")] == [True, True, True, False]


@pytest.mark.needs_io_uring
def test_low_memlock_falls_back_to_epoll_and_says_why(launch):
    server = launch(wrapper=OVER_MEMLOCK)
    assert server.call.pipeline([("SET", "k", "v"), ("GET", "k")]) == ["OK", "v"]
    assert not uses_uring(server)
    assert any("epoll" in line and "memlock" in line.lower() for line in server.log().splitlines())


@pytest.mark.needs_io_uring
def test_the_usual_memlock_limit_is_enough_for_64_shards(launch):
    assert uses_uring(launch(io="auto", shards=64, wrapper=("prlimit", "--memlock=8388608", *WITHOUT_EXEMPTION)))


@pytest.mark.needs_io_uring
def test_a_low_soft_memlock_limit_is_raised(launch):
    assert uses_uring(launch(io="auto", wrapper=("prlimit", "--memlock=16384:", *WITHOUT_EXEMPTION)))


@pytest.mark.needs_io_uring
def test_idle_cores_sleep_outside_io_uring_where_it_would_count_as_iowait(launch):
    tasks = Path(f"/proc/{launch(io='uring', shards=2).pid}/task")
    cores = [task for task in tasks.iterdir() if (task / "comm").read_text().startswith("core-")]
    assert len(cores) >= 2

    def calls_slept_in():
        calls = {(core / "syscall").read_text().split()[0] for core in cores}
        return "running" not in calls and calls

    assert IO_URING_ENTER not in wait_until(calls_slept_in)


def test_blocked_io_uring_falls_back_to_epoll_and_says_why(launch):
    server = launch(wrapper=WITHOUT_IO_URING)
    assert server.call.pipeline([("SET", "k", "v"), ("GET", "k")]) == ["OK", "v"]
    assert not uses_uring(server)
    assert any("epoll" in line and "not permitted" in line for line in server.log().splitlines())


@pytest.mark.needs_io_uring
def test_asking_for_io_uring_where_it_cannot_run_is_an_error(launch):
    with pytest.raises(StartError, match="(?i)memlock"):
        launch(io="uring", wrapper=OVER_MEMLOCK)


def test_shards_default_to_the_cpus_allowed(launch):
    cpu = min(os.sched_getaffinity(0))
    assert len(shards(launch(shards=None, wrapper=("taskset", "-c", cpu)))) == 1


def test_more_shards_than_cpus_all_hold_keys(launch):
    server = launch(shards=13)
    server.call.pipeline(("SET", i, i) for i in range(1000))
    counts = [int(shard["keys"]) for shard in shards(server)]
    assert len(counts) == 13 and sum(counts) == 1000 and min(counts) > 0


def test_a_hash_tag_keeps_keys_on_one_shard(server):
    server.call.pipeline(("SET", f"{i}{{user}}{i}", i) for i in range(100))
    assert sorted(int(shard["keys"]) for shard in shards(server)) == [0, 0, 0, 100]


@pytest.mark.parametrize("io", ["uring", "epoll"])
def test_connections_spread_evenly_over_cores(launch, io):
    server = launch(io=io)
    for _ in range(39):
        assert server.client()("PING") == "PONG"
    counts = [int(shard["connections"]) for shard in shards(server)]
    assert len(counts) == 4 and all(9 <= count <= 11 for count in counts)
