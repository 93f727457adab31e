"""A pair of switches against a direct connection, over a long or thin link to a stock tgt."""

import os
import shutil
import socket
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import distance
from loads import Load, compare, heading, row
from servers import Lab, Server, free_port, wait_until


def both_ways(lab: Lab, tgt: Server, number: int, features: str, *link: int) -> list[Server]:
    """tgt over the link, and a pair of switches over the same link."""
    lab.spawn([sys.executable, distance.__file__, *map(str, (number, *link))])
    wait_until("the link", lambda: f"far{number}" in dict(socket.if_nameindex()).values())
    host = f"10.9.{number}.2"
    port = free_port()
    far = lab.relay("far", tgt, "--listen", f"0.0.0.0:{port}")
    near = lab.trunk("Pair", far, f"{host}:{port}", features)
    return [replace(tgt, host=host), near]


def race(lab: Lab, servers: list[Server], link: str, loads: list[Load]) -> None:
    for load in loads:
        direct, ours = (result.rate for result in compare(lab, load, servers))
        row(load.name, link, f"{direct:,.1f}", f"{ours:,.1f}", f"{ours / direct:.2f}")


def copy_rate(source: Path, server: Server) -> float:
    start = time.monotonic()
    copy = ["qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", str(source), server.url]
    subprocess.run(copy, check=True)
    return os.stat(source).st_blocks / 2048 / (time.monotonic() - start)


def filesystem_image(lab: Lab) -> Path:
    tree, image = lab.directory / "tree", lab.directory / "ext4.img"
    tree.mkdir()
    lab.callback(shutil.rmtree, tree)
    lab.callback(image.unlink)
    subprocess.run(["cp", "-a", "/usr/share/doc", "/usr/bin", tree], check=True)
    subprocess.run(["mkfs.ext4", "-q", "-d", tree, image, "1G"], check=True, capture_output=True)
    return image


def long_link(lab: Lab) -> None:
    tgt = lab.tgt(lab.image, tuned=False)
    writes = [(64 << 10, "64 KiB"), (1 << 20, "1 MiB"), (4 << 20, "4 MiB")]
    loads = [Load(f"{name} write, depth 1", size, 1, write=True) for size, name in writes]
    loads += [
        Load("4 KiB read, depth 1", 4096, 1),
        Load("4 KiB write, depth 1", 4096, 1, write=True),
        Load("1 MiB read, depth 1", 1 << 20, 1),
    ]
    heading("Load", "Link", "Direct", "Through the pair", "Ratio")
    race(lab, both_ways(lab, tgt, 1, "--accelerate", 20), "20 ms", loads)


def thin_link(lab: Lab) -> None:
    tgt = lab.tgt(lab.own_image(1024), tuned=False)
    servers = both_ways(lab, tgt, 2, "--accelerate --compress", 20, 50)
    noise = lab.directory / "noise.img"
    noise.write_bytes(os.urandom(64 << 20))
    lab.callback(noise.unlink)
    heading("Copying", "Link", "Direct, MiB/s", "Through the pair", "Ratio")
    for name, source in [("An ext4 image", filesystem_image(lab)), ("Random data", noise)]:
        direct, ours = (copy_rate(source, server) for server in servers)
        row(name, "20 ms, 50 Mbit/s", f"{direct:.1f}", f"{ours:.1f}", f"{ours / direct:.2f}")
