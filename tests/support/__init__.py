"""What black-box tests and benchmarks share: a server launcher, a RESP client and ways to wait."""

from .client import Client, Command, Error, Frame, Push, encode
from .packages import add_to_path
from .server import Server, StartError, free_port, mayfly, redis, valkey
from .waiting import in_parallel, now_ms, wait_until

__all__ = [
    "Client",
    "Command",
    "Error",
    "Frame",
    "Push",
    "Server",
    "StartError",
    "encode",
    "free_port",
    "in_parallel",
    "mayfly",
    "now_ms",
    "redis",
    "valkey",
    "wait_until",
]

add_to_path()
