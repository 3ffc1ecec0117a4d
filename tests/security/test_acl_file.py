"""Users in the configuration file and in `aclfile`."""

import subprocess

import pytest

from support import StartError, mayfly, redis, valkey

USERS = """user default on >root ~* &* +@all
user app on >pä"ss\\n ~app:* %R~shared:\\* resetchannels &news -@all +@string -set +select|1 (~jobs +@list)
user ops on nopass ~* +@all -debug -xadd -cluster|reset -client|tracking
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "users.acl").write_text(USERS)
    return tmp_path / "users.acl"


def as_root(server):
    assert server.call("AUTH", "root") == "OK"
    return server.call


def test_a_file_means_what_it_does_in_valkey_however_it_is_saved(launch, file):
    expected = as_root(launch("--aclfile", file, binary=valkey()))("ACL", "LIST")
    server = launch("--aclfile", file)
    assert as_root(server)("ACL", "LIST") == expected
    assert server.client()("AUTH", "app", 'pä"ss\\n') == "OK"
    typed = "# users\n\n" + USERS.replace(" ", " \t").replace("user", "  USER").replace("\n", " \r\n").rstrip()
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        file.write_bytes(typed.encode(encoding))
        assert server.call.pipeline([("ACL", "LOAD"), ("ACL", "LIST")]) == ["OK", expected]


def test_a_saved_file_loads_here_and_in_redis(launch, file):
    file.chmod(0o640)
    server = launch("--aclfile", file)
    assert as_root(server)("ACL", "SETUSER", b"n\xffw", "on", ">x", b"~'\xfe", "(+get &a)") == "OK"
    users = server.call("ACL", "LIST")
    assert server.call("ACL", "SAVE") == "OK"
    assert b">" not in file.read_bytes() and file.stat().st_mode & 0o777 == 0o640
    server.restart()
    assert as_root(server)("ACL", "LIST") == users
    assert as_root(launch("--aclfile", file, binary=redis()))("AUTH", b"n\xffw", "x") == "OK"


def test_load_keeps_the_connections_of_users_that_remain(launch, file):
    server = launch("--aclfile", file)
    app, ops = server.client(), server.client()
    assert app("AUTH", "app", 'pä"ss\\n') == ops("AUTH", "ops", "x") == "OK"
    file.write_text("user default on >root ~* +@all\nuser app on nopass ~new +get\n")
    assert as_root(server)("ACL", "LOAD") == "OK"
    assert ops.read_until_closed() == b""
    assert app("GET", "new") is None and app("GET", "app:1").startswith("NOPERM")


@pytest.mark.parametrize(
    ("line", "complaint"),
    [
        ("user x on -flushal", "'-flushal': Unknown command"),
        ("user x on >my secret", "rule 3 of user 'x': Syntax error"),
        ("user x on (+get >secret", "Unmatched parenthesis"),
        ("user x on db=one", "Syntax error"),
        ("user x on # secret", "a comment needs a line of its own"),
        ("user app >secret", "Duplicate user 'app'"),
        (">secret", "should start with user"),
        ("user", "a username is needed"),
    ],
)
def test_a_bad_line_is_named_and_changes_nothing(launch, file, line, complaint):
    server = launch("--aclfile", file)
    users = as_root(server)("ACL", "LIST")
    file.write_text(USERS.replace("nopass", ">changed") + line)
    checked = subprocess.run(
        [mayfly(), "--aclfile", file, "--check-config"], capture_output=True, text=True, check=False
    )
    for message in (server.call("ACL", "LOAD"), checked.stderr):
        assert "users.acl:4: " in message and complaint in message and "secret" not in message
    assert checked.returncode == 1 and server.call("ACL", "LIST") == users


def test_what_stops_the_start(launch, file):
    with pytest.raises(StartError, match="cannot read .*missing.acl"):
        launch("--aclfile", "missing.acl")
    with pytest.raises(StartError, match="cannot be combined"):
        launch("--aclfile", file, "--user", "x on")
    with pytest.raises(StartError, match="user directive 2: Duplicate user 'x'"):
        launch("--user", "x on", "--user", "x")


def test_requirepass_holds_unless_the_file_defines_the_default_user(launch, file):
    assert "requirepass has no effect" in launch("--aclfile", file, "--requirepass", "other").log()
    file.write_text("user app on nopass\n")
    assert "without a password" in launch("--aclfile", file).log()
    server = launch("--aclfile", file, "--requirepass", "root")
    assert as_root(server)("ACL", "LOAD") == "OK"
    assert server.client()("PING").startswith("NOAUTH")


def test_config_rewrite_keeps_users(launch, tmp_path):
    config = tmp_path / "mayfly.conf"
    config.write_text('requirepass root\nuser old on nopass\nuser app on ">two words" ~* +get (+set ~a)\n')
    server = launch(config=config)
    assert server.client()("AUTH", "app", "two words") == "OK"
    assert "two words" not in str(as_root(server).config())
    for change in [("SETUSER", "new", "on", '~"#'), ("SETUSER", "default", "-keys"), ("DELUSER", "old", "app", "new")]:
        server.call("ACL", *change)
        users = server.call("ACL", "LIST")
        assert server.call("CONFIG", "REWRITE") == "OK"
        server.restart()
        assert as_root(server)("ACL", "LIST") == users
    assert server.call("ACL", "USERS") == ["default"]
