"""Real cluster clients, with no special settings, against one server."""

import subprocess

import pytest
from redis.cluster import RedisCluster

from support.server import ROOT


@pytest.fixture(params=[1, 4, 64])
def server(request, launch):
    return launch("--cluster-enabled", "yes", shards=request.param)


@pytest.mark.parametrize("protocol", [2, 3])
def test_redis_py_cluster_client(server, protocol):
    with RedisCluster("127.0.0.1", server.port, protocol=protocol, decode_responses=True) as r:
        assert [(node.host, node.port) for node in r.get_nodes()] == [("127.0.0.1", server.port)]
        names = [f"k{n}" for n in range(100)]
        pipeline = r.pipeline()
        for name in names:
            pipeline.set(name, name, ex=100)
        assert pipeline.execute() == [True] * 100
        assert r.mget_nonatomic(names) == names
        assert sorted(r.scan_iter(count=10)) == sorted(names)
        assert r.dbsize() == 100 and r.delete(*names) == 100

        assert r.pipeline(transaction=True).incr("{user}a").incrby("{user}b", 2).execute() == [1, 2]
        assert r.evalsha(r.script_load("return redis.call('GET', KEYS[1])"), 1, "{user}b") == "2"
        assert r.cluster_countkeysinslot(r.keyslot("user")) == 2
        assert r.cluster_info()["cluster_state"] == "ok"
        assert r.cluster_nodes()[f"127.0.0.1:{server.port}"]["slots"] == [["0", "16383"]]
        assert len(r.cluster_shards()) == 1

        with r.pubsub() as listener:
            listener.ssubscribe("news")
            node = r.get_node_from_key("news")
            assert listener.get_sharded_message(timeout=30, target_node=node)["type"] == "ssubscribe"
            assert r.spublish("news", "hello") == 1
            assert listener.get_sharded_message(timeout=30, target_node=node)["data"] == "hello"


def test_ioredis_cluster_client(server):
    command = ["node", ROOT / "tests/node/cluster.js", str(server.port)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (0, "ok\n"), result.stderr


def test_redis_cli_in_cluster_mode(server):
    def cli(*words):
        return subprocess.run(["redis-cli", *words], capture_output=True, text=True, timeout=60, check=True).stdout

    assert cli("-c", "-p", str(server.port), "SET", "k", "v") == "OK\n"
    assert cli("-c", "-p", str(server.port), "GET", "k") == "v\n"
    assert "All 16384 slots covered" in cli("--cluster", "check", f"127.0.0.1:{server.port}")
