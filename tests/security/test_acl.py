"""Passwords, users and their rules."""

import random
import re

import pytest

from support import Error, encode, valkey, wait_until

NO_KEY = "NOPERM No permissions to access a key"
WRONG_PASSWORD = "WRONGPASS invalid username-password pair or user is disabled."


@pytest.fixture
def server(launch):
    """Users outlive a test, so each gets a server of its own."""
    return launch()


def log_in(server, rules, name="u", protocol=2):
    assert server.call("ACL", "SETUSER", name, "on", "nopass", *rules.split()) == "OK"
    client = server.client(protocol)
    assert client("AUTH", name, "x") == "OK"
    return client


def refusals(client):
    entries = [dict(zip(entry[::2], entry[1::2])) for entry in client("ACL", "LOG", 100)]
    return [tuple(entry[name] for name in ("count", "reason", "context", "object", "username")) for entry in entries]


def test_requirepass(launch):
    server = launch("--requirepass", "sesame")
    client = server.call
    for command in (("GET", "k"), ("MULTI",), ("HELLO", 3), ("SUBSCRIBE", "a"), ("ACL", "WHOAMI")):
        assert client(*command).startswith("NOAUTH")
    assert client("AUTH", "Sesame") == client("HELLO", 3, "AUTH", "default", "") == WRONG_PASSWORD
    assert client.pipeline([("GET", "k"), ("AUTH", "sesame"), ("SET", "k", "v" * 2_000_000)])[1:] == ["OK", "OK"]
    assert client("AUTH", "wrong") == WRONG_PASSWORD
    assert client("CONFIG", "SET", "requirepass", b"a\0b") == "OK"
    assert client.pipeline([("PING",), ("RESET",), ("PING",)]) == ["PONG", "RESET", "NOAUTH Authentication required."]
    assert client("AUTH", "sesame") == client("AUTH", "a") == WRONG_PASSWORD
    assert client("HELLO", 3, "AUTH", "default", b"a\0b")["proto"] == 3
    stranger = server.client()
    assert stranger("PING").startswith("NOAUTH")
    assert client("CONFIG", "SET", "requirepass", "") == "OK"
    assert len(stranger("GET", "k")) == 2_000_000


@pytest.mark.parametrize("start", [b"*11\r\n", b"*1\r\n$16385\r\n"])
def test_strangers_cannot_send_large_requests(launch, start):
    client = launch("--requirepass", "sesame").call
    client.write(start)
    assert client.read_until_closed().startswith(b"-ERR Protocol error: unauthenticated")


def test_strangers_cannot_pile_up_replies(launch):
    client = launch("--requirepass", "sesame").call
    with pytest.raises(ConnectionError):
        for _ in range(2000):
            client.write(b"PING\r\n" * 1000)


def test_replies_and_errors_are_valkeys(server, launch):
    reference = launch(binary=valkey()).client(protocol=3)
    client = server.client(protocol=3)
    script = f"""
        AUTH x; AUTH x y z; AUTH default x; AUTH a b; ACL WHOAMI; ACL CAT; ACL CAT foo; ACL CAT a b; ACL GENPASS 0
        ACL GENPASS x; ACL GENPASS 5 5; ACL LOG x; ACL LOG -1; ACL LOG 1 2; ACL LOAD; ACL SAVE
        ACL DELUSER a default; ACL GETUSER a; ACL SETUSER a; ACL GETUSER a
        ACL SETUSER a on >x >y <x #{"0" * 64} ~a* %R~b &c (~z +set); ACL SETUSER a off foo; ACL SETUSER a +foo
        ACL SETUSER a -@foo; ACL SETUSER a -get|x; ACL SETUSER a +get|; ACL SETUSER a +config|foo
        ACL SETUSER a +config|get|x; ACL SETUSER a #abc; ACL SETUSER a <z; ACL SETUSER a (+get; ACL SETUSER a (on)
        ACL SETUSER a %~x; ACL SETUSER a %RR~x; ACL SETUSER a ~* ~x; ACL SETUSER a &* &x; ACL GETUSER a; ACL USERS
        ACL LIST; ACL DRYRUN b get; ACL DRYRUN a foo; ACL DRYRUN a get; ACL DRYRUN a config x
        CONFIG SET acl-pubsub-default allchannels; ACL SETUSER b (); ACL SETUSER a reset; ACL LIST
        ACL DELUSER a a c; ACL SETUSER u on nopass +@all ~k %W~w resetchannels &c; AUTH u x; SORT k BY x*
        SORT k GET #; SORT k BY nosort; SET w 1; SET w 1 GET; GETEX w; SETEX w 9 1; BITFIELD w GET u1 0; PUBLISH d 1
        MULTI; GET x; EXEC; MULTI; ACL SETUSER u -ping resetkeys resetchannels; PING; GET k; PUBLISH c 1
        AUTH default x; GET k; EXEC
    """
    for line in re.split("[;\n]", script.strip()):
        ours, theirs = (side.pipeline_frames([line.split()]) for side in (client, reference))
        assert ours == theirs, line
    assert "WHOAMI" in client("ACL", "HELP")
    assert [len(bytes.fromhex(client("ACL", "GENPASS", *bits))) for bits in ((), (5,), (4096,))] == [32, 1, 512]
    assert client("ACL", "GENPASS") != client("ACL", "GENPASS")


