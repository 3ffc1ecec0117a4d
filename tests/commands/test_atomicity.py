"""Under concurrent clients, nobody can tell that there are shards."""

import random

from support import in_parallel

KEYS = [f"key{i}" for i in range(12)]
ROUNDS = 100
DEPTH = 20


def repeat(server, make_pipeline, check=lambda replies: None):
    """A job that sends ROUNDS pipelines over a connection of its own and checks each one's replies."""
    client = server.client()

    def job():
        for lap in range(ROUNDS):
            check(client.pipeline(make_pipeline(lap)))

    return job


def mset(value, name="MSET"):
    return (name, *(word for key in KEYS for word in (key, value)))


def test_mget_never_sees_half_an_mset(any_server):
    def writer(name):
        return repeat(any_server, lambda lap: [mset(f"{name}{lap}.{i}") for i in range(DEPTH)])

    def check(replies):
        assert all(len(set(values)) == 1 for values in replies), replies

    readers = [repeat(any_server, lambda _: [("MGET", *KEYS)] * DEPTH, check) for _ in range(2)]
    in_parallel(writer("a"), writer("b"), *readers)


def test_counts_never_see_half_a_write_or_delete(any_server):
    def check(counts):
        assert set(counts) <= {0, len(KEYS)}

    in_parallel(
        repeat(any_server, lambda _: [mset(1), ("DEL", *KEYS)] * DEPTH, lambda replies: check(replies[1::2])),
        repeat(any_server, lambda _: [mset(2, "MSETNX"), ("FLUSHALL",)] * 2),
        repeat(any_server, lambda _: [("EXISTS", *KEYS), ("DBSIZE",)] * DEPTH, check),
        repeat(any_server, lambda _: [("KEYS", "*")] * 5, lambda replies: check(map(len, replies))),
    )


def test_a_later_write_is_never_visible_before_an_earlier_one(any_server):
    any_server.call(*mset(0))

    def check(replies):
        # The writer counts the keys up from first to last, and these were read from last to first.
        values = [int(value) for value in replies]
        assert values == sorted(values)

    writer = repeat(any_server, lambda _: [("INCR", key) for key in KEYS] * DEPTH)
    backwards = [("GET", key) for key in reversed(KEYS)]
    in_parallel(writer, *(repeat(any_server, lambda _: backwards, check) for _ in range(3)))


def test_an_acknowledged_write_is_visible_on_every_connection(any_server):
    clients = [any_server.client() for _ in range(5)]
    for n in range(500):
        clients[n % 5]("SET", KEYS[n % 12], n)
        assert clients[(n + 1) % 5]("GET", KEYS[n % 12]) == str(n)


def test_a_key_under_concurrent_renames_is_always_in_one_place(any_server):
    any_server.call("SET", KEYS[0], "token")

    def mover(seed):
        dice = random.Random(seed)
        return repeat(any_server, lambda _: [("RENAME", *dice.sample(KEYS, 2)) for _ in range(DEPTH)])

    def check(replies):
        assert all(values.count("token") == 1 for values in replies)

    in_parallel(mover(1), mover(2), mover(3), repeat(any_server, lambda _: [("MGET", *KEYS)] * DEPTH, check))


def test_concurrent_increments_each_get_their_own_number(any_server):
    seen = []
    in_parallel(*(repeat(any_server, lambda _: [("INCR", "n")] * DEPTH, seen.extend) for _ in range(4)))
    assert sorted(seen) == list(range(1, 4 * ROUNDS * DEPTH + 1))
