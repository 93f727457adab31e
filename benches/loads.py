"""Loads, and how contenders are measured on them."""

import re
import statistics
import subprocess
from dataclasses import dataclass

from servers import Lab, Server


@dataclass(frozen=True)
class Load:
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


class RandomReads(Load):
    def rate(self, server: Server, count: int) -> float:
        command = f"iscsi-perf -r -t 1 -m {self.depth} -b {self.size // 512} {server.url}"
        report = subprocess.run(command.split(), capture_output=True, text=True, timeout=300).stdout
        return float(re.findall(r"iops average (\d+)", report)[-1])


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


def compare(lab: Lab, load: Load, servers: list[Server]) -> list[Result]:
    """Medians for each server. They take turns, so that the machine's noise hits them alike."""
    trial = load.depth * (50 if load.size < 65536 else 10)
    counts = [int(load.rate(server, trial) * lab.seconds) for server in servers]
    samples: list[list[Result]] = [[] for _ in servers]
    for turn in range(lab.rounds * len(servers)):
        index = (turn + turn // len(servers)) % len(servers)
        server = servers[index]
        server.prepare()
        before = server.cpu_seconds()
        rate = load.rate(server, counts[index])
        # iscsi-perf runs for a second, not for a count.
        count = rate if isinstance(load, RandomReads) else counts[index]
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
