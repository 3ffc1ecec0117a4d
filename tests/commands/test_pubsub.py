"""Channels, patterns and shard channels."""

import threading

import pytest

from support import Push, in_parallel, wait_until

KINDS = {
    "channel": ("SUBSCRIBE", "UNSUBSCRIBE", "PUBLISH", ["message"]),
    "pattern": ("PSUBSCRIBE", "PUNSUBSCRIBE", "PUBLISH", ["pmessage", "news"]),
    "shard": ("SSUBSCRIBE", "SUNSUBSCRIBE", "SPUBLISH", ["smessage"]),
}


@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_message_reaches_subscribers_on_every_core(server, kind, protocol):
    subscribe, unsubscribe, publish, head = KINDS[kind]
    listeners = [server.client(protocol) for _ in range(5)]
    for listener in listeners:
        assert listener(subscribe, "news") == [subscribe.lower(), "news", 1]
    assert server.call.pipeline([(publish, "other", "x"), (publish, "news", "a\r\n\0")]) == [0, 5]
    for listener in listeners:
        message = listener.read()
        assert message == [*head, "news", "a\r\n\0"] and isinstance(message, Push) == (protocol == 3)
        assert listener(unsubscribe) == [unsubscribe.lower(), "news", 0]
        assert listener(unsubscribe) == [unsubscribe.lower(), None, 0]
    assert server.call(publish, "news", "x") == 0


def test_each_matching_subscription_gets_its_own_copy(server, client):
    client.pipeline([("SUBSCRIBE", "news"), ("PSUBSCRIBE", "n*"), ("PSUBSCRIBE", "x*"), ("SSUBSCRIBE", "news")])
    assert server.call("PUBLISH", "news", "a") == 2
    assert [client.read(), client.read()] == [["message", "news", "a"], ["pmessage", "n*", "news", "a"]]
    assert client("PING") == ["pong", ""]


def test_only_resp3_subscribers_may_run_other_commands(server):
    old, new = server.client(2), server.client(3)
    for client in (old, new):
        client("SUBSCRIBE", "news")
    assert old("GET", "k").startswith("ERR Can't execute 'get': only (P|S)SUBSCRIBE")
    assert new("GET", "k") is None
    assert old.pipeline([("RESET",), ("GET", "k"), ("PUBLISH", "news", "x")]) == ["RESET", None, 1]


@pytest.mark.parametrize("protocol", [2, 3])
def test_confirmations_and_messages_arrive_with_replies_turned_off(server, protocol):
    client = server.client(protocol)
    client.send("CLIENT", "REPLY", "OFF")
    client.send("SUBSCRIBE")
    assert client("SUBSCRIBE", "news") == ["subscribe", "news", 1]
    server.call("PUBLISH", "news", "x")
    assert client.read() == ["message", "news", "x"]
    assert client("UNSUBSCRIBE") == ["unsubscribe", "news", 0]


def test_introspection_counts_over_all_cores_and_forgets_closed_connections(server, client):
    listeners = [server.client() for _ in range(5)]
    for n, listener in enumerate(listeners):
        listener.pipeline([("SUBSCRIBE", "all"), ("SUBSCRIBE", f"c{n}"), ("PSUBSCRIBE", "p*"), ("SSUBSCRIBE", "s")])
    assert sorted(client("PUBSUB", "CHANNELS", "[ac][l0]*")) == ["all", "c0"]
    assert client("PUBSUB", "NUMSUB", "all", "c1", "s") == ["all", 5, "c1", 1, "s", 0]
    assert client("PUBSUB", "NUMPAT") == 1
    assert client("PUBSUB", "SHARDCHANNELS") == ["s"]
    assert client("PUBSUB", "SHARDNUMSUB", "s") == ["s", 5]
    assert any("NUMPAT" in line for line in client("PUBSUB", "HELP"))
    for listener in listeners:
        listener.close()
    queries = [("PUBSUB", "CHANNELS"), ("PUBSUB", "SHARDCHANNELS"), ("PUBSUB", "NUMPAT")]
    wait_until(lambda: client.pipeline(queries) == [[], [], 0], "the subscriptions to end")


def test_each_publishers_messages_arrive_in_order_across_channels(any_server):
    count, publishers = 1000, "abc"

    def publish(name):
        client = any_server.client()
        for start in range(0, count, 50):
            client.pipeline(("PUBLISH", f"channel{n % 7}", f"{name}{n}") for n in range(start, start + 50))

    listeners = [any_server.client() for _ in range(4)]
    for listener in listeners:
        listener("PSUBSCRIBE", "channel*")
    in_parallel(*(lambda name=name: publish(name) for name in publishers))
    for listener in listeners:
        messages = [listener.read()[-1] for _ in range(count * len(publishers))]
        for name in publishers:
            assert [int(text[1:]) for text in messages if text[0] == name] == list(range(count))


def test_messages_arrive_only_between_the_two_confirmations(any_server):
    done = threading.Event()

    def publish():
        client, delivered = any_server.client(), 0
        while not done.is_set():
            delivered += sum(client.pipeline([("PUBLISH", "news", "x")] * 20))
        return delivered

    def come_and_go():
        client, received = any_server.client(), 0
        try:
            for _ in range(150):
                assert client("SUBSCRIBE", "news") == ["subscribe", "news", 1]
                client.send("UNSUBSCRIBE", "news")
                while client.read()[0] == "message":
                    received += 1
                assert client("PING") == "PONG"
        finally:
            done.set()
        return received

    first, second, received = in_parallel(publish, publish, come_and_go)
    assert first + second == received


def test_a_message_never_overtakes_the_write_before_it(any_server):
    listener, reader = any_server.client(), any_server.client()
    listener("SUBSCRIBE", "changed")
    for n in range(200):
        any_server.call.send("SET", f"k{n}", n)
        any_server.call.send("PUBLISH", "changed", f"k{n}")
        assert reader("GET", listener.read()[2]) == str(n)


def test_publishing_inside_a_transaction(any_server):
    listener = any_server.client()
    listener("SUBSCRIBE", "news")
    steps = [("MULTI",), ("PUBLISH", "news", "a"), ("SET", "k", 1), ("PUBLISH", "news", "b"), ("EXEC",)]
    assert any_server.call.pipeline(steps)[-1] == [1, "OK", 1]
    assert [listener.read()[2], listener.read()[2]] == ["a", "b"]
