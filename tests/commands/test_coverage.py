"""Every command in the server's table is used by some test."""

import ast
import itertools

from support.server import ROOT


def spelt_out(tree):
    """Lower-case names for the upper-case words in string literals: `get` for "GET", `a|b` for "A", "B" or "A B"."""
    for node in ast.walk(tree):
        items = [] if isinstance(node, ast.Expr) else ast.iter_child_nodes(node)  # a docstring tests nothing
        texts = [
            item.value if isinstance(item, ast.Constant) and isinstance(item.value, str) else "?" for item in items
        ]
        words = " ".join(texts).replace(";", " ; ").split()
        yield from (word.lower() for word in words if word.isupper())
        yield from (f"{first}|{second}".lower() for first, second in itertools.pairwise(words) if first.isupper())


def test_every_command_has_a_test(client):
    sources = [*ROOT.glob("tests/*/test_*.py"), *ROOT.glob("tests/generators/*.py")]
    tested = {name for source in sources for name in spelt_out(ast.parse(source.read_text()))}
    commands = set(client("COMMAND", "LIST"))
    assert {"getex", "object|encoding"} <= commands
    # HELP is one handler for all, and is run for each below.
    assert sorted(name for name in commands - tested if not name.endswith("|help")) == []


def test_help_names_every_subcommand(launch):
    client = launch("--cluster-enabled", "yes").call
    for name in client("COMMAND", "LIST"):
        if "|" in name:
            command, subcommand = name.upper().split("|")
            assert subcommand in [line.split()[0] for line in client(command, "HELP")], name
