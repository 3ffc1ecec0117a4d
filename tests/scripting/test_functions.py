"""FUNCTION and FCALL."""

import pytest

from support import Error, in_parallel

KEYS = [f"k{n}" for n in range(16)]


def library(name, body="return 1", function="f"):
    return f"#!lua name={name}\nredis.register_function('{function}', function(keys, args) {body} end)"


FLAGGED = """#!lua name=flagged
    redis.register_function{function_name = 'Peek', description = 'reads', flags = {'allow-stale', 'NO-writes'},
        callback = function(keys, args) return redis.call(args[1], keys[1]) end}"""

BAD_SOURCES = [
    *("x", "#!lua name=a", '#!lua "\n', "#!lua\n", "#!js name=a\n", "#!lua name=a-b\n", "#!lua name=a name=b\n"),
    *(
        f"#!lua name=a\n{body}"
        for body in [
            *("", "(", "x = 1", "return math", "redis.call('ping')", "while true do end"),
            *(f"redis.register_function{arguments}" for arguments in ["()", "'f'", "{}", "('f', 1)", "{flags = 1}"]),
            "redis.register_function('a-b', function() end)",
            "for i = 1, 2 do redis.register_function('g', function() end) end",
        ]
    ),
]


def test_replies_are_valkeys(server, reference):
    requests = [
        *(("FUNCTION", "LOAD", source) for source in [*BAD_SOURCES, FLAGGED, FLAGGED, library("b", function="Peek")]),
        ("FUNCTION", "LOAD", "SOON", FLAGGED),
        ("FUNCTION", "LOAD", "REPLACE", FLAGGED),
        *(("FUNCTION", "LIST", *words) for words in [(), ("WITHCODE",), ("LIBRARYNAME", "F*"), ("LIBRARYNAME",), "x"]),
        ("FUNCTION", "STATS"),
        ("FUNCTION", "LOAD", library("b", "return KEYS")),
        *((command, "peek", 1, "k", inner) for command in ("FCALL", "FCALL_RO") for inner in ("strlen", "incr")),
        *(("FCALL", name, count) for name in ("f", "none") for count in (0, 1, -1, "x")),
        ("FCALL_RO", "f", 0),
        *(("FUNCTION", "DELETE", name) for name in ("B", "b", "b")),
        ("FUNCTION", "KILL"),
        *(("FUNCTION", "RESTORE", "junk", *words) for words in [(), ("SOON",), ("FLUSH", "x")]),
        *(("FUNCTION", "FLUSH", *words) for words in [("SOON",), ("SYNC", "x"), ("ASYNC",)]),
        ("FCALL", "peek", 0),
    ]
    for protocol in (2, 3):
        ours, theirs = (side.client(protocol).pipeline_frames(requests) for side in (server, reference))
        assert list(zip(requests, ours)) == list(zip(requests, theirs))


def test_help_names_the_subcommands(client):
    assert any(line.startswith("RESTORE") for line in client("FUNCTION", "HELP"))


def test_a_librarys_state_is_the_same_from_every_core(server):
    counter = "#!lua name=c\nlocal n = 0 redis.register_function('next', function() n = n + 1 return n end)"
    server.call("FUNCTION", "LOAD", counter)
    clients = [server.client() for _ in range(4)]
    assert [clients[n % 4]("FCALL", "next", 1, key) for n, key in enumerate(KEYS)] == list(range(1, 17))
    server.call("FUNCTION", "LOAD", "REPLACE", counter)
    assert clients[1]("FCALL", "next", 0) == 1


def test_a_function_replaced_in_the_same_pipeline_reaches_undeclared_keys(any_client):
    declared = library("a", "return redis.call('exists', keys[1])")
    undeclared = library("a", "return redis.call('exists', unpack(args))")
    any_client.pipeline(("SET", key, 1) for key in KEYS)
    for _ in range(20):
        any_client("FUNCTION", "LOAD", "REPLACE", declared)
        call = ("FCALL", "f", 1, "k0", *KEYS)
        assert any_client.pipeline([call, ("FUNCTION", "LOAD", "REPLACE", undeclared), call]) == [1, "a", 16]


def test_dumps_move_to_and_from_valkey(client, reference):
    theirs = reference.client()
    client("FUNCTION", "LOAD", library("a", "return 'a'"))
    assert theirs("FUNCTION", "RESTORE", client("FUNCTION", "DUMP")) == "OK"
    theirs("FUNCTION", "LOAD", library("b", "return 'b'", function="g"))
    assert client("FUNCTION", "RESTORE", theirs("FUNCTION", "DUMP"), "REPLACE") == "OK"
    assert [client("FCALL", name, 0) for name in "fg"] == ["a", "b"]


@pytest.mark.parametrize("log", ["yes", "no"])
def test_libraries_survive_a_restart(launch, log):
    server = launch("--appendonly", log, "--appendfsync", "always", shards=4)
    server.call.pipeline([("FUNCTION", "LOAD", library(name, function=name)) for name in "ab"])
    server.call("FUNCTION", "DELETE", "a")
    if log == "no":
        server.call("SAVE")
    server.restart()
    assert [server.call("FCALL", name, 0) for name in "ab"] == ["ERR Function not found", 1]


def test_a_function_can_be_replaced_under_load(server):
    versions = [library("a", f"return redis.call('exists', {key})") for key in ("keys[1]", "args[1]")]
    server.call.pipeline([*(("SET", key, 1) for key in KEYS), ("FUNCTION", "LOAD", versions[0])])

    def call():
        client = server.client()
        for _ in range(100):
            assert client.pipeline(("FCALL", "f", 1, "k0", key) for key in KEYS) == [1] * 16

    def replace():
        for n in range(200):
            assert server.call("FUNCTION", "LOAD", "REPLACE", versions[n % 2]) == "a"

    in_parallel(call, call, call, replace)


def test_a_restore_happens_whole_or_not_at_all(client):
    client.pipeline([("FUNCTION", "LOAD", library("a")), ("FUNCTION", "LOAD", library("b", function="g"))])
    dump = client("FUNCTION", "DUMP")
    client.pipeline([("FUNCTION", "FLUSH"), ("FUNCTION", "LOAD", library("c", "return 3", function="g"))])
    for policy in ("APPEND", "REPLACE"):
        assert client("FUNCTION", "RESTORE", dump, policy) == "ERR Function g already exists"
        assert isinstance(client("FCALL", "f", 0), Error) and client("FCALL", "g", 0) == 3
    assert client("FUNCTION", "RESTORE", dump, "FLUSH") == "OK"
    assert [entry[1] for entry in client("FUNCTION", "LIST")] == ["a", "b"]