def test_random_rules_decide_as_in_valkey(server, launch):
    reference = launch(binary=valkey()).call
    simple = """
        +@all -@all +@read +@write -@write -@slow +@fast +@string -@dangerous +@pubsub +@list +@keyspace +get -get
        -set +set +select|1 +get|a -select +client -client +client|id -client|id +config|get allcommands nocommands
        ~a ~b* ~* %R~a %W~a %R~b %W~b %R~? %W~[ab] resetkeys &a &b* allchannels resetchannels clearselectors
    """
    rules = [*simple.split(), "(+@all ~b)", "(+@write %W~*)", "(+@pubsub &a*)", "(+@read %R~a %R~b)"]
    requests = """
        GET a; GET b; SET a 1; SET b 1 GET; SETEX a 1 1; GETEX a EX 1; GETDEL b; MGET a b; MSET a 1 b 2; DEL a b
        EXISTS a; TTL b; EXPIRE a 1; APPEND a 1; STRLEN b; INCR a; RENAME a b; COPY a b; LMOVE a b LEFT LEFT
        LPUSH a 1; BLPOP a b 0; ZUNIONSTORE a 1 b; SORT a STORE b; EVAL x 1 a; EVAL_RO x 1 b; BITFIELD a GET u1 0
        WATCH a; SELECT 1; SELECT 2; CLIENT ID; CLIENT LIST; CONFIG GET a; FLUSHALL; HELLO; PUBLISH a b
        SPUBLISH b a; SUBSCRIBE a b; PSUBSCRIBE b*; PSUBSCRIBE a*; SSUBSCRIBE b1; SUNSUBSCRIBE z; OBJECT FREQ a
        SMOVE a b c; BITOP OR a b
    """
    probes = [("ACL", "DRYRUN", "u", *request.split()) for request in re.split("[;\n]", requests.strip())]
    seed = random.randrange(1 << 32)
    dice = random.Random(seed)
    for _ in range(300):
        steps = [("ACL", "SETUSER", "u", "reset", *dice.choices(rules, k=dice.randint(1, 9))), ("ACL", "LIST"), *probes]
        for step, ours, theirs in zip(steps, server.call.pipeline(steps), reference.pipeline(steps)):
            assert ours == theirs, f"seed {seed}: {steps[0]} then {step}"


def test_getex_and_setex_are_in_their_categories(server):
    names = server.call("ACL", "CAT")
    for command, categories in (("getex", {"write", "string", "fast"}), ("setex", {"write", "string", "slow"})):
        assert {name for name in names if command in server.call("ACL", "CAT", name)} == categories


def test_a_request_over_several_shards_is_refused_whole(server):
    client = log_in(server, "+@all ~app:*")
    pairs = [word for n in range(20) for word in (f"app:{n}", n)]
    assert client("MSET", *pairs, "other", 1) == NO_KEY
    assert server.call("DBSIZE") == 0
    assert client("MSET", *pairs) == "OK"


def test_scripts_and_transactions_are_held_to_the_rules_and_logged(server):
    client = log_in(server, "+@all -incr ~k &c")
    call = "return redis.pcall(unpack(ARGV))"
    assert client("EVAL", call, 0, "SET", "k", 1) == "OK"
    assert client("EVAL", call, 0, "GET", "x") == "ERR ACL failure in script: No permissions to access a key"
    assert "no permissions to run the 'incr' command" in client("EVAL", call, 0, "INCR", "k")
    assert "channel" in client("EVAL", call, 0, "PUBLISH", "d", 1)
    assert client("EVAL", "return redis.acl_check_cmd('GET', 'unlogged')", 0) is None
    replies = client.pipeline([("MULTI",), ("SET", "k", 2), ("GET", "y"), ("EXEC",), ("GET", "k")])
    assert replies[2] == NO_KEY and replies[3].startswith("EXECABORT") and replies[4] == "1"
    client.pipeline([("GET", "z"), ("AUTH", "nobody", "x"), ("GET", "z")])
    assert refusals(server.call) == [
        (2, "key", "toplevel", "z", "u"),
        (1, "auth", "toplevel", "AUTH", "nobody"),
        (1, "key", "multi", "y", "u"),
        (1, "channel", "lua", "d", "u"),
        (1, "command", "lua", "incr", "u"),
        (1, "key", "lua", "x", "u"),
    ]

    def counts():
        return [
            int(server.call.info("stats")[f"acl_access_denied_{kind}"]) for kind in ("auth", "cmd", "key", "channel")
        ]

    assert counts() == [1, 1, 4, 1]
    assert server.call("CONFIG", "SET", "acllog-max-len", 2) == server.call("CONFIG", "RESETSTAT") == "OK"
    client("GET", "new")
    assert (len(refusals(server.call)), counts()) == (2, [0, 0, 1, 0])
    assert server.call.pipeline([("ACL", "LOG", "RESET"), ("ACL", "LOG")]) == ["OK", []]


