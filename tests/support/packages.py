"""The Debian packages that scripts/setup unpacks instead of installing, because they would start services."""

import os
from pathlib import Path

TOOLS = Path(__file__).resolve().parents[2] / "target/tools"


def add_to_path() -> None:
    """Lets this process and its children run the unpacked programs by name."""
    os.environ["PATH"] = os.pathsep.join([str(TOOLS / "bin"), *os.get_exec_path(), "/usr/sbin"])


def stock_redis_conf() -> Path:
    """Debian's configuration file for Redis."""
    unpacked = TOOLS / "root/etc/redis/redis.conf"
    return unpacked if unpacked.exists() else Path("/etc/redis/redis.conf")
