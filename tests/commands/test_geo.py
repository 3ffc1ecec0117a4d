"""Geo commands where the random comparison does not reach: large sets, other shards, rights and the log."""

import random

import pytest

from support import encode, wait_until
from support.compare import compare_replies
from support.disk import last_log

SICILY = ("GEOADD", "sicily", 13.361389, 38.115556, "Palermo", 15.087269, 37.502669, "Catania")
AROUND_SICILY = ("BYPOLYGON", 4, 12, 36, 16, 36, 16, 39, 12, 39)


def test_searches_of_any_size_anywhere_find_valkeys_members_in_valkeys_order(server, reference):
    dice = random.Random(1)

    def place():
        return dice.uniform(-180, 180), dice.uniform(-85.05, 85.05)

    script = [("GEOADD", "world", *place(), member) for member in range(3000)]
    for _ in range(400):
        width, height = (10 ** dice.uniform(2, 4.4) for _ in range(2))
        extent = dice.choice([("BYRADIUS", width, "km"), ("BYBOX", width, height, "km")])
        limit = dice.choice([(), ("COUNT", 20, "WITHDIST"), ("COUNT", 20, "DESC"), ("COUNT", 20, "ANY")])
        script.append(("GEOSEARCH", "world", "FROMLONLAT", *place(), *extent, *limit))
    compare_replies(server.call, reference.call, script, seed=1)


@pytest.mark.parametrize("protocol", [2, 3])
def test_the_edges_of_the_map_and_scores_that_are_no_places_read_as_in_valkey(server, reference, protocol):
    scores = [-5, 0, 1.5, 2**52, 1e19, 1e30, -1e18, "inf", "-inf"]
    script = [("ZADD", "k", score, score) for score in scores]
    script += [("GEOADD", "k", 180, 85.05112878, "ne", -180, -85.05112878, "sw", 0, 0, "middle")]
    script += [(name, "k", *scores, "ne", "sw", "middle") for name in ("GEOPOS", "GEOHASH")]
    script += [("GEODIST", "k", "ne", other) for other in scores]
    for radius in 0, 1e-300, 100, 1e5, "inf":
        script += [("GEORADIUSBYMEMBER_RO", "k", member, radius, "km", "WITHDIST") for member in ("ne", "sw", "middle")]
    compare_replies(server.client(protocol), reference.client(protocol), script, seed=1)


def test_a_polygon_is_searched_even_if_its_centre_is_off_the_map(client):
    client("GEOADD", "k", 0, 84.5, "inside", 0, 83, "outside")
    assert client("GEOSEARCH", "k", "BYPOLYGON", 4, -60, 84, 60, 84, 60, 85, -60, 85) == ["inside"]


def test_members_at_one_place_make_the_count_in_the_order_of_their_names(client):
    client.pipeline(("GEOADD", "k", 10, 10, f"flat:{n:02}") for n in range(50))
    assert client("GEORADIUS_RO", "k", 10, 10.01, 5, "km", "COUNT", 3) == ["flat:00", "flat:01", "flat:02"]


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_a_result_is_stored_on_any_shard_and_serves_a_waiter(launch, shards):
    server = launch(shards=shards)
    call, waiter = server.call, server.client()
    call(*SICILY)
    for to in (f"to:{n}" for n in range(6)):
        for command in [
            ("GEORADIUS", "sicily", 15, 37, 200, "km", "STORE", to),
            ("GEORADIUS", "sicily", 15, 37, 200, "km", "STORE", "overridden", "COUNT", 5, "STOREDIST", to),
            ("GEORADIUSBYMEMBER", "sicily", "Catania", 200, "km", "STOREDIST", "store", "STORE", to),
            ("GEOSEARCHSTORE", to, "sicily", *AROUND_SICILY),
        ]:
            waiter.send("BZMPOP", 0, 2, "elsewhere", to, "MIN", "COUNT", 2)
            wait_until(lambda: call.info("clients")["blocked_clients"] == "1", "the waiter")
            assert call(*command) == 2
            assert sorted(member for member, _ in waiter.read()[1]) == ["Catania", "Palermo"]
    assert call("KEYS", "*") == ["sicily"]


def test_a_script_stores_to_a_key_that_it_did_not_declare(client):
    client(*SICILY)
    script = "return redis.call('GEORADIUS', KEYS[1], 15, 37, 200, 'km', 'STORE', ARGV[1])"
    assert [client("EVAL", script, 1, "sicily", f"to:{n}") for n in range(8)] == [2] * 8


def test_the_destination_that_counts_is_the_one_that_needs_rights(server, client):
    server.call.pipeline([SICILY, ("ACL", "SETUSER", "geo", "on", "nopass", "+@geo", "%R~sicily", "%W~mine")])
    client("AUTH", "geo", "")
    search = ("GEORADIUS", "sicily", 15, 37, 200, "km")
    assert client(*search, "STORE", "other", "STOREDIST", "mine") == 2
    assert client(*search, "STORE", "mine", "STORE", "other").startswith("NOPERM")
    server.call("ACL", "DELUSER", "geo")


def test_a_search_that_others_might_not_repeat_is_logged_as_its_result(launch):
    server = launch("--appendonly", "yes")
    plain = ("GEORADIUS", "sicily", 15, 37, 100, "km", "STORE", "to")
    server.call.pipeline([SICILY, plain, plain[:-2], (*plain, "COUNT", 1)])
    server.call("GEOSEARCHSTORE", "to", "sicily", "BYPOLYGON", 3, 14, 37, 16, 37, 15, 38)
    result = [("MULTI",), ("DEL", "to"), ("ZADD", "to", 3479447370796909, "Catania"), ("EXEC",)]
    wanted = [("SELECT", 0), SICILY, plain, *result, *result]
    assert last_log(server.directory).read_bytes() == b"".join(encode(*command) for command in wanted)
