"""The programs that the benchmarks start, each on a free loopback port."""

import os
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

TARGET = "iqn.2026-12.test:bench"


@dataclass
class Server:
    name: str
    port: int
    pid: int

    @property
    def url(self) -> str:
        return f"iscsi://127.0.0.1:{self.port}/{TARGET}/1"

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, from the kernel's clock for that process."""
        return time.clock_gettime(~self.pid << 3 | 2)


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def wait_until(what: str, ready: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 30
    while not ready():
        if time.monotonic() > deadline:
            raise SystemExit(f"gave up waiting for {what}")
        time.sleep(0.02)


def accepts(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Lab(ExitStack):
    """Starts servers, and ends them when it is left."""

    def __init__(self, directory: Path, binary: Path) -> None:
        super().__init__()
        self.directory = directory
        self.binary = binary

    def start(
        self, name: str, port: int, command: list[str], env: dict[str, str] | None = None
    ) -> Server:
        with open(self.directory / f"{port}.log", "w") as log:
            process = subprocess.Popen(command, stdout=log, stderr=log, env=env)
        self.callback(process.wait)
        self.callback(process.kill)
        wait_until(name, lambda: accepts(port))
        return Server(name, port, process.pid)

    def tgt(self, image: Path) -> Server:
        port = free_port()
        env = os.environ | {"TGT_IPC_SOCKET": str(self.directory / f"tgt-{port}")}
        server = self.start("tgt", port, ["tgtd", "-f", "--iscsi", f"portal=127.0.0.1:{port}"], env)

        def admin(words: str) -> bool:
            command = ["tgtadm", "--lld", "iscsi", "--tid", "1", *words.split()]
            return subprocess.run(command, env=env, capture_output=True).returncode == 0

        tuning = {
            "MaxRecvDataSegmentLength": 256 << 10,
            "MaxXmitDataSegmentLength": 256 << 10,
            "FirstBurstLength": 1 << 20,
            "MaxBurstLength": 1 << 20,
            "InitialR2T": "No",
        }
        for words in [
            f"--op new --mode target -T {TARGET}",
            f"--op new --mode logicalunit --lun 1 -b {image}",
            *(f"--op update --mode target -n {key} -v {value}" for key, value in tuning.items()),
            "--op bind --mode target -I ALL",
        ]:
            wait_until(f"tgtadm {words}", lambda words=words: admin(words))  # type: ignore[misc]
        return server

    def haproxy(self, upstream: Server, splice: bool) -> Server:
        port = free_port()
        config = self.directory / f"{port}.cfg"
        options = "option splice-request\n option splice-response\n" if splice else ""
        config.write_text(
            "global\n maxconn 1000\n"
            "defaults\n mode tcp\n timeout connect 5s\n timeout client 1h\n timeout server 1h\n"
            f"listen iscsi\n bind 127.0.0.1:{port}\n {options}"
            f" server tgt 127.0.0.1:{upstream.port}\n"
        )
        name = "HAProxy splice" if splice else "HAProxy"
        return self.start(name, port, ["haproxy", "-db", "-f", str(config)])

    def switch(self, name: str, *arguments: str) -> Server:
        port = free_port()
        command = [str(self.binary), "run", "--data-dir", str(self.directory / str(port))]
        command += ["--listen", f"127.0.0.1:{port}", "--console", "127.0.0.1:0", *arguments]
        return self.start(name, port, command)
