"""Fixtures. Servers with default settings are shared between tests and reset; `launch` starts private ones."""

import contextlib

import pytest

from support import Client, Error, Server, valkey
from support.kernel import why_no_io_uring, why_no_namespaces

LAYOUTS = [(1, "uring"), (4, "uring"), (1, "epoll"), (4, "epoll")]


def needs_io_uring(test):
    """Whether the test is marked so, or is the io_uring case of one that runs on each driver."""
    params = test.callspec.params if hasattr(test, "callspec") else {}
    _, io = params.get("any_server", (None, params.get("io")))
    return io == "uring" or test.get_closest_marker("needs_io_uring")


def pytest_collection_modifyitems(items):
    for test in items:
        if needs_io_uring(test) and (reason := why_no_io_uring()):
            test.add_marker(pytest.mark.skip(reason=reason))
        if test.get_closest_marker("needs_namespaces") and (reason := why_no_namespaces()):
            test.add_marker(pytest.mark.skip(reason=reason))


def pytest_terminal_summary(terminalreporter):
    if reason := why_no_io_uring():
        terminalreporter.write_line(f"{reason}. Tests that need it are listed as SKIPPED; the others ran on epoll.")


class Pool:
    """Keeps one running server for each set of options, as long as tests leave it fit for the next."""

    def __init__(self):
        self.idle = {}

    @contextlib.contextmanager
    def lend(self, request, **options):
        label = tuple(options.items())
        server, settings = self.idle.pop(label, None) or self.start(options)
        failures = request.session.testsfailed
        yield server
        log, died = server.log(), not server.alive
        if not died and request.session.testsfailed == failures and self.reset(server, settings):
            self.idle[label] = server, settings
        else:
            print(log)
            server.close()
        assert not died, f"the server died:\n{log}"

    @staticmethod
    def start(options):
        server = Server(**options)
        return server, server.call.config()

    @staticmethod
    def reset(server, settings):
        server.close_clients()
        try:
            server.call = call = server.client(timeout=10)
            call.pipeline([("SCRIPT", "FLUSH"), ("FUNCTION", "FLUSH")])
            changed = [name for name, value in call.config().items() if settings.get(name) != value]
            steps = [("CONFIG", "SET", name, settings.get(name, "")) for name in changed]
            return not any(isinstance(reply, Error) for reply in call.pipeline([*steps, ("FLUSHALL",)]))
        except OSError:
            return False


@pytest.fixture(scope="session")
def pool():
    pool = Pool()
    yield pool
    for server, _ in pool.idle.values():
        server.close()


@pytest.fixture(params=LAYOUTS, ids=lambda layout: f"{layout[0]}-{layout[1]}")
def any_server(request, pool):
    """An empty server, at 1 and 4 shards on each driver: the test runs four times."""
    shards, io = request.param
    with pool.lend(request, shards=shards, io=io) as server:
        yield server


@pytest.fixture
def server(request, pool):
    """An empty server with 4 shards, on io_uring unless that is blocked."""
    with pool.lend(request, shards=4, io="epoll" if why_no_io_uring() else "uring") as server:
        yield server


@pytest.fixture
def reference(request, pool):
    """An empty Valkey."""
    with pool.lend(request, binary=valkey()) as server:
        yield server


@pytest.fixture
def any_client(any_server) -> Client:
    return any_server.client()


@pytest.fixture
def client(server) -> Client:
    return server.client()


@pytest.fixture
def launch():
    """Takes `Server`'s arguments and starts a server that ends with the test. A failed test shows its log."""
    started = []

    def start(*flags, **options):
        started.append(Server(*flags, **options))
        return started[-1]

    yield start
    for server in started:
        with contextlib.suppress(FileNotFoundError):  # the test has closed it
            print(f"--- {server.binary} on port {server.port}\n{server.log()[-4000:]}")
        server.close()
