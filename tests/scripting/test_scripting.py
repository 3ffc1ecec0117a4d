"""EVAL and SCRIPT: conversions, errors, the cache, atomicity across shards, and the sandbox."""

import hashlib
import random
from pathlib import Path

import pytest
from redis.lock import Lock

from support import Error, in_parallel

CASES = [line for line in Path(__file__).with_name("scripts.lua").read_text().splitlines() if line[:2] != "--"]
KEYS = [f"account:{n}" for n in range(16)]
NO_SCRIPT = "NOSCRIPT No matching script."


def sha(script):
    return hashlib.sha1(script.encode()).hexdigest()


@pytest.mark.parametrize("protocol", [2, 3])
def test_results_and_errors_are_valkeys(server, reference, protocol):
    ours, theirs = (
        side.client(protocol).pipeline_frames(("EVAL", script, 0) for script in CASES) for side in (server, reference)
    )
    assert dict(zip(CASES, ours)) == dict(zip(CASES, theirs))


def test_bad_requests_get_valkeys_errors(client, reference):
    shebangs = ["#!lua", "#!\n", "#!js\n", '#!lua "a\n', "#!lua a=b\n", "#!lua flags=a\n", "#!LUA flags=\nerror('x')"]
    requests = [
        *(("EVAL", script, 0) for script in [*shebangs, "\x1bLua"]),
        *((command, "return 1", count) for command in ("EVAL", "EVALSHA") for count in ("x", -1, 1)),
        ("EVALSHA", "a" * 40, "x"),
        ("EVALSHA_RO", "a" * 40, 0),
        ("EVAL_RO", "#!lua\nreturn 1", 0),
        ("EVAL_RO", "return redis.call('del', KEYS[1])", 1, "k"),
        ("EVAL", "#!lua flags=no-writes\nreturn redis.call('del', 'k')", 0),
        ("SCRIPT", "LOAD", "("),
        ("SCRIPT", "FLUSH", "LATER"),
        ("SCRIPT", "SHOW", "a"),
        ("SCRIPT", "KILL"),
    ]
    replies = client.pipeline(requests)
    assert replies == reference.client().pipeline(requests)
    assert all(isinstance(reply, Error) for reply in replies)


def test_the_debugger_is_refused_and_help_names_the_subcommands(client):
    assert client("SCRIPT", "DEBUG", "NO") == "OK"
    assert "does not support interactive script debugging" in client("SCRIPT", "DEBUG", "YES")
    assert any(line.startswith("LOAD") for line in client("SCRIPT", "HELP"))


def test_the_cache_is_one_for_all_cores_and_keeps_pipeline_order(any_server):
    clients = [any_server.client() for _ in range(4)]
    for number, client in enumerate(clients):
        script = f"return redis.call('incrby', KEYS[1], {number})"
        run = [("EVALSHA", sha(script).upper(), 1, key) for key in KEYS]
        replies = client.pipeline([*run, ("EVAL", script, 1, "first"), *run, ("SCRIPT", "FLUSH"), *run])
        assert [reply == NO_SCRIPT for reply in replies] == [True] * 16 + [False] * 18 + [True] * 16
        assert client("SCRIPT", "LOAD", script) == sha(script)
        for other in clients:
            assert other("SCRIPT", "EXISTS", sha(script), "b" * 40) == [1, 0]
            assert other("SCRIPT", "SHOW", sha(script)) == script
            assert other("EVALSHA", sha(script), 1, f"new{number}") % max(number, 1) == 0


def test_only_scripts_from_eval_are_evicted_and_the_coldest_first(client):
    client("CONFIG", "RESETSTAT")
    client("EVAL", "return 'loaded'", 0)
    client("SCRIPT", "LOAD", "return 'loaded'")
    for n in [*range(500), 0, 500]:
        assert client("EVAL", f"return {n}", 0) == n
    assert client("SCRIPT", "EXISTS", *(sha(f"return {n}") for n in ("'loaded'", 0, 1, 2))) == [1, 1, 0, 1]
    info = client.info()
    assert (info["number_of_cached_scripts"], info["evicted_scripts"]) == ("501", "1")


