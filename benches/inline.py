"""`--intercept` and `--tap`. This network is the router between a host's and an array's."""

import os
import re
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace

from loads import LOADS, compare, heading, row
from servers import Lab, Server, wait_until

ARRAY, ROUTER = "10.2.0.2", "10.1.0.1"
REPLAYS = 2
SLOWDOWN, SLICE = 10, 0.01


def run(words: str, within: tuple[str, ...] = ()) -> str:
    return subprocess.check_output([*within, *words.split()], text=True, stderr=subprocess.STDOUT)


def neighbour(lab: Lab, name: str, network: int) -> tuple[str, ...]:
    """Makes a machine at 10.NETWORK.0.2, and returns the words that run a command there."""
    pid = lab.spawn(["unshare", "--net", "sleep", "infinity"]).pid
    wait_until(name, lambda: os.readlink(f"/proc/{pid}/ns/net") != os.readlink("/proc/self/ns/net"))
    there = ("nsenter", "--net", "--target", str(pid))
    run(f"ip link add {name} up type veth peer name router netns {pid}")
    lab.callback(run, f"ip link delete {name}")
    run(f"ip address add 10.{network}.0.1/24 dev {name}")
    run(f"ip address add 10.{network}.0.2/24 dev router", there)
    run("ip link set router up", there)
    run(f"ip route add default via 10.{network}.0.1", there)
    run("sysctl net.ipv4.ip_forward=1")
    return there


def intercept(lab: Lab) -> None:
    host, array = neighbour(lab, "host", 1), neighbour(lab, "array", 2)
    # Each has a port of its own, so that the firewall rules cost the plain relay nothing.
    behind, crossed = (lab.tgt(lab.image, ARRAY, array) for _ in range(2))
    relay = lab.relay("Plain relay", behind, "--listen", f"{ROUTER}:3260")
    switch = lab.switch("", "--intercept", "host", "--iscsi-port", str(crossed.port))
    wait_until("the rules", lambda: "tproxy" in run("nft list ruleset"))
    servers = [
        replace(relay, host=ROUTER, port=3260, client=host),
        replace(crossed, name="Intercepted", pid=switch.pid, client=host),
    ]
    heading("Load", *(server.name for server in servers), "Rate ratio")
    for load in LOADS:
        plain, ours = compare(lab, load, servers)
        row(load.name, plain, ours, f"{ours.rate / plain.rate:.2f}")


def tap_counts(lab: Lab, switch: Server) -> list[int]:
    # They are brought up to date once a second.
    time.sleep(1.5)
    data = lab.directory / str(switch.port)
    console, token = ((data / name).read_text().strip() for name in ["console", "token"])
    metrics = run(f"curl -s --noproxy * --oauth2-bearer {token} http://{console}/metrics")
    return [int(count) for count in re.findall(r"tap_\w*packets_total{.*} (\d+)", metrics)]


@contextmanager
def slowed(pid: int) -> Iterator[None]:
    """Lets the process run for only one part in SLOWDOWN of the time."""
    done = threading.Event()

    def alternate() -> None:
        while not done.is_set():
            os.kill(pid, signal.SIGSTOP)
            time.sleep(SLICE * (SLOWDOWN - 1))
            os.kill(pid, signal.SIGCONT)
            time.sleep(SLICE)

    thread = threading.Thread(target=alternate)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def tap(lab: Lab) -> None:
    """A replay is slower than the tap, so a slowed tap shows where drops begin."""
    array, mirror = neighbour(lab, "array", 2), neighbour(lab, "mirror", 3)
    tgt, capture = lab.tgt(lab.image, ARRAY, array), lab.directory / "replayed.pcap"
    lab.callback(capture.unlink)
    run("ip link set array gso_max_segs 1")
    run("ip link set router gso_max_segs 1", array)
    switch = lab.switch("tap", "--tap", "mirror", "--iscsi-port", str(tgt.port))

    def replay(pace: str, pauses: AbstractContextManager[None]) -> tuple[float, float, float]:
        """Packets a second, the share that was dropped, and the tap's CPU microseconds for each."""
        before, cpu = tap_counts(lab, switch), switch.cpu_seconds()
        with pauses:
            said = run(f"tcpreplay -q -K -l {REPLAYS} {pace} -i router {capture}", mirror)
        read, lost = (now - then for now, then in zip(tap_counts(lab, switch), before, strict=True))
        rate = float(re.findall(r"Rated: .* ([\d.]+) pps", said)[0])
        return rate, lost / (read + lost), (switch.cpu_seconds() - cpu) / read * 1e6

    heading("Traffic", "Share of a core", "Packets a second", "Dropped", "CPU per packet, µs")
    for load, count in [(LOADS[1], 60_000), (LOADS[3], 250)]:
        dumpcap = lab.spawn(f"dumpcap -q -P -B 512 -i array -f tcp -w {capture}".split())
        time.sleep(2)
        load.rate(tgt, count)
        time.sleep(1)
        dumpcap.terminate()
        dumpcap.wait()
        results = [("1", replay("--topspeed", nullcontext()))]
        for rate in range(100_000, 320_000, 25_000):
            results.append((f"1/{SLOWDOWN}", replay(f"--pps={rate}", slowed(switch.pid))))
            if results[-1][1][1] > 0:
                break
        for share, (pace, dropped, cpu) in [results[0], *results[1:][-2:]]:
            row(load.name, share, f"{pace:,.0f}", f"{dropped:.2%}", f"{cpu:.2f}")
