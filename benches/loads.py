"""Loads, and how contenders are measured on them."""

import re
import statistics
import subprocess
from dataclasses import dataclass

from servers import Server


@dataclass(frozen=True)
class Load:
    name: str
    size: int
    depth: int
    write: bool = False

    def seconds(self, server: Server, count: int) -> float:
        command = f"qemu-img bench -f raw -t none -c {count} -d {self.depth} -s {self.size}".split()
        command += ["-w", "--pattern=90"] if self.write else []
        report = subprocess.run([*command, server.url], capture_output=True, text=True, timeout=300)
        seconds = re.search(r"completed in ([\d.]+) seconds", report.stdout)
        if not seconds:
            raise SystemExit(f"qemu-img failed on {server.name}: {report.stderr}")
        return float(seconds.group(1))


LOADS = [
    Load("4 KiB read, depth 1", 4096, 1),
    Load("4 KiB read, depth 32", 4096, 32),
    Load("4 KiB write, depth 32", 4096, 32, write=True),
    Load("1 MiB read, depth 8", 1 << 20, 8),
    Load("1 MiB write, depth 8", 1 << 20, 8, write=True),
]


@dataclass
class Result:
    rate: float
    cpu_microseconds: float

    def __str__(self) -> str:
        return f"{self.rate:,.0f} ({self.cpu_microseconds:,.1f})"


def compare(load: Load, servers: list[Server], rounds: int, seconds: float) -> list[Result]:
    """Medians for each server. They take turns, so that the machine's noise hits them alike."""
    trial = 2000 if load.size < 65536 else 200
    counts = [int(trial / max(load.seconds(server, trial), 0.001) * seconds) for server in servers]
    samples: list[list[Result]] = [[] for _ in servers]
    for turn in range(rounds * len(servers)):
        index = (turn + turn // len(servers)) % len(servers)
        server, count = servers[index], counts[index]
        before = server.cpu_seconds()
        rate = count / load.seconds(server, count)
        samples[index].append(Result(rate, (server.cpu_seconds() - before) / count * 1e6))
    return [
        Result(
            statistics.median(sample.rate for sample in taken),
            statistics.median(sample.cpu_microseconds for sample in taken),
        )
        for taken in samples
    ]


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*titles: str) -> None:
    row(*titles)
    row(*["---"] * len(titles))
