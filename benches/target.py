"""The switch as a target."""

import json
import os
import subprocess
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from initiator import BareReads
from loads import (
    CHEAP_LOADS,
    LOADS,
    CheapLoad,
    Load,
    Result,
    compare,
    heading,
    prepared,
    row,
    take_turns,
)
from plot import bars
from servers import Lab, Server, random_image


def race(lab: Lab, servers: list[Server], loads: list[Load]) -> None:
    heading("Load", *(server.name for server in servers), "Against tgt")
    for load in loads:
        results = compare(lab, load, servers)
        row(load.name, *results, f"{results[-1].rate / results[0].rate:.2f}")


def against_others(lab: Lab) -> None:
    floor = lab.floor()
    servers = [
        lab.tgt(lab.image),
        floor,
        lab.ram_target("RAM"),
        lab.target("tmpfs", lab.own_image(1024)),
    ]
    names = [server.name for server in servers]
    heading("Load", *names, "RAM, tmpfs against tgt", "Against floor.c")
    rates = {}
    for load in [*CHEAP_LOADS, replace(LOADS[1], name="The second by QEMU")]:
        # floor.c takes only immediate data, and answers too few commands for QEMU.
        has_floor = isinstance(load, CheapLoad) and not (load.write and load.size > 65536)
        taking_part = [server for server in servers if has_floor or server is not floor]
        results = dict(
            zip((it.name for it in taking_part), compare(lab, load, taking_part), strict=True)
        )
        ratios = [
            ", ".join(f"{results[ours].rate / results[theirs].rate:.2f}" for ours in names[2:])
            if theirs in results
            else ""
            for theirs in names[:2]
        ]
        row(load.name, *(results.get(name, "") for name in names), *ratios)
        if isinstance(load, CheapLoad):
            rates[load.name] = [results[name].rate for name in names if name != floor.name]
    if lab.plots:
        bars(lab.plots / "target.svg", "As a target: I/Os a second", ["tgt", *names[2:]], rates)


def on_a_busy_host(lab: Lab) -> None:
    tgt = lab.tgt(lab.image)
    pairs = [
        ("Target", tgt, lab.target("switch", lab.image)),
        ("Relay", lab.haproxy(tgt, splice=False), lab.relay("switch", tgt)),
    ]
    for _ in range(4):
        lab.spawn(["sh", "-c", "while :; do :; done"])
    heading("As", "4 KiB reads", "tgt or HAProxy", "switch", "Rate ratio", "Their p99, µs", "Ours")
    for role, *servers in pairs:
        for depth in (1, 4, 32):
            theirs, ours = compare(lab, CheapLoad("", 4096, depth), servers)
            p99s = (f"{result.p99_microseconds:,.0f}" for result in (theirs, ours))
            row(role, f"Depth {depth}", theirs, ours, f"{ours.rate / theirs.rate:.2f}", *p99s)


def fio(lab: Lab, image: Path, direct: bool) -> Result:
    """It drops the file from the cache first."""
    words = "fio --name=read --rw=randread --bs=4k --iodepth=32 --ioengine=io_uring --size=1g"
    words += f" --norandommap --randrepeat=0 --direct={int(direct)} --filename={image} --readonly"
    words += f" --time_based --runtime={int(lab.seconds * 1000)}ms --output-format=json"
    job = json.loads(subprocess.check_output(words.split()))["jobs"][0]
    rate = job["read"]["iops"]
    return Result(rate, (job["usr_cpu"] + job["sys_cpu"]) * 1e4 / rate)


def on_the_disk(lab: Lab) -> None:
    directory = Path(lab.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp")))
    images = [random_image(directory / f"{name}.img", 1024) for name in ("cached", "direct")]
    ours = [lab.target("switch", images[0]), lab.target("switch", images[1], "", ", direct = true")]
    heading("Load", "Against", "Theirs", "switch", "Ratio")
    for is_direct, image, server in zip((False, True), images, ours, strict=True):
        file = lab.enter_context(image.open("rb"))
        uncache = partial(os.posix_fadvise, file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        run = prepared(lab, CHEAP_LOADS[1], replace(server, prepare=uncache))
        theirs, result = take_turns(lab.rounds, [partial(fio, lab, image, is_direct), run])
        name = "4 KiB uncached random read, depth 32" + ", with `direct`" * is_direct
        row(name, "fio", theirs, result, f"{result.rate / theirs.rate:.2f}")
    fua = Load("4 KiB FUA write, depth 32, by QEMU", 4096, 32, write=True, cache="directsync")
    theirs, result = compare(
        lab, fua, [lab.tgt(random_image(directory / "tgt.img", 1024)), ours[0]]
    )
    row(fua.name, "tgt", theirs, result, f"{result.rate / theirs.rate:.2f}")


def limit_socket_buffers(sizes: dict[Path, str]) -> None:
    for setting, text in sizes.items():
        setting.write_text(text)


def settings(lab: Lab) -> None:
    files = [Path(f"/proc/sys/net/ipv4/tcp_{way}mem") for way in "rw"]
    usual = partial(limit_socket_buffers, {file: file.read_text() for file in files})
    lab.callback(usual)
    servers = [replace(lab.target("Defaults", lab.image), prepare=usual)]
    for keys in [
        "ImmediateData = false",
        "ImmediateData = false, InitialR2T = true",
        "MaxBurstLength = 65536",
        "MaxRecvDataSegmentLength = 8192",
    ]:
        servers.append(replace(lab.target(f"`{keys}`", lab.own_image(), keys), prepare=usual))
    small = partial(limit_socket_buffers, dict.fromkeys(files, "4096 131072 131072"))
    servers.append(replace(servers[0], name="Socket buffers of 128 KiB", prepare=small))
    loads = [LOADS[2], LOADS[4]]
    columns = [compare(lab, load, servers) for load in loads]
    heading("Setting", *(load.name for load in loads))
    for server, *results in zip(servers, *columns, strict=True):
        row(server.name, *results)


def sessions(lab: Lab) -> None:
    loads = [
        replace(LOADS[1], name=f"4 KiB read, {count} × depth 32", sessions=count)
        for count in (2, 4, 8)
    ]
    race(lab, [lab.tgt(lab.image), lab.target("switch", lab.image)], loads)


def digests(lab: Lab) -> None:
    plain = lab.target("Plain", lab.image)
    heading("Digest", "Load", "Without", "With", "Rate ratio")
    for load, server in [
        (LOADS[1], lab.target("Header", lab.own_image(), "HeaderDigest = 'CRC32C'")),
        (BareReads("256 KiB read, depth 8", 1 << 18, 8), replace(plain, name="Data digest")),
    ]:
        base, result = compare(lab, load, [plain, server])
        row(server.name.split()[0], load.name, base, result, f"{result.rate / base.rate:.2f}")
