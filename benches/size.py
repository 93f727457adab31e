"""How long commands and logins wait while a large table is changed, exported or searched."""

import multiprocessing
import socket
import struct
import subprocess
import time
import urllib.request
from collections.abc import Callable
from multiprocessing.sharedctypes import Synchronized

from initiator import READ, Session
from loads import heading, row
from servers import TARGET, Lab, Server

ROUTES, SESSIONS, LISTED = 50_000, 5_000, 1_000
CROWD = ["--max-connections-per-address", "8192"]


def table(upstream: Server, last_name: str) -> str:
    """A third of the routes have wildcards, and all are open to the measured initiator."""
    patterns = ["iqn.2026-12.test:disk-{0}", "iqn.2026-12.test:rack-{0}:*", "iqn.2026-12.{0}:disk"]
    routes = [(str(n), patterns[n % 3].format(n)) for n in range(ROUTES - 2)]
    text = "".join(
        f"[[route]]\nname = '{name}'\nvia = '127.0.0.1:{upstream.port}'\ntarget = '{target}'\n"
        for name, target in [*routes, (last_name, TARGET)]
    )
    rule = f"route == {last_name} && lun == 7"
    return f"{text}[[rule]]\nname = 'mask'\naction = 'hide'\nmatch = '{rule}'\n"


def discover(server: Server) -> None:
    with socket.create_connection((server.host, server.port)) as connection:
        keys = "InitiatorName=iqn.2026-12.test:host SessionType=Discovery "
        for opcode, flags, pairs in [
            (0x43, 0x87, f"{keys}MaxRecvDataSegmentLength=1048576 "),
            (0x44, 0x80, "SendTargets=All "),
        ]:
            text = pairs.replace(" ", "\0").encode()
            tag = 0xFFFFFFFF if opcode == 0x44 else 0
            header = struct.pack(">BBxxI12xI24x", opcode, flags, len(text), tag)
            connection.sendall(header + text + bytes(-len(text) % 4))
            length = int.from_bytes(connection.recv(48, socket.MSG_WAITALL)[5:8])
            reply = connection.recv(length + -length % 4, socket.MSG_WAITALL)
    if reply.count(b"TargetName=") != LISTED + 1:
        raise SystemExit(f"discovery listed {reply.count(b'TargetName=')} targets")


def keep_timing(work: Callable[[], object], longest: "Synchronized[float]") -> None:
    while True:
        start = time.perf_counter()
        work()
        with longest.get_lock():
            longest.value = max(longest.value, time.perf_counter() - start)
        time.sleep(0.002)


def changes(lab: Lab) -> None:
    disk = "[[target]]\nname = '{}'\nlun = [{{ id = 1, ram = true, size = '{}' }}]\n"
    others = "".join(disk.format(f"iqn.2026-12.test:disk-{3 * n}", "1MiB") for n in range(LISTED))
    array = lab.switch("array", *CROWD, table=disk.format(TARGET, "256MiB") + others)
    switch = lab.switch("switch", *CROWD, table=table(array, "first"))
    sessions = [Session(switch) for _ in range(SESSIONS)]
    files = [lab.directory / f"{name}.toml" for name in ["first", "second"]]
    for file in files:
        file.write_text(table(array, file.stem))
    data = lab.directory / str(switch.port)
    console, token = ((data / name).read_text().strip() for name in ["console", "token"])

    def command(words: str) -> None:
        line = [*lab.command(switch.port), *words.split()]
        subprocess.run(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, check=True)

    def get(*paths: str) -> None:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        opener.addheaders = [("Authorization", f"Bearer {token}")]
        for path in paths:
            opener.open(f"http://{console}/{path}").read()

    def edit() -> None:
        command(f"route add extra --via 127.0.0.1:{array.port} --before 0 --target extra")
        command("route remove extra")

    def rename() -> None:
        files.reverse()
        command(f"apply {files[0]}")

    # Sessions are dealt to the workers in turn, so these reach each of them.
    def read() -> None:
        for session in sessions[:4]:
            session.run(READ, 4096)

    longest = [multiprocessing.Value("d", 0.0) for _ in range(2)]
    for work, value in zip([read, lambda: Session(switch).socket.close()], longest, strict=True):
        timer = multiprocessing.get_context("fork").Process(target=keep_timing, args=(work, value))
        timer.start()
        lab.callback(timer.kill)

    heading("Meanwhile", "It took, s", "Longest command, ms", "Longest login, ms")
    works: dict[str, Callable[[], object]] = {
        "Nothing": lambda: time.sleep(1),
        "A route is added and removed": edit,
        "The sessions' route and its rule are renamed": rename,
        f"A discovery of {LISTED:,} targets": lambda: discover(switch),
        "`export`": lambda: command("export"),
        "Sessions, routes, hops and metrics are read": lambda: get(
            "api/v1/sessions", "api/v1/routes", "api/v1/hops", "metrics"
        ),
    }
    for name, meanwhile in works.items():
        for value in longest:
            value.value = 0.0
        start = time.perf_counter()
        for _ in range(lab.rounds):
            meanwhile()
        took = (time.perf_counter() - start) / lab.rounds
        # A command that is still waiting has yet to be counted.
        time.sleep(0.5)
        row(name, f"{took:.2f}", *(f"{value.value * 1000:.0f}" for value in longest))
    for session in sessions[4:]:
        session.run(READ, 4096)
