"""The rules `db=`, `alldbs` and `resetdbs`."""

import random
import re
import shlex

import pytest

from support import valkey, wait_until

NO_DATABASE = "NOPERM No permissions to access database"


def requests(script):
    return [shlex.split(line) for line in re.split("[;\n]", script) if line.strip()]


def log_in(server, rules):
    assert server.call("ACL", "SETUSER", "u", "on", "nopass", "+@all", "~*", "&*", *rules.split()) == "OK"
    client = server.client()
    assert client("AUTH", "u", "x") == "OK"
    return client


@pytest.mark.parametrize("shards", [1, 4, 64])
def test_rules_refusals_and_their_log_are_valkeys(launch, shards):
    script = """
        ACL SETUSER u db=3,1,01; ACL LIST; ACL SETUSER u DB=2; ACL GETUSER u; ACL SETUSER u resetdbs; ACL GETUSER u
        ACL SETUSER u db=; ACL SETUSER u db=1,; ACL SETUSER u db=x; ACL SETUSER u db=-1; ACL SETUSER u db=2147483648
        ACL SETUSER u db=99 (db=2 +get) (alldbs) (resetdbs); ACL LIST; ACL GETUSER u; ACL SETUSER u reset; ACL LIST
        ACL SETUSER u on nopass +@all ~* &* db=1,2; AUTH u x; PING; PUBLISH c 1; GET a; MGET a b c; DBSIZE; WATCH a
        EVAL "return 1" 0; SELECT 3; SELECT 99; FLUSHALL; MULTI; SELECT 1; SET a 1; EXEC; MGET a b c
        MOVE a 4; COPY a b DB 5; SWAPDB 1 6; COPY a b DB 2; SWAPDB 1 2; MOVE b 2; FLUSHDB; MULTI; SELECT 3; EXEC
        EVAL "return redis.pcall('SELECT', 3)" 0; EVAL "return redis.acl_check_cmd('SELECT', 3)" 0
        EVAL "redis.call('SELECT', 2) return redis.call('GET', 'a')" 0
        MULTI; ACL SETUSER u db=9; GET a; SELECT 2; EXEC; GET a; SELECT 9; GET a; ACL SETUSER u alldbs; FLUSHALL
    """
    ours, theirs = launch(shards=shards).client(3), launch(binary=valkey()).client(3)
    for request in requests(script):
        assert ours.pipeline_frames([request]) == theirs.pipeline_frames([request]), request

    def refusals(client):
        log = [[entry[name] for name in ("count", "reason", "context", "object")] for entry in client("ACL", "LOG", 99)]
        return log, client.info("stats")["acl_access_denied_db"]

    assert refusals(ours) == refusals(theirs)


def test_random_rules_decide_as_in_valkey(launch):
    ours, theirs = launch("--databases", 3).call, launch("--databases", 3, binary=valkey()).call
    simple = "db=0 db=1 db=0,1 db=1,2 db=0,1,2,7 alldbs resetdbs +@all +@read -select ~* ~a clearselectors"
    rules = [*simple.split(), "(+@all ~* db=2)", "(+get ~b db=0,1)", "(+@all resetdbs)", "(+ping)"]
    probes = """
        GET a; GET b; SELECT 0; SELECT 2; SELECT 3; SELECT x; MOVE a 1; MOVE a x; COPY a a; COPY a a REPLACE DB 2
        COPY a a DB 1 DB 0; COPY a db DB 1; SWAPDB 0 1; SWAPDB 2 1; SWAPDB 2 9; FLUSHALL; FLUSHDB; SCAN 0; PING
    """
    seed = random.randrange(1 << 32)
    dice = random.Random(seed)
    for _ in range(300):
        steps = [("ACL", "SETUSER", "u", "reset", *dice.choices(rules, k=dice.randint(1, 6))), ("ACL", "LIST")]
        steps += [("SELECT", dice.randrange(3)), *[("ACL", "DRYRUN", "u", *probe) for probe in requests(probes)]]
        for step, our, their in zip(steps, ours.pipeline(steps), theirs.pipeline(steps)):
            assert our == their, f"seed {seed}: {steps[0]} and {steps[2]}, then {step}"


def test_the_same_commands_need_the_selected_database_as_in_valkey(launch):
    ours, theirs = launch(), launch(binary=valkey())
    known = set(theirs.call("COMMAND", "LIST"))
    rows = [row for command in ours.call("COMMAND") for row in command[9] or [command] if row[0] in known]
    probes = [("ACL", "DRYRUN", "u", *(row[0].split("|") + ["1"] * 20)[: abs(row[1])]) for row in rows]

    def refused(server):
        log_in(server, "db=1")
        return {row[0] for row, reply in zip(rows, server.call.pipeline(probes)) if "access database" in reply}

    # Mayfly refuses these two whoever asks.
    assert refused(ours) == refused(theirs) - {"cluster|migrateslots", "cluster|cancelslotmigrations"}


def test_a_script_is_held_to_the_database_that_it_has_selected(launch):
    client = log_in(launch(), "db=0 (+select db=1)")
    reply = client("EVAL", "redis.call('SELECT', 1) return redis.pcall('SET', 'k', 1)", 0)
    assert reply.startswith("ERR ACL failure in script")
    assert client.pipeline([("SET", "k", 1), ("SELECT", 1)]) == ["OK", "OK"]
    assert client("GET", "k").startswith("NOPERM")


def test_flushing_a_slot_needs_every_database(launch):
    client = log_in(launch("--cluster-enabled", "yes", "--cluster-databases", 2), "db=0")
    assert client("CLUSTER", "FLUSHSLOT", 1) == NO_DATABASE


def test_a_blocked_command_fails_when_its_database_is_taken_away(launch):
    server = launch()
    losing, keeping = log_in(server, "db=1,2"), log_in(server, "db=1,2")
    for client, db in ((losing, 1), (keeping, 2)):
        assert client("SELECT", db) == "OK"
        client.send("BLPOP", "jobs", 0)
    wait_until(lambda: server.figure("blocked_clients") == 2)
    assert server.call.pipeline([("ACL", "SETUSER", "u", "db=2"), ("SELECT", 2), ("RPUSH", "jobs", "a")])[2] == 1
    assert (losing.read(), keeping.read()) == (NO_DATABASE, ["jobs", "a"])


def test_the_rules_are_saved_to_the_acl_file_and_loaded_from_it(launch, tmp_path):
    file = tmp_path / "users.acl"
    file.write_text("user app on nopass ~* db=2,1 +@all (resetdbs +ping)\n")
    server = launch("--aclfile", file)
    assert server.call.pipeline([("ACL", "SETUSER", "other", "resetdbs"), ("ACL", "SAVE")]) == ["OK", "OK"]
    users = server.call("ACL", "LIST")
    server.restart()
    assert server.call("ACL", "LIST") == users
    replies = server.call.pipeline([("AUTH", "app", "x"), ("SELECT", 3), ("SELECT", 2), ("GET", "k")])
    assert replies == ["OK", NO_DATABASE, "OK", None]
