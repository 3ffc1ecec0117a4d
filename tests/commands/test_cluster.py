"""With `cluster-enabled yes`, the server is a cluster of one node that owns every slot."""

import random
import re

import pytest

from support import Client, Error, free_port, valkey, wait_until
from support.tls import Authority

ENABLED = ("--cluster-enabled", "yes")
TOPOLOGY = "CLUSTER SLOTS; CLUSTER SHARDS; CLUSTER NODES"
MEMBERSHIP = """
    CLUSTER MEET 127.0.0.1 1; CLUSTER FORGET x; CLUSTER REPLICATE x; CLUSTER FAILOVER; CLUSTER RESET; CLUSTER BUMPEPOCH
    CLUSTER SET-CONFIG-EPOCH 1; CLUSTER SAVECONFIG; CLUSTER ADDSLOTS 1; CLUSTER ADDSLOTSRANGE 1 2; CLUSTER DELSLOTS 1
    CLUSTER DELSLOTSRANGE 1 2; CLUSTER FLUSHSLOTS; CLUSTER SETSLOT 1 STABLE; CLUSTER CANCELSLOTMIGRATIONS
    CLUSTER MIGRATESLOTS SLOTSRANGE 1 2 NODE x; CLUSTER SYNCSLOTS ACK
"""


def requests(script):
    return [line.split() for line in re.split("[;\n]", script) if line.strip()]


@pytest.fixture
def lone_valkey(launch):
    """A Valkey that has been made a cluster of one node."""
    server = launch(*ENABLED, "--cluster-port", free_port(), binary=valkey())
    assert server.call("CLUSTER", "ADDSLOTSRANGE", 0, 16383) == "OK"
    wait_until(lambda: "cluster_state:ok" in server.call("CLUSTER", "INFO"), "Valkey to take its slots")
    return server


def test_without_the_setting_the_replies_are_a_standalone_valkeys(client, reference):
    script = f"""
        {TOPOLOGY}; {MEMBERSHIP}; CLUSTER INFO; CLUSTER HELP; CLUSTER MYID; CLUSTER KEYSLOT a; CLUSTER NOSUCH
        CLUSTER COUNTKEYSINSLOT 1; CLUSTER FLUSHSLOT 1; CLUSTERSCAN 0; ASKING; READONLY; READWRITE; INFO cluster
    """
    assert client.pipeline_frames(requests(script)) == reference.call.pipeline_frames(requests(script))
    assert client.info("server")["redis_mode"] == client("HELLO", 3)["mode"] == "standalone"


@pytest.mark.parametrize("protocol", [2, 3])
def test_replies_are_those_of_a_valkey_that_owns_every_slot(launch, lone_valkey, protocol):
    script = f"""
        CONFIG SET cluster-announce-ip 127.0.0.2 cluster-announce-port 7000 cluster-announce-bus-port 7001; {TOPOLOGY}
        CONFIG SET cluster-preferred-endpoint-type hostname; {TOPOLOGY}
        CONFIG SET cluster-announce-hostname cache.example; {TOPOLOGY}
        CONFIG SET cluster-preferred-endpoint-type unknown-endpoint; {TOPOLOGY}
        CONFIG SET cluster-preferred-endpoint-type ip cluster-announce-client-ipv4 127.0.0.3; {TOPOLOGY}
        CONFIG SET cluster-announce-client-port 7002; {TOPOLOGY}
        CONFIG SET cluster-announce-hostname a,b; CONFIG SET cluster-announce-ip a,b
        CONFIG SET cluster-announce-client-ipv4 ::1; CONFIG SET cluster-announce-client-ipv6 127.0.0.1
        CLUSTER INFO; INFO cluster; CLUSTER MYID; CLUSTER MYSHARDID; CLUSTER LINKS; CLUSTER GETSLOTMIGRATIONS
        CLUSTER REPLICAS me; CLUSTER SLAVES me; CLUSTER REPLICAS x; CLUSTER COUNT-FAILURE-REPORTS me
        CLUSTER COUNT-FAILURE-REPORTS x; ASKING; READONLY; READWRITE; SELECT 0; SELECT 1
        SET a 1; SET {{a}}b 1; SET b 1; CLUSTER COUNTKEYSINSLOT 15495; CLUSTER COUNTKEYSINSLOT 16384
        CLUSTER COUNTKEYSINSLOT x; CLUSTER GETKEYSINSLOT 3300 5; CLUSTER GETKEYSINSLOT 3300 0
        CLUSTER GETKEYSINSLOT 3300 -1; CLUSTER GETKEYSINSLOT -1 1; CLUSTER SLOT-STATS SLOTSRANGE 3299 3301
        CLUSTER SLOT-STATS SLOTSRANGE 2 1; CLUSTER SLOT-STATS SLOTSRANGE 1 16384; CLUSTER SLOT-STATS SLOTSRANGE 1
        CLUSTER SLOT-STATS ORDERBY key-count; CLUSTER SLOT-STATS ORDERBY key-count LIMIT 2 ASC
        CLUSTER SLOT-STATS ORDERBY key-count LIMIT 0; CLUSTER SLOT-STATS ORDERBY key-count ASC DESC
        CLUSTER SLOT-STATS ORDERBY key-count LIMIT; CLUSTER SLOT-STATS ORDERBY cpu-usec
        CLUSTERSCAN x; CLUSTERSCAN 0 SLOT x; CLUSTERSCAN 0 SLOT 1 SLOT 2; CLUSTERSCAN 0 COUNT 0; CLUSTERSCAN 0 TYPE x
        CLUSTER FLUSHSLOT x; CLUSTER FLUSHSLOT 1 x; CLUSTER FLUSHSLOT 1 SYNC x; CLUSTER FLUSHSLOT 15495; KEYS *
    """

    def replies(server):
        client, node, shard = server.client(protocol), *(server.call("CLUSTER", name) for name in ("MYID", "MYSHARDID"))
        for request in requests(script):
            reply = client.pipeline_frames([[node if word == "me" else word for word in request]])
            yield request, str(reply).replace(node, "NODE").replace(shard, "SHARD")

    for ours, theirs in zip(replies(launch(*ENABLED)), replies(lone_valkey)):
        assert ours == theirs


