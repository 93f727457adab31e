"""The switch as a target."""

import os
import tempfile
from dataclasses import replace
from functools import partial
from pathlib import Path

from initiator import BareReads
from loads import LOADS, Load, RandomReads, compare, heading, row
from plot import bars
from servers import Lab, Server, random_image


def race(lab: Lab, servers: list[Server], loads: list[Load]) -> dict[str, list[float]]:
    heading("Load", *(server.name for server in servers), "Against tgt")
    rates = {}
    for load in loads:
        results = compare(lab, load, servers)
        row(load.name, *results, f"{results[-1].rate / results[0].rate:.2f}")
        rates[load.name] = [result.rate for result in results]
    return rates


def contenders(lab: Lab, image: Path) -> list[Server]:
    return [lab.tgt(image), lab.istgt(image), lab.target("switch", image)]


def against_others(lab: Lab) -> None:
    servers = contenders(lab, lab.image)
    rates = race(lab, servers, LOADS)
    if lab.plots:
        bars(
            lab.plots / "target.svg",
            "As a target: I/Os a second",
            [server.name for server in servers],
            rates,
        )


def on_the_disk(lab: Lab) -> None:
    directory = lab.enter_context(tempfile.TemporaryDirectory(dir="/var/tmp"))
    image = random_image(Path(directory) / "disk.img", 2048)
    file = lab.enter_context(image.open("rb"))
    uncache = partial(os.posix_fadvise, file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    servers = [replace(server, prepare=uncache) for server in contenders(lab, image)]
    fua = Load("4 KiB FUA write, depth 32", 4096, 32, write=True, cache="directsync")
    race(lab, servers, [RandomReads("4 KiB uncached random read, depth 32", 4096, 32), fua])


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
        servers.append(replace(lab.target(f"`{keys}`", lab.small_image(), keys), prepare=usual))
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
        (LOADS[1], lab.target("Header", lab.small_image(), "HeaderDigest = 'CRC32C'")),
        (BareReads("256 KiB read, depth 8", 1 << 18, 8), replace(plain, name="Data digest")),
    ]:
        base, result = compare(lab, load, [plain, server])
        row(server.name.split()[0], load.name, base, result, f"{result.rate / base.rate:.2f}")
