"""A long or thin link, made of a TUN device, since not every kernel has netem.

Usage: distance.py NUMBER ROUND_TRIP_MS [MBIT_PER_S]. Packets to 10.9.NUMBER.2 come back later with
their addresses swapped, which leaves the checksums right. So that address is this host, far away.
"""

import fcntl
import os
import select
import struct
import subprocess
import sys
import time
from collections import deque

TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def main(number: int, round_trip_ms: float, mbit: float = 0) -> None:
    device, name = os.open("/dev/net/tun", os.O_RDWR), f"far{number}"
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", name.encode(), TUN_WITHOUT_HEADER))
    for words in [
        f"address add 10.9.{number}.1/24 dev {name}",
        f"link set {name} up mtu {9000 if mbit else 65000} txqueuelen 10000",
    ]:
        subprocess.run(["ip", *words.split()], check=True)
    # Each direction has its own queue and rate. The order of the two ports tells them apart.
    queues: list[deque[tuple[float, bytes]]] = [deque(), deque()]
    free = [0.0, 0.0]
    while True:
        due = [queue[0][0] for queue in queues if queue]
        pause = max(0, min(due) - time.monotonic()) if due else None
        if (
            select.select([device], [], [], pause)[0]
            and (packet := os.read(device, 65536))[0] >> 4 == 4
        ):
            way = packet[20:22] < packet[22:24]
            sending = len(packet) * 8 / (mbit * 1e6) if mbit else 0
            free[way] = max(free[way], time.monotonic()) + sending
            swapped = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
            queues[way].append((free[way] + round_trip_ms / 2000, swapped))
        for queue in queues:
            while queue and queue[0][0] <= time.monotonic():
                os.write(device, queue.popleft()[1])


if __name__ == "__main__":
    main(int(sys.argv[1]), *map(float, sys.argv[2:]))
