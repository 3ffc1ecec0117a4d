"""Disks that fill up, stall or fail under a running server, and helpers for the files on them."""

import contextlib
import resource
import subprocess
from collections.abc import Iterator
from pathlib import Path

from .client import Client
from .server import Server
from .waiting import wait_until


class FaultyDisk:
    """Controls the syncs of a server that is started with `env=disk.env`."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        library = directory / "disk.so"
        subprocess.run(["cc", "-shared", "-fPIC", "-o", library, Path(__file__).with_suffix(".c")], check=True)
        (directory / "syncs").touch()
        self.env = {"LD_PRELOAD": str(library), "FAULTY_DISK": str(directory)}

    @property
    def syncs(self) -> int:
        """How many have been started."""
        return (self.directory / "syncs").stat().st_size

    def stalled(self) -> contextlib.AbstractContextManager[None]:
        return self._switch("stalled")

    def let_one_pass(self) -> None:
        """Ends the stall for a single sync."""
        (self.directory / "pass").touch()

    def failing(self) -> contextlib.AbstractContextManager[None]:
        return self._switch("failing")

    @contextlib.contextmanager
    def _switch(self, name: str) -> Iterator[None]:
        (self.directory / name).touch()
        try:
            yield
        finally:
            (self.directory / name).unlink()


@contextlib.contextmanager
def full_disk(server: Server, room: int) -> Iterator[None]:
    """Keeps the server from growing any file past `room` bytes."""
    before = resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (room, resource.RLIM_INFINITY))
    try:
        yield
    finally:
        with contextlib.suppress(ProcessLookupError):
            resource.prlimit(server.pid, resource.RLIMIT_FSIZE, before)


def settled(client: Client) -> dict[str, str]:
    """Waits until no save or rewrite runs or is scheduled, and returns INFO persistence."""
    busy = ("rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled")
    wait_until(lambda: {value for name, value in client.info("persistence").items() if name in busy} == {"0"}, "rest")
    return client.info("persistence")


def files(directory: Path) -> dict[str, bytes]:
    """The content of every file below `directory`."""
    return {str(path.relative_to(directory)): path.read_bytes() for path in directory.rglob("*") if path.is_file()}


def last_log(directory: Path) -> Path:
    """The file that a server in `directory` appends to."""
    manifest = directory / "appendonlydir/appendonly.aof.manifest"
    return manifest.with_name(manifest.read_text().splitlines()[-1].split()[1])
