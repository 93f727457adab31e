"""Many routes, many sessions, a large capture, and a quiet session among busy ones."""

import re
import statistics
import subprocess
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from initiator import READ, WRITE, Session
from loads import CHEAP_LOADS, LOADS, CheapLoad, Result, heading, row, take_turns
from servers import TARGET, Lab, Server


def timed(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def medians(rounds: int, *works: Callable[[], object]) -> list[float]:
    turns = [[timed(work) for work in works] for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def beside_busy_sessions(lab: Lab, server: Server) -> Result:
    busy = CheapLoad("", 1 << 20, 8).command(server, lab.seconds + 0.2)
    # With one on each worker thread, the quiet session has to share its own.
    others = [lab.spawn(busy) for _ in range(2)]
    time.sleep(0.1)
    result = CHEAP_LOADS[0].runner(server, lab.seconds)()
    for other in others:
        other.wait()
    return result


def fairness(lab: Lab) -> None:
    tgt = lab.tgt(lab.image)
    servers = [tgt, lab.target("switch", lab.own_image(1024))]
    for name, array in [("tgt", tgt), ("a RAM LUN", lab.ram_target("array"))]:
        proxies = [lab.haproxy(array, False), lab.haproxy(array, True), lab.relay("switch", array)]
        servers += [replace(proxy, name=f"{proxy.name} to {name}") for proxy in proxies]
    runs = [partial(beside_busy_sessions, lab, server) for server in servers]
    heading("Server", "Median, µs", "p99, µs")
    for server, it in zip(servers, take_turns(lab.rounds, [*runs]), strict=True):
        row(server.name, f"{it.median_microseconds:,.0f}", f"{it.p99_microseconds:,.0f}")


def idle(lab: Lab) -> None:
    """A minute takes in every timer: keepalives, reviews, and the target's pings."""
    crowd = ["--max-connections", "10000", "--max-connections-per-address", "10000"]
    array = lab.ram_target("As a target", *crowd)
    servers = [lab.relay("As a relay", array, *crowd), array]
    empty = lab.relay("As a relay without sessions", lab.floor())
    for _ in range(9000):
        lab.callback(Session(servers[0]).socket.close)
    servers.append(empty)
    time.sleep(10)
    before = [server.cpu_seconds() for server in servers]
    time.sleep(60)
    heading("9,000 idle sessions", "Of a core")
    for server, earlier in zip(servers, before, strict=True):
        row(server.name, f"{(server.cpu_seconds() - earlier) / 60:.2%}")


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
