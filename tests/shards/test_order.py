"""Every listener hears one order, and nothing unrelated waits for that order or for the log."""

import select

import pytest

from support import Push, encode, in_parallel, wait_until
from support.disk import FaultyDisk, files, settled
from support.replication import catch_up, follow
from support.shards import client_on, held_up, key_on

COUNT = 1500


def is_silent(client):
    return not select.select([client.socket], [], [], 0.1)[0]


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_subscribers_hear_one_order_that_agrees_with_pipelines_and_transactions(launch, shards):
    server = launch("--notify-keyspace-events", "E$", shards=shards)
    ears = [server.client() for _ in range(3)]
    for ear in ears:
        ear("PSUBSCRIBE", "*")

    def talk(who):
        def requests(n):
            name = f"{who}:{n}"
            yield from [("PUBLISH", "c", f"{name}:a"), ("MSET", f"{name}:b", 1, f"{name}:c", 1), ("MULTI",)]
            yield from [("SET", f"{name}:d", 1), ("PUBLISH", "c", f"{name}:e"), ("EXEC",)]

        return lambda: server.client().pipeline(request for n in range(COUNT) for request in requests(n))

    listen = [lambda ear=ear: [ear.read()[3] for _ in range(15 * COUNT)] for ear in ears]
    heard, *others = in_parallel(*listen, talk("x"), talk("y"), talk("z"))[: len(ears)]
    assert all(other == heard for other in others)
    for who in "xyz":
        expected = [f"{who}:{n}:{step}" for n in range(COUNT) for step in "abcde"]
        assert [text for text in heard if text.startswith(who)] == expected
    assert all(after[:-1] == text[:-1] for text, after in zip(heard, heard[1:]) if text[-1] in "bd")


def test_a_message_comes_before_the_reply_to_what_its_listener_sends_afterwards(launch):
    server = launch()
    runner, killer, publisher, ear = (client_on(server, core) for core in (0, 1, 1, 2))
    ear("SUBSCRIBE", "news")
    with held_up(server, runner, killer):
        assert publisher("PUBLISH", "news", "first") == 1
        ear.send("PING")
    assert [ear.read(), ear.read()] == [["message", "news", "first"], ["pong", ""]]


def test_messages_that_wait_for_a_slow_shard_are_bounded(launch):
    server = launch()
    runner, killer, publisher, ear = (client_on(server, core) for core in (0, 1, 2, 3))
    ear("SUBSCRIBE", "news")
    with held_up(server, runner, killer):
        for sent in range(1, 100):
            publisher.send("PUBLISH", "news", "x" * 500_000)
            if sent > 8 and is_silent(publisher):
                break
            assert publisher.read() == 1
    assert sent < 20
    assert publisher.read() == 1
    assert all(len(ear.read()[2]) == 500_000 for _ in range(sent))


def test_an_event_that_nobody_heard_is_heard_after_subscribing(launch):
    server = launch("--notify-keyspace-events", "KE$")
    server.client()("SUBSCRIBE", "other")
    for subscription in [("SUBSCRIBE", "__keyevent@0__:set"), ("PSUBSCRIBE", "__key?pace*")]:
        server.call.pipeline(("SET", n, 1) for n in range(100))
        with server.client() as ear:
            ear(*subscription)
            server.call.pipeline(("SET", n, 1) for n in range(100))
            assert all(ear.read()[0].endswith("message") for _ in range(100))
            ear("RESET")


def test_a_monitor_sees_split_commands_whole_and_in_order(launch):
    server = launch()
    monitor, requests = server.client(), []
    monitor("MONITOR")
    for n in range(200):
        requests += [("MGET", *(f"k{n}.{key}" for key in range(5))), ("ECHO", str(n)), ("RENAME", f"a{n}", "b")]
    server.call.pipeline(requests)
    lines = [monitor.read().split("] ")[1] for _ in requests]
    assert lines == [" ".join(f'"{word}"' for word in request) for request in requests]


def test_messages_reach_replicas_and_no_log(launch):
    primary, replica = launch("--appendonly", "yes"), launch("--appendonly", "yes")
    follow(replica, primary)
    settled(replica.call)
    ear, message = replica.client(), ("PUBLISH", "news", "private")
    ear("SUBSCRIBE", "news")
    script = ("EVAL", "redis.call('publish', 'news', 'private') redis.call('incr', KEYS[1])", 1, "n")
    primary.call.pipeline([message, ("SELECT", 2), ("MULTI",), message, ("INCR", "n"), message, ("EXEC",), script])
    assert [ear.read()[2] for _ in range(4)] == ["private"] * 4
    catch_up(replica, primary)
    for server in (replica, primary):
        assert server.stop() == 0
        assert not any(b"private" in content for content in files(server.directory).values())
        server.restart()
        assert server.call.pipeline([("SELECT", 2), ("GET", "n")]) == ["OK", "2"]


