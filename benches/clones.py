"""Forty clones of one image: making them, their space and their read rate."""

import statistics
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

from loads import Load, compare, heading, row
from servers import TARGET, Lab, Server, random_image, wait_until

CLONES = 40


@dataclass
class Exports(Server):
    """A server with one disk for each session of a load."""

    pattern: str = ""

    def url_of(self, session: int) -> str:
        return self.pattern.format(port=self.port, number=session)


def exports(server: Server, pattern: str) -> Exports:
    return Exports(server.name, server.port, server.pid, pattern=pattern)


def seconds_for_each(commands: list[list[str]]) -> float:
    times = []
    for command in commands:
        start = time.monotonic()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        times.append(time.monotonic() - start)
    return statistics.fmean(times)


def kibibytes(files: list[Path]) -> str:
    return f"{sum(file.stat().st_blocks for file in files) // 2:,}"


def clones(lab: Lab) -> None:
    directory = Path(lab.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
    base = random_image(directory / "golden.img", 1024)
    ours, theirs = ([directory / f"{who}{n}.qcow2" for n in range(CLONES)] for who in "oq")
    table = f"[[target]]\nname = '{TARGET}'\n"
    switch = lab.switch("clones", "--allow-dir", str(directory), table=table)
    clone = [*lab.command(switch.port), "target", "lun", "clone", TARGET, "--base", str(base)]
    create = ["qemu-img", "create", "-f", "qcow2", "-F", "raw", "-b", str(base)]
    heading(f"{CLONES} clones of 1 GiB", "Milliseconds for each", "KiB in all")
    for name, command, files in [
        ("`target lun clone`", [*clone, "--path"], ours),
        ("`qemu-img create`", create, theirs),
    ]:
        took = seconds_for_each([[*command, str(file)] for file in files])
        row(name, f"{took * 1000:.0f}", kibibytes(files))

    luns = (f"[[target.lun]]\nid = {n}\npath = '{base}'\nread_only = true\n" for n in range(CLONES))
    raw = lab.switch("raw", table=table + "".join(luns))
    # Over TCP, QEMU 7.2's NBD server waits for delayed acknowledgements.
    socket = directory / "nbd"
    daemon = ["qemu-storage-daemon", "--nbd-server", f"addr.type=unix,addr.path={socket}"]
    for number, file in enumerate(theirs):
        node = f"driver=qcow2,node-name=n{number},file.driver=file,file.filename={file}"
        daemon += ["--blockdev", node, "--export", f"type=nbd,id=e{number},node-name=n{number}"]
    qemu = lab.spawn([*daemon, "--pidfile", str(directory / "ready")])
    wait_until("QEMU", (directory / "ready").exists)
    over_iscsi = f"iscsi://127.0.0.1:{{port}}/{TARGET}/{{number}}"
    servers: list[Server] = [
        exports(raw, over_iscsi),
        Exports("QEMU", 0, qemu.pid, pattern=f"nbd+unix:///n{{number}}?socket={socket}"),
        exports(switch, over_iscsi),
    ]
    print()
    heading("Load", "Raw", "qemu-storage-daemon", "Clones", "Against raw", "Against QEMU")
    for load in [
        Load("4 KiB read, one clone at depth 32", 4096, 32),
        Load("1 MiB read, one clone at depth 8", 1 << 20, 8),
        Load(f"4 KiB read, all {CLONES} at depth 4", 4096, 4, sessions=CLONES),
        Load(f"128 KiB read, all {CLONES} at depth 4", 128 << 10, 4, sessions=CLONES),
    ]:
        results = compare(lab, load, servers)
        ratios = (f"{results[2].rate / other.rate:.2f}" for other in results[:2])
        row(load.name, *results, *ratios)