def test_undeclared_keys_work_also_inside_multi(any_client):
    script = "for i = 1, 40 do redis.call('incr', KEYS[1] .. i) end return redis.call('dbsize')"
    assert any_client("EVAL", script, 1, "job:") == 40
    replies = any_client.pipeline([("MULTI",), ("EVAL", script, 1, "job:"), ("GET", "job:7"), ("EXEC",)])
    assert replies[-1] == [40, "2"]


USUAL = {
    "release": "if redis.call('get', KEYS[1]) == ARGV[1] then return redis.call('del', KEYS[1]) else return 0 end",
    "rate": "local n = redis.call('INCR', KEYS[1]) if n == 1 then redis.call('EXPIRE', KEYS[1], 60) end return n",
    "window": """
        local key, now = KEYS[1], redis.call('TIME')[1]
        redis.call('ZREMRANGEBYSCORE', key, 0, now - 60)
        if redis.call('ZCARD', key) < 10 then redis.call('ZADD', key, now, ARGV[1]) end
        return redis.call('PUBLISH', 'limits', key)""",
    "redis-py release": Lock.LUA_RELEASE_SCRIPT,
    "redis-py extend": Lock.LUA_EXTEND_SCRIPT,
    "redis-py reacquire": Lock.LUA_REACQUIRE_SCRIPT,
}


def loans_for(client, command):
    """How many batches borrow shards when the command is sent ten times. Each INFO borrows, too."""
    counts = [total_loans(client), total_loans(client)]
    assert not any(isinstance(client(*command), Error) for _ in range(10))
    return total_loans(client) - counts[1] - (counts[1] - counts[0])


def total_loans(client):
    return int(client.info("stats")["total_shard_loans"])


@pytest.mark.parametrize("name", USUAL)
def test_the_usual_scripts_borrow_no_shard(client, name):
    script, call = USUAL[name], (1, "k", "token")
    client("FUNCTION", "LOAD", f"#!lua name=l\nredis.register_function('f', function(KEYS, ARGV) {script} end)")
    for command in [("EVAL", script), ("EVALSHA", sha(script)), ("FCALL", "f")]:
        assert loans_for(client, (*command, *call)) == 0, command
    assert loans_for(client, ("EVAL", "redis.call('get', ARGV[1])", *call)) == 10


def test_select_in_a_script_does_not_outlast_it(client):
    assert client("EVAL", "redis.call('select', 3) return redis.call('set', KEYS[1], 'v')", 1, "k") == "OK"
    assert client.pipeline([("GET", "k"), ("SELECT", 3), ("GET", "k")]) == [None, "OK", "v"]


def test_concurrent_transfers_keep_their_sum(any_server):
    declared = "redis.call('decrby', KEYS[1], ARGV[1]) return redis.call('incrby', KEYS[2], ARGV[1])"
    undeclared = "redis.call('decrby', ARGV[1], ARGV[3]) return redis.call('incrby', ARGV[2], ARGV[3])"
    total = "local sum = 0 for _, key in ipairs(KEYS) do sum = sum + redis.call('get', key) end return sum"
    any_server.call.pipeline(("SET", key, 100) for key in KEYS)

    def work(seed, script, key_count):
        client, dice = any_server.client(), random.Random(seed)
        for _ in range(40):
            transfers = [("EVAL", script, key_count, *dice.sample(KEYS, 2), dice.randint(1, 9)) for _ in range(10)]
            *balances, by_script, by_mget = client.pipeline([*transfers, ("EVAL", total, 16, *KEYS), ("MGET", *KEYS)])
            assert all(isinstance(balance, int) for balance in balances)
            assert by_script == sum(map(int, by_mget)) == 1600

    in_parallel(*(lambda n=n: work(n, *((declared, 2), (undeclared, 0))[n % 3 == 0]) for n in range(5)))


