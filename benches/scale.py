"""Many routes, many sessions, a large capture, and a quiet session among busy ones."""

import re
import statistics
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from initiator import READ, WRITE, Session
from loads import LOADS, heading, row
from servers import TARGET, Lab, Server


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(rounds: int, *works: Callable[[], object]) -> list[float]:
    turns = [[timed(work) for work in works] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def fairness(lab: Lab) -> None:
    tgt = lab.tgt(lab.image)
    heading("Server", "Alone, median µs", "Beside busy ones, median µs", "p99 µs")
    for server in [
        tgt,
        lab.target("switch as target", lab.image),
        lab.haproxy(tgt, splice=True),
        lab.relay("switch as relay", tgt),
    ]:
        read = partial(Session(server).run, READ, 4096)
        alone = medians(300, read)[0]
        with ExitStack() as busy:
            # With one on each worker thread, the quiet session has to share its own.
            for _ in range(2):
                load = lab.spawn(f"iscsi-perf -m 8 -b 2048 {server.url}".split())
                busy.callback(load.kill)
            time.sleep(0.3)
            times = statistics.quantiles([timed(read) for _ in range(1000)], n=100)
        row(server.name, *(f"{seconds * 1e6:,.0f}" for seconds in (alone, times[49], times[98])))


def routes(count: int, upstream: Server) -> str:
    """Only the last matches."""
    keys = [
        "target = 'iqn.2026-12.test:disk-{0}'",
        "initiator = 'iqn.2026-12.test:rack-{0}:*'",
        "from = '10.{1}.{2}.0/24'",
    ]
    conditions = [keys[n % 3].format(n, n >> 8, n & 255) for n in range(count - 1)] + [
        f"target = '{TARGET}'"
    ]
    return "".join(
        f"[[route]]\nname = '{n}'\nvia = '127.0.0.1:{upstream.port}'\n{key}\n"
        for n, key in enumerate(conditions)
    )


def scale(lab: Lab) -> None:
    target = lab.target("target", lab.image)
    heading("What", "Measured", "Against", "Ratio")

    def log_in(server: Server) -> None:
        Session(server).socket.close()

    many, few = medians(
        300,
        *(
            partial(log_in, lab.switch("switch", table=routes(count, target)))
            for count in (10_000, 10)
        ),
    )
    row(
        "A login with 10,000 routes",
        f"{many * 1e6:.0f} µs",
        f"{few * 1e6:.0f} µs with 10",
        f"{many / few:.2f}",
    )

    relay = lab.relay("switch", target)
    capture, count = str(lab.directory / "large.pcapng"), 100_000
    trace = lab.spawn(
        [*lab.command(relay.port), "trace", "--write", capture, "--count", str(count)]
    )
    while trace.poll() is None:
        LOADS[1].rate(relay, count // 10)
    fields = "-e iscsi.opcode -e iscsi.initiatortasktag -e iscsi.cmdsn -e scsi_sbc.opcode"
    commands = [
        f"{lab.binary} dissect {capture}",
        f"{lab.binary} dissect --json {capture}",
        f"tshark -r {capture} -T fields {fields}",
    ]
    quietly = partial(
        subprocess.run, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True
    )
    *ours, theirs = medians(
        lab.rounds, *(partial(quietly, command.split()) for command in commands)
    )
    for name, seconds in zip(["dissect", "dissect --json"], ours, strict=True):
        row(
            f"`{name}` of {count:,} PDUs",
            f"{seconds:.2f} s",
            f"{theirs:.2f} s by `tshark -T fields`",
            f"{theirs / seconds:.1f}",
        )

    relay = lab.relay("switch", target)
    open_sessions = [Session(relay) for _ in range(2000)]
    for session in open_sessions:
        for kind, size in [(READ, 1 << 18), (WRITE, 1 << 16)] + [(READ, 4096)] * 32:
            session.run(kind, size)
    resident = re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{relay.pid}/status").read_text())[0]
    row("2,000 relayed sessions, after I/O on each", f"{int(resident) >> 10} MiB resident", "", "")
