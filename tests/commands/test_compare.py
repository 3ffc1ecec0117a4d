"""Seeded random commands get Valkey's replies and leave Valkey's data. SEED and STEPS explore further."""

import os

import pytest

from support.compare import compare_replies, dataset, families, generate

SEED = int(os.environ.get("SEED", 1))
STEPS = int(os.environ.get("STEPS", 3000))


def check(server, reference, modules, protocol, seed):
    script = generate(modules, seed, STEPS)
    compare_replies(server.client(protocol), reference.client(protocol), script, seed)
    assert dataset(server.call, exact=False) == dataset(reference.call, exact=False), f"seed {seed}"


@pytest.mark.parametrize("protocol", [2, 3], ids=["resp2", "resp3"])
@pytest.mark.parametrize("family", families())
def test_family_matches_valkey(server, reference, family, protocol):
    check(server, reference, [families()[family]], protocol, seed=SEED * 10 + protocol)


@pytest.mark.parametrize("protocol", [2, 3], ids=["resp2", "resp3"])
def test_everything_together_matches_valkey(any_server, reference, protocol):
    seed = SEED * 1000 + any_server.shards * 100 + (any_server.io == "epoll") * 10 + protocol
    check(any_server, reference, list(families().values()), protocol, seed)