def test_effects_reach_the_log_unless_the_script_opts_out(launch):
    server = launch("--appendonly", "yes", "--appendfsync", "always", shards=4)
    script = """
        redis.call('set', 'random', math.random(1e9))
        redis.set_repl(redis.REPL_NONE) redis.call('incr', 'scratch') redis.call('set', 'note', 1)
        redis.set_repl(redis.REPL_ALL) redis.call('select', 1) redis.call('incr', 'kept')
        redis.set_repl(redis.REPL_NONE)"""
    server.call.pipeline([("EVAL", script, 0), ("SET", "after", 1)])
    assert "share one stream" in server.call("EVAL", "redis.set_repl(redis.REPL_AOF)", 0)
    drawn = server.call("GET", "random")
    server.restart()
    assert server.call("MGET", "random", "scratch", "note", "after") == [drawn, None, None, "1"]
    assert server.call.pipeline([("SELECT", 1), ("GET", "kept")]) == ["OK", "1"]


def test_flags_decide_what_runs_over_maxmemory(client):
    write = "return redis.call('incr', KEYS[1])"
    client("CONFIG", "SET", "maxmemory", 1)
    for script in (write, "#!lua\nreturn 1"):
        assert client("EVAL", script, 1, "k").startswith("OOM"), script
    for script in ("return 1", "#!lua flags=no-writes\nreturn 1", f"#!lua flags=allow-oom\n{write}"):
        assert client("EVAL", script, 1, "k") == 1, script
    assert client("EVAL", f"redis.call('del', KEYS[1]) {write}", 1, "k") == 1, "a script that has written may finish"


def test_a_commands_error_is_counted_once(client):
    client.pipeline([("SET", "k", "v"), ("CONFIG", "RESETSTAT"), ("EVAL", "return redis.call('incr', 'k')", 0)])
    info = client.info("everything")
    assert info["errorstat_ERR"] == "count=1"
    assert all("failed_calls=1" in info[f"cmdstat_{name}"] for name in ("eval", "incr"))


def test_time_stands_still(client):
    script = """
        redis.call('set', KEYS[1], 'v', 'px', 1)
        local before, start = redis.call('time'), os.clock()
        while os.clock() - start < 0.05 do end
        return {redis.call('get', KEYS[1]), redis.call('pttl', KEYS[1]), before, redis.call('time')}"""
    value, ttl, before, after = client("EVAL", script, 1, "k")
    assert (value, ttl, before) == ("v", 1, after)


@pytest.mark.parametrize("name", ["io", "require", "dofile", "loadfile", "debug", "print", "setfenv", "newproxy"])
def test_the_outside_world_is_absent(client, name):
    assert f"nonexistent global variable '{name}'" in client("EVAL", f"return {name}", 0)


def test_bytecode_does_not_load(client):
    dump = "string.dump(function() return 1 end)"
    assert client("EVAL", f"return loadstring({dump}) == nil", 0) == 1
    assert client("EVAL", f"local pieces = {{{dump}}} return not load(function() return table.remove(pieces) end)", 0)
    assert client("EVAL", client("EVAL", f"return {dump}", 0), 0).startswith("ERR Error compiling script")


def test_no_shared_table_can_be_changed(client):
    libraries = [
        "_G",
        "redis",
        "server",
        "string",
        "table",
        "math",
        "coroutine",
        "os",
        "cjson",
        "cmsgpack",
        "struct",
        "bit",
    ]
    tables = [*libraries, "getmetatable(_G)", "getmetatable('')", "getmetatable('').__index", "select(2, pairs(_G))"]
    changes = ["t.x = 1", "t[next(t)] = nil", "rawset(t, 'x', 1)", "setmetatable(t, nil)", "table.insert(t, 1)"]
    for table in tables:
        for change in changes:
            assert "Attempt to modify a readonly table" in client("EVAL", f"local t = {table} {change}", 0), table


def test_a_script_leaves_no_settings_behind(client):
    script = "local found = {cjson.encode(1/3), math.random(2^30)} cjson.encode_number_precision(1) math.randomseed(1)"
    first, second, third = (client("EVAL", f"{script} return found", 0) for _ in range(3))
    assert first[0] == second[0] == "0.33333333333333"
    assert second[1] != third[1]


