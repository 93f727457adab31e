"""The programs that the benchmarks start, each on a free loopback port."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

TARGET = "iqn.2026-12.test:bench"


@dataclass
class Server:
    name: str
    port: int
    pid: int
    host: str = "127.0.0.1"
    prepare: Callable[[], object] = lambda: None
    """Called before each of its runs."""
    client: tuple[str, ...] = ()
    """The words before an initiator's command, to run it on another machine."""

    @property
    def url(self) -> str:
        return f"iscsi://{self.host}:{self.port}/{TARGET}/1"

    def url_of(self, session: int) -> str:
        """For one of several sessions at once."""
        return self.url

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, from the kernel's clock for that process."""
        return time.clock_gettime(~self.pid << 3 | 2)


def random_image(path: Path, mebibytes: int) -> Path:
    with path.open("wb") as file:
        file.writelines([os.urandom(1 << 20)] * mebibytes)
        os.fsync(file.fileno())
    return path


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


def accepts(port: int, host: str = "127.0.0.1") -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((host, port)) == 0


class Lab(ExitStack):
    """Starts servers, and ends them when it is left."""

    def __init__(
        self, image: Path, binary: Path, rounds: int, seconds: float, plots: Path | None
    ) -> None:
        super().__init__()
        self.image, self.directory, self.binary = image, image.parent, binary
        self.rounds, self.seconds, self.plots = rounds, seconds, plots

    def spawn(
        self, command: list[str], env: dict[str, str] | None = None
    ) -> subprocess.Popen[bytes]:
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=env
        )
        self.callback(process.wait)
        self.callback(process.kill)
        return process

    def start(
        self,
        name: str,
        port: int,
        command: list[str],
        env: dict[str, str] | None = None,
        host: str = "127.0.0.1",
    ) -> Server:
        process = self.spawn(command, env)
        wait_until(name, lambda: accepts(port, host))
        return Server(name, port, process.pid, host)

    def tgt(self, image: Path, host: str = "127.0.0.1", within: tuple[str, ...] = ()) -> Server:
        port = free_port()
        env = os.environ | {"TGT_IPC_SOCKET": str(self.directory / f"tgt-{port}")}
        server = self.start(
            "tgt", port, [*within, "tgtd", "-f", "--iscsi", f"portal=0.0.0.0:{port}"], env, host
        )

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

    def istgt(self, image: Path) -> Server:
        port, (base, name) = free_port(), TARGET.split(":")
        config, accounts = self.directory / f"{port}.conf", self.directory / f"{port}.auth"
        accounts.touch()
        config.write_text(f"""[Global]
  NodeBase "{base}"
  PidFile {config}.pid
  AuthFile {accounts}
  MediaDirectory {self.directory}
  DiscoveryAuthMethod Auto
  MaxR2T 256
  MaxOutstandingR2T 16
  FirstBurstLength 262144
  MaxBurstLength 1048576
  MaxRecvDataSegmentLength 262144
[UnitControl]
  AuthMethod Auto
  Portal UC1 127.0.0.1:{free_port()}
  Netmask 127.0.0.1
[PortalGroup1]
  Portal DA1 127.0.0.1:{port}
[InitiatorGroup1]
  InitiatorName "ALL"
  Netmask ALL
[LogicalUnit1]
  TargetName {name}
  Mapping PortalGroup1 InitiatorGroup1
  AuthMethod Auto
  UnitType Disk
  QueueDepth 64
  LUN0 Storage {image} Auto
  LUN1 Storage {image} Auto
""")
        return self.start("istgt", port, ["istgt", "-D", "-c", str(config)])

    def switch(self, name: str, *arguments: str, table: str = "") -> Server:
        port = free_port()
        config = self.directory / f"{port}.toml"
        config.write_text(table)
        command = [*self.command(port), "run", "--config", str(config)]
        command += ["--listen", f"127.0.0.1:{port}", "--console", "127.0.0.1:0", *arguments]
        return self.start(name, port, command)

    def relay(self, name: str, upstream: Server, *arguments: str, table: str = "") -> Server:
        return self.switch(
            name, "--upstream", f"{upstream.host}:{upstream.port}", *arguments, table=table
        )

    def target(self, name: str, image: Path, keys: str = "") -> Server:
        table = f"[[target]]\nname = '{TARGET}'\nkeys = {{ {keys} }}\n"
        table += f"lun = {{ id = 1, path = '{image}' }}"
        return self.switch(name, table=table)

    def small_image(self) -> Path:
        """For contenders that run side by side, since a switch locks its images."""
        image = random_image(self.directory / f"{time.monotonic_ns()}.img", 256)
        self.callback(image.unlink)
        return image

    def command(self, port: int) -> list[str]:
        return [str(self.binary), "--data-dir", str(self.directory / str(port))]

    def ask(self, switch: Server, words: str) -> str:
        return subprocess.check_output(
            [*self.command(switch.port), *words.split()], text=True
        ).strip()

    def entries(self, switch: Server, what: str) -> Any:
        return json.loads(self.ask(switch, f"{what} list --json"))
