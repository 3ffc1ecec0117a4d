"""The server as a service: log, pid file, background mode and systemd."""

import os
import re
import signal
import socket
import subprocess

from support import Client, free_port, mayfly, wait_until

LOG_LINE = re.compile(r"\d+:M \d\d [A-Z][a-z]{2} \d{4} \d\d:\d\d:\d\d\.\d{3} [-.*#] \S.*")


def test_the_log_file_has_redis_format_and_can_be_rotated(launch):
    server = launch("--logfile", "mayfly.log")
    log = server.directory / "mayfly.log"
    wait_until(lambda: "Ready to accept connections" in log.read_text(), "the log line")
    assert all(LOG_LINE.fullmatch(line) for line in log.read_text().splitlines())
    assert server.log() == ""
    log.rename(log.with_suffix(".1"))
    server.call("CONFIG", "SET", "hz", 20)
    assert "hz" in log.read_text()


def test_the_log_level_can_change_while_running(launch):
    server = launch("--loglevel", "nothing")
    server.call("CONFIG", "SET", "hz", 20)
    assert server.log() == ""
    server.call("CONFIG", "SET", "loglevel", "notice")
    server.call("CONFIG", "SET", "activerehashing", "no")
    assert "activerehashing" in server.log()


def in_background(port, directory):
    flags = ["--port", str(port), "--daemonize", "yes", "--pidfile", "mayfly.pid", "--dir", directory, "--shards", "2"]
    return subprocess.run([mayfly(), *flags], capture_output=True, text=True, timeout=60)


def test_daemonize_returns_when_the_server_is_ready_or_has_failed(tmp_path):
    port, pidfile = free_port(), tmp_path / "mayfly.pid"
    assert in_background(port, tmp_path).returncode == 0
    pid = int(pidfile.read_text())
    try:
        with Client(port) as client:
            assert client.info("server")["process_id"] == str(pid)
        assert os.getsid(pid) == pid
        second = in_background(port, tmp_path)
        assert second.returncode == 1
        assert "in use" in second.stdout + second.stderr
        assert int(pidfile.read_text()) == pid
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not pidfile.exists(), "the pid file to go")


def test_systemd_hears_of_readiness_and_of_the_end(launch, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(tmp_path / "notify"))
        systemd.settimeout(30)
        server = launch("--supervised", "auto", "--daemonize", "yes", env={"NOTIFY_SOCKET": address})
        assert b"READY=1\n" in systemd.recv(1024)
        assert server.call.info("server")["process_id"] == str(server.pid)
        assert server.stop() == 0
        assert systemd.recv(1024) == b"STOPPING=1\n"
