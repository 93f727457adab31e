"""Loads, and how contenders are measured on them."""

import re
import statistics
import subprocess
from collections.abc import Callable
from dataclasses import asdict, astuple, dataclass

from servers import TARGET, Lab, Server, cheap_program


@dataclass
class Result:
    rate: float
    cpu_microseconds: float = 0
    median_microseconds: float = 0
    p99_microseconds: float = 0

    def __str__(self) -> str:
        return f"{self.rate:,.0f} ({self.cpu_microseconds:,.1f})"


@dataclass(frozen=True)
class Load:
    """By `qemu-img bench`, which is what users see, but slower than a fast target."""

    name: str
    size: int
    depth: int
    write: bool = False
    cache: str = "none"
    sessions: int = 1

    def rate(self, server: Server, count: int) -> float:
        each = max(count // self.sessions, 1)
        command = f"qemu-img bench -f raw -t {self.cache} -c {each} -d {self.depth} -s {self.size}"
        command += " -w --pattern=90" if self.write else ""
        runs = [
            subprocess.Popen(
                [*server.client, *command.split(), server.url_of(session)],
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
            for session in range(self.sessions)
        ]
        reports = [run.communicate(timeout=300)[0] for run in runs]
        times = re.findall(r"completed in ([\d.]+) seconds", "".join(reports))
        if len(times) < self.sessions:
            raise SystemExit(f"qemu-img failed on {server.name}: {reports}")
        return each * self.sessions / max(0.001, *map(float, times))

    def runner(self, server: Server, seconds: float) -> Callable[[], Result]:
        """Gives one run of about that length at each call."""
        count = int(self.rate(server, self.depth * (50 if self.size < 65536 else 10)) * seconds)
        count = max(count, 8)

        def run() -> Result:
            before = server.cpu_seconds()
            rate = self.rate(server, count)
            return Result(rate, (server.cpu_seconds() - before) / count * 1e6)

        return run


class CheapLoad(Load):
    """By `cheap/load.c`, at random offsets in the first GiB of a server on loopback."""

    def command(self, server: Server, seconds: float) -> list[str]:
        words = [server.port, TARGET, 1, self.size, self.depth, seconds, "w" if self.write else "r"]
        return [cheap_program("load"), *map(str, words)]

    def runner(self, server: Server, seconds: float) -> Callable[[], Result]:
        def run() -> Result:
            before = server.cpu_seconds()
            report = subprocess.check_output(self.command(server, seconds), timeout=seconds + 60)
            rate, median, p99 = map(float, report.split())
            cpu = (server.cpu_seconds() - before) / (rate * seconds)
            return Result(rate, cpu * 1e6, median, p99)

        return run


LOADS = [
    Load("4 KiB read, depth 1", 4096, 1),
    Load("4 KiB read, depth 32", 4096, 32),
    Load("4 KiB write, depth 32", 4096, 32, write=True),
    Load("1 MiB read, depth 8", 1 << 20, 8),
    Load("1 MiB write, depth 8", 1 << 20, 8, write=True),
]
CHEAP_LOADS: list[Load] = [CheapLoad(**asdict(load)) for load in LOADS]


def take_turns(rounds: int, runs: list[Callable[[], Result]]) -> list[Result]:
    """Medians for each. They take turns, so that the machine's noise hits them alike."""
    samples: list[list[Result]] = [[] for _ in runs]
    for turn in range(rounds * len(runs)):
        index = (turn + turn // len(runs)) % len(runs)
        samples[index].append(runs[index]())
    return [
        Result(*map(statistics.median, zip(*map(astuple, taken), strict=True))) for taken in samples
    ]


def prepared(lab: Lab, load: Load, server: Server) -> Callable[[], Result]:
    run = load.runner(server, lab.seconds)

    def after_preparing() -> Result:
        server.prepare()
        return run()

    return after_preparing


def compare(lab: Lab, load: Load, servers: list[Server]) -> list[Result]:
    return take_turns(lab.rounds, [prepared(lab, load, server) for server in servers])


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))