def test_keys_have_valkeys_slots(client, reference):
    seed = random.randrange(1 << 32)
    dice = random.Random(seed)
    script = [("CLUSTER", "KEYSLOT", bytes(dice.choices(b"{}ab\0\xff", k=dice.randrange(9)))) for _ in range(2000)]
    assert client.pipeline(script) == reference.call.pipeline(script), f"seed {seed}"


def test_the_mode_and_a_lasting_id_are_reported(launch):
    server = launch(*ENABLED)
    info, node = server.call.info(), server.call("CLUSTER", "MYID")
    assert info["redis_mode"] == info["server_mode"] == server.client()("HELLO", 3)["mode"] == "cluster"
    assert re.fullmatch("[0-9a-f]{40}", node) and node != launch(*ENABLED).call("CLUSTER", "MYID")
    server.restart()
    assert server.call("CLUSTER", "MYID") == node


def test_a_client_is_told_the_address_and_port_that_it_has_reached(launch, tmp_path):
    ca, tls_port, path = Authority(tmp_path), free_port(), tmp_path / "socket"
    tls = ["--tls-port", tls_port, *ca.flags(ca.issue("server")), "--tls-auth-clients", "no", "--tls-cluster", "yes"]
    server = launch(*ENABLED, *tls, "--unixsocket", path)

    def endpoint(client):
        return client("CLUSTER", "SLOTS")[0][2][:2]

    with ca.connect(tls_port) as secure, Client(path) as local:
        assert endpoint(server.call) == ["127.0.0.1", server.port]
        assert endpoint(secure) == ["127.0.0.1", tls_port]
        assert endpoint(local) == ["", server.port]
        assert server.call("CONFIG", "SET", "cluster-announce-tls-port", 7000) == "OK"
        assert (endpoint(secure)[1], endpoint(server.call)[1]) == (7000, server.port)
        assert server.call("CONFIG", "SET", "cluster-announce-client-tls-port", 7001) == "OK"
        assert endpoint(secure)[1] == 7001


def test_joining_and_resharding_say_that_there_is_one_node(launch):
    client = launch(*ENABLED).call
    for request in [*requests(MEMBERSHIP), ("SHUTDOWN", "FAILOVER")]:
        reply = client(*request)
        assert isinstance(reply, Error) and "cluster of one node" in reply, request


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_the_keys_of_a_slot_are_found_on_every_shard(launch, shards):
    server = launch(*ENABLED, "--cluster-databases", 2, "--appendonly", "yes", "--appendfsync", "always", shards=shards)
    client, names = server.call, [f"k{n}" for n in range(40_000)]
    slots = client.pipeline([("CLUSTER", "KEYSLOT", name) for name in names])
    slot = max(slots[:50], key=slots.count)
    wanted = sorted(name for name, own in zip(names, slots) if own == slot)
    assert client("MSET", *[word for name in names for word in (name, 1)]) == "OK"

    def scan(*options):
        cursor, found = "0", set()
        while True:
            cursor, page = client("CLUSTERSCAN", cursor, "COUNT", 2000, *options)
            found.update(page)
            if cursor == "0":
                return sorted(found)

    assert scan() == sorted(names)
    assert scan("SLOT", slot) == sorted(client("CLUSTER", "GETKEYSINSLOT", slot, 100)) == wanted
    assert client("CLUSTER", "COUNTKEYSINSLOT", slot) == len(wanted) > 1
    assert client.pipeline([("COPY", wanted[0], wanted[0], "DB", 1), ("CLUSTER", "FLUSHSLOT", slot)]) == [1, "OK"]
    server.restart()
    assert server.call("EXISTS", *wanted) == 0
    assert server.call.info("keyspace") == {"db0": f"keys={len(names) - len(wanted)},expires=0,avg_ttl=0"}


def test_keys_of_different_slots_may_be_used_together(launch):
    client = launch(*ENABLED).call
    assert client("CLUSTER", "KEYSLOT", "a") != client("CLUSTER", "KEYSLOT", "b")
    script = "MSET a 1 b 2; RENAME a c; MULTI; INCR b; INCR c; EXEC"
    assert client.pipeline(requests(script))[-1] == [3, 2]
    assert client("EVAL", "#!lua\nreturn redis.call('MGET', 'b', 'c')", 0) == ["3", "2"]


def test_a_script_flagged_no_cluster_runs_only_without_the_setting(client, launch):
    script = ("EVAL", "#!lua flags=no-cluster\nreturn 1", 0)
    assert client(*script) == 1
    assert launch(*ENABLED).call(*script) == "ERR Can not run script on cluster, 'no-cluster' flag is set."


def test_readonly_shows_in_the_client_list_until_it_is_undone(client):
    for undo in ("READWRITE", "RESET"):
        assert client("READONLY") == "OK" and " flags=r " in client("CLIENT", "INFO")
        client(undo)
        assert " flags=N " in client("CLIENT", "INFO")