SHARED_CHILDREN = "local t = {('x'):rep(999)} for i = 1, 15 do t = {t, t, t, t} end"
GREEDY = [
    "local s = 'x' while true do s = s .. s end",
    "local t = {} while true do t[#t + 1] = {} end",
    "local t, s = {}, cjson.encode({('x'):rep(999)}) while true do t = {t, cjson.decode(s)} end",
    "return cjson.decode('[' .. string.rep('[],', 500000) .. '0]')",
    f"{SHARED_CHILDREN} return cjson.encode(t)",
    f"{SHARED_CHILDREN} return cmsgpack.pack(t)",
    "local t, s = {}, ('x'):rep(1e6) for i = 1, 7000 do t[i] = s end return redis.call('rpush', 'k', unpack(t))",
]


def test_memory_is_bounded(client):
    assert client("CONFIG", "SET", "lua-memory-limit", "8mb") == "OK"
    for script in GREEDY:
        assert "not enough memory" in client("EVAL", script, 0), script
        assert client("EVAL", "return #string.rep('x', 1e6)", 0) == 1_000_000
    assert "larger than lua-memory-limit" in client("EVAL", f"{SHARED_CHILDREN} return t", 0)
    assert int(client.info()["used_memory_lua"]) < 4_000_000


DEEP = {
    "local function f() return 1 + f() end f()": "stack overflow",
    "local function f() return (('x'):gsub('x', f)) end f()": "C stack overflow",
    "local function f() assert(pcall(f)) end f()": "C stack overflow",
    "local function f() coroutine.wrap(f)() end f()": "C stack overflow",
    "return " + "(" * 5000 + "1" + ")" * 5000: "too many syntax levels",
    "return string.find(('a'):rep(3e5), ('a?'):rep(3e5))": "pattern too complex",
    "cjson.decode_max_depth(1e9) cjson.decode(('['):rep(1e6))": "too many nested data structures",
    "cjson.encode_max_depth(1e9) local t = {} t[1] = t cjson.encode(t)": "excessive nesting",
    "cmsgpack.unpack(('\\145'):rep(1e6))": "stack overflow",
    "cmsgpack.unpack(('\\1'):rep(1e6))": "stack overflow",
    "struct.unpack(('b'):rep(1e6), ('x'):rep(1e6))": "too many results",
}


def test_unpack_counts_up_to_the_length_of_a_sparse_table(client):
    # Lua finds a length by doubling from the end of the array part and then bisecting. These keys lead it on.
    end = 4095 << 19
    keys = [4095 << n for n in range(19)] + [end - (end >> n) for n in range(2, 31)]
    fields = "".join(f"[{key}] = 1, " for key in keys)
    table = f"local t = {{{fields} ('x'):rep(4094):byte(1, -1)}}"
    assert client("EVAL", f"{table} return #t", 0) > 2**31 - 1_000_000
    assert "too many results to unpack" in client("EVAL", f"{table} return unpack(t, -1e6)", 0)
    assert client("EVAL", f"{table} return {{unpack(t, #t)}}", 0) == [1]


def test_running_out_of_memory_at_any_point_is_survived(client):
    client("CONFIG", "SET", "lua-memory-limit", "1mb")
    fill = "local hoard pcall(function() while true do hoard = {hoard, ('x'):rep(ARGV[1] % 50)} end end)"
    spare = "for i = 1, ARGV[1] * 20 do hoard = hoard and hoard[1] end collectgarbage()"
    for script in [*DEEP, *CASES[::4], "local function f() f() end xpcall(f, f)"]:
        client.pipeline(("EVAL", f"{fill} {spare} {script}", 0, freed) for freed in (0, 1, 7, 90))
    assert client("EVAL", "return 1", 0) == 1


def test_nesting_is_bounded(any_client):
    for script, complaint in DEEP.items():
        assert complaint in any_client("EVAL", script, 0), script[:80]
    any_client.send("EVAL", "local t = {} t[1] = t return t", 0)
    while (line := any_client.stream.readline()) == b"*1\r\n":
        pass
    assert line == b"-ERR reached lua stack limit\r\n"