def test_changed_rules_reach_live_connections(server):
    client, queued, blocked = (log_in(server, "+@all ~* &*") for _ in range(3))
    queued.pipeline([("MULTI",), ("SET", "k", 1)])
    blocked.send("BLPOP", "queue", 0)
    wait_until(lambda: server.call.info("clients")["blocked_clients"] == "1")
    assert server.call("ACL", "SETUSER", "u", "resetkeys", "off") == "OK"
    assert server.call("RPUSH", "queue", 1) == 1
    assert client("GET", "k") == blocked.read() == NO_KEY
    assert queued("EXEC")[0].startswith("NOPERM ACLs rules changed")
    assert server.call.pipeline([("LLEN", "queue"), ("EXISTS", "k")]) == [1, 0]
    assert (client("AUTH", "u", "x"), client("ACL", "WHOAMI")) == (WRONG_PASSWORD, "u")
    client.write(encode("ACL", "DELUSER", "u") + encode("PING"))
    assert [each.read_until_closed() for each in (client, queued, blocked)] == [b":1\r\n", b"", b""]


def test_subscribers_who_lose_a_channel_are_dropped(server):
    requests = [
        ("SUBSCRIBE", "a1"),
        ("PSUBSCRIBE", "a*"),
        ("SUBSCRIBE", "b1"),
        ("PSUBSCRIBE", "b*"),
        ("SSUBSCRIBE", "b1"),
    ]
    clients = [log_in(server, "+@all &a* &b*") for _ in requests]
    assert [client(*request)[2] for client, request in zip(clients, requests)] == [1] * 5
    assert server.call("ACL", "SETUSER", "u", "resetchannels", "(&a*)") == "OK"
    assert [client.read_until_closed() for client in clients[2:]] == [b""] * 3
    assert server.call.pipeline([("PUBLISH", "a1", 1), ("PUBLISH", "b1", 1), ("SPUBLISH", "b1", 1)]) == [2, 0, 0]


def test_a_restricted_default_user_does_not_hinder_loading(launch):
    server = launch("--appendonly", "yes", "--appendfsync", "always")
    server.call.pipeline([("RPUSH", "l", 1), ("SET", "w1", "x"), ("SORT", "l", "GET", "w*", "STORE", "out")])
    server.restart("--appendonly", "yes", "--user", "default on nopass +ping +lrange ~out")
    assert server.call("LRANGE", "out", 0, -1) == ["x"]
    assert isinstance(server.call("GET", "w1"), Error)


def test_passwords_reach_no_log(launch):
    server = launch("--requirepass", "secret1", "--slowlog-log-slower-than", 0, "--loglevel", "debug")
    client, monitor = server.call, server.client()
    assert monitor.pipeline([("AUTH", "secret1"), ("MONITOR",)]) == ["OK", "OK"]
    client.pipeline(
        [("AUTH", "secret2"), ("AUTH", "secret1"), ("AUTH", "a", "secret3", "x"), ("HELLO", 2, "AUTH", "a", "secret4")]
        + [("HELLO", 2, "AUTH", "secret5"), ("ACL", "SETUSER", "a", ">secret6", "<secret7"), ("MULTI",)]
        + [("AUTH", "secret8"), ("CONFIG", "SET", "timeout", 0, "masterauth", "secret9"), ("EXEC",)]
        + [("CONFIG", "SET", "requirepass", "secret0"), ("ACL", "DRYRUN", "default", "AUTH", "secret0"), ("QUIT",)]
    )
    reader = server.client()
    reader("AUTH", "secret0")
    seen = str(
        [reader("SLOWLOG", "GET", 100), reader("ACL", "LOG"), reader("ACL", "LIST"), reader("INFO", "everything")]
    )
    monitor.send("QUIT")
    for text in (seen, monitor.read_until_closed().decode()):
        assert "(redacted)" in text and "secret" not in text
    assert "secret" not in server.log()
