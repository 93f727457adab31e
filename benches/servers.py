"""The programs that the benchmarks start, each on a free loopback port."""

import json
import os
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache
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
    partner: "Server | None" = None
    """A second process whose CPU time counts too."""

    @property
    def url(self) -> str:
        return f"iscsi://{self.host}:{self.port}/{TARGET}/1"

    def url_of(self, session: int) -> str:
        """For one of several sessions at once."""
        return self.url

    def cpu_seconds(self) -> float:
        """User and system time of all its threads, from the kernel's clock for that process."""
        own = time.clock_gettime(~self.pid << 3 | 2)
        return own + (self.partner.cpu_seconds() if self.partner else 0)


@cache
def cheap_program(name: str) -> str:
    """Builds one of `cheap/`."""
    here = Path(__file__).resolve().parent
    program = here.parent / "target" / f"cheap-{name}"
    program.parent.mkdir(exist_ok=True)
    subprocess.run(["cc", "-O2", "-o", program, here / "cheap" / f"{name}.c"], check=True)
    return str(program)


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

    def tgt(
        self, image: Path, host: str = "127.0.0.1", within: tuple[str, ...] = (), tuned: bool = True
    ) -> Server:
        port = free_port()
        env = os.environ | {"TGT_IPC_SOCKET": str(self.directory / f"tgt-{port}")}
        server = self.start(
            "tgt", port, [*within, "tgtd", "-f", "--iscsi", f"portal=0.0.0.0:{port}"], env, host
        )

        def admin(words: str) -> bool:
            command = ["tgtadm", "--lld", "iscsi", "--tid", "1", *words.split()]
            return subprocess.run(command, env=env, capture_output=True).returncode == 0

        keys = {
            "MaxRecvDataSegmentLength": 256 << 10,
            "MaxXmitDataSegmentLength": 256 << 10,
            "FirstBurstLength": 1 << 20,
            "MaxBurstLength": 1 << 20,
            "InitialR2T": "No",
        }
        tuning = keys if tuned else {}
        for words in [
            f"--op new --mode target -T {TARGET}",
            f"--op new --mode logicalunit --lun 1 -b {image}",
            *(f"--op update --mode target -n {key} -v {value}" for key, value in tuning.items()),
            "--op bind --mode target -I ALL",
        ]:
            wait_until(f"tgtadm {words}", lambda words=words: admin(words))  # type: ignore[misc]
        return server

    def haproxy(self, upstream: Server, splice: bool, bind: str = "", onward: str = "") -> Server:
        """`bind` and `onward` are further options of its two sides."""
        port = free_port()
        config = self.directory / f"{port}.cfg"
        options = "option splice-request\n option splice-response\n" if splice else ""
        config.write_text(
            "global\n maxconn 1000\n"
            "defaults\n mode tcp\n timeout connect 5s\n timeout client 1h\n timeout server 1h\n"
            f"listen iscsi\n bind 127.0.0.1:{port} {bind}\n {options}"
            f" server tgt 127.0.0.1:{upstream.port} {onward}\n"
        )
        name = "HAProxy splice" if splice else "HAProxy"
        return self.start(name, port, ["haproxy", "-db", "-f", str(config)])

    def haproxies_with_tls(self, upstream: Server) -> Server:
        pem = self.directory / "haproxy.pem"
        make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=far"
        subprocess.run(
            [*make.split(), "-keyout", pem, "-out", pem], check=True, capture_output=True
        )
        far = self.haproxy(upstream, splice=False, bind=f"ssl crt {pem}")
        near = self.haproxy(far, splice=False, onward="ssl verify none")
        return replace(near, name="Two HAProxies with TLS", partner=far)

    def floor(self) -> Server:
        port = free_port()
        return self.start("floor.c", port, [cheap_program("floor"), str(port)])

    def ram_target(self, name: str, *arguments: str) -> Server:
        """With 1 GiB that has been written, since a hole is quicker to read."""
        table = f"[[target]]\nname = '{TARGET}'\nlun = {{ id = 1, ram = true, size = '1GiB' }}"
        server = self.switch(name, *arguments, table=table)
        fill = f"qemu-img convert -n -f raw -O raw {self.image} {server.url}"
        subprocess.run(fill.split(), check=True)
        return server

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

    def trunk(self, name: str, far: Server, portal: str, features: str = "") -> Server:
        """A switch with a trunk to `far`, which it reaches at `portal`."""
        near = self.switch(name)
        for here, there in [(near, far), (far, near)]:
            self.ask(here, f"trunk add {there.port} {self.ask(there, 'trunk key')}")
        self.ask(near, f"route add r --via {portal} --trunk {far.port} {features}")
        return replace(near, partner=far)

    def target(self, name: str, image: Path, keys: str = "", lun_keys: str = "") -> Server:
        table = f"[[target]]\nname = '{TARGET}'\nkeys = {{ {keys} }}\n"
        table += f"lun = {{ id = 1, path = '{image}'{lun_keys} }}"
        return self.switch(name, table=table)

    def own_image(self, mebibytes: int = 256) -> Path:
        """For contenders that run side by side, since a switch locks its images."""
        image = random_image(self.directory / f"{time.monotonic_ns()}.img", mebibytes)
        self.callback(image.unlink)
        return image

    def command(self, port: int) -> list[str]:
        return [str(self.binary), "--data-dir", str(self.directory / str(port))]

    def ask(self, switch: Server, words: str) -> str:
        command = [*self.command(switch.port), *words.split()]
        return subprocess.run(command, text=True, capture_output=True, check=True).stdout.strip()

    def entries(self, switch: Server, what: str) -> Any:
        return json.loads(self.ask(switch, f"{what} list --json"))
