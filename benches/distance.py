"""A link with a round trip of 20 ms, made of a TUN device, since not every kernel has netem.

Packets to FAR come back 10 ms later with their addresses swapped, which leaves the checksums right.
So FAR is this host, far away.
"""

import fcntl
import os
import select
import struct
import subprocess
import time
from collections import deque

NEAR, FAR = "10.9.0.1", "10.9.0.2"
ONE_WAY = 0.010
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def main() -> None:
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH", b"far", TUN_WITHOUT_HEADER))
    for words in [f"address add {NEAR}/24 dev far", "link set far up mtu 65000 txqueuelen 10000"]:
        subprocess.run(["ip", *words.split()], check=True)
    waiting: deque[tuple[float, bytes]] = deque()
    while True:
        pause = max(0, waiting[0][0] - time.monotonic()) if waiting else None
        if (
            select.select([device], [], [], pause)[0]
            and (packet := os.read(device, 65536))[0] >> 4 == 4
        ):
            swapped = packet[:12] + packet[16:20] + packet[12:16] + packet[20:]
            waiting.append((time.monotonic() + ONE_WAY, swapped))
        while waiting and waiting[0][0] <= time.monotonic():
            os.write(device, waiting.popleft()[1])


if __name__ == "__main__":
    main()