def test_a_log_that_holds_messages_loads(launch, tmp_path):
    (tmp_path / "appendonly.aof").write_bytes(encode("PUBLISH", "news", "old") + encode("SET", "k", "v"))
    assert launch("--appendonly", "yes", directory=tmp_path).call("GET", "k") == "v"


def test_with_the_log_on_a_slow_shard_holds_up_only_reads_of_unlogged_writes(launch):
    server = launch("--appendonly", "yes")
    settled(server.call)
    runner, killer, writer, *readers = (client_on(server, core) for core in (0, 1, 2, 3, 3))
    written, *others = (key_on(server, 2, prefix) for prefix in "abc")
    with held_up(server, runner, killer):
        writer.send("SET", written, "new")
        assert is_silent(writer)
        for reader, key in zip(readers, others, strict=True):
            reader.send("GET", key)
        # Keys share the places that remember writes, so by chance one of them may have to wait.
        assert select.select([reader.socket for reader in readers], [], [], 30)[0]
    assert writer.read() == "OK"


def test_a_read_waits_until_the_write_that_it_saw_is_on_disk(launch, tmp_path):
    disk = FaultyDisk(tmp_path)
    server = launch("--appendonly", "yes", "--appendfsync", "always", env=disk.env)
    settled(server.call)
    writer, readers = server.client(), [server.client() for _ in range(3)]
    with disk.stalled():
        syncs = disk.syncs
        writer.send("SET", "k", "new")
        wait_until(lambda: disk.syncs > syncs, "the sync to begin")
        for reader, read in zip(readers, [("GET", "k"), ("MGET", "a", "k"), ("DBSIZE",)], strict=True):
            reader.send(*read)
        assert all(is_silent(client) for client in [writer, *readers])
    assert [client.read() for client in [writer, *readers]] == ["OK", "new", [None, "new"], 1]


def test_writers_that_wait_for_a_slow_shard_leave_room_for_readers(launch):
    server = launch("--appendonly", "yes", shards=2)
    settled(server.call)
    runner, killer, reader = (client_on(server, core) for core in (0, 1, 1))
    writers, (written, other) = [client_on(server, 1) for _ in range(70)], (key_on(server, 1, name) for name in "ab")
    with held_up(server, runner, killer):
        assert is_silent(runner)
        for writer in writers:
            writer.send("SET", written, 1)
            assert reader("GET", other) is None
    assert {writer.read() for writer in writers} == {"OK"}


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_a_replica_and_a_waiter_keep_the_order_within_a_transaction(launch, shards):
    primary, replica = (launch("--notify-keyspace-events", "EA", shards=shards) for _ in range(2))
    follow(replica, primary)
    ears, worker, keys = [primary.client(), replica.client()], primary.client(), [f"k{n}" for n in range(12)]
    for ear in ears:
        ear("PSUBSCRIBE", "*")
    worker.send("BLPOP", "jobs", 0)
    wait_until(lambda: primary.figure("blocked_clients") == 1, "the worker to wait")
    primary.call.pipeline([("MULTI",), ("RPUSH", "jobs", 1), *[("SET", key, 1) for key in keys], ("EXEC",)])
    primary.call("MSET", *[word for key in keys for word in (key, 2)])
    wanted = ["jobs", *keys, "jobs", "jobs", *keys]
    assert [[ear.read()[3] for _ in wanted] for ear in ears] == [wanted, wanted]


@pytest.mark.parametrize("shards", [4, 64])
def test_a_listener_reads_no_value_before_the_event_of_its_write(launch, shards):
    server = launch("--notify-keyspace-events", "E$", shards=shards)
    ear, writers = server.client(3), [server.client() for _ in range(2)]
    ear("SUBSCRIBE", "__keyevent@0__:incrby")

    def write(client):
        return lambda: [client.pipeline([("INCR", "n"), *[("GET", key) for key in range(8)]]) for _ in range(500)]

    def listen():
        heard = 0
        while heard < 1000:
            ear.send("GET", "n")
            while isinstance(reply := ear.read(), Push):
                heard += 1
            assert int(reply or 0) <= heard

    in_parallel(listen, *map(write, writers))


def test_a_listener_hears_its_own_pipeline_between_the_replies(server):
    ear = server.client(3)
    ear("SUBSCRIBE", "news")
    ear.write(b"".join(encode(*step) for step in [("PUBLISH", "news", "a"), ("ECHO", "b"), ("UNSUBSCRIBE",)]))
    assert [ear.read() for _ in range(4)] == [1, ["message", "news", "a"], "b", ["unsubscribe", "news", 0]]
