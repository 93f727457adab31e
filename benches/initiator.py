"""A bare initiator, for what QEMU cannot do: many sessions, data digests, single latencies."""

import os
import socket
import struct
import time

from loads import Load
from servers import TARGET, Server

NAMES = f"InitiatorName=iqn.2026-12.test:host TargetName={TARGET}"
KEYS = (
    "HeaderDigest=None InitialR2T=No ImmediateData=Yes MaxRecvDataSegmentLength=262144 "
    "FirstBurstLength=262144 MaxBurstLength=1048576"
)
READ, WRITE = (0xC1, 0x28), (0xA1, 0x2A)


class Session:
    """It checks no digest, and sends data only where none is agreed."""

    def __init__(self, server: Server, data_digest: str = "None") -> None:
        self.socket = socket.create_connection((server.host, server.port))
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.cmd_sn = self.exp_stat_sn = self.digest_length = 0
        keys = f"{NAMES} {KEYS} DataDigest={data_digest} "
        text = keys.replace(" ", "\0").encode()
        header = struct.pack(">BBxxI6s34x", 0x43, 0x87, len(text), b"\x80" + os.urandom(5))
        self.socket.sendall(header + text + bytes(-len(text) % 4))
        response = self.receive()
        # tgt makes offers of its own first, and does without their answers.
        if response[1] != 0x87 and not response[36]:
            self.socket.sendall(header[:4] + bytes(4) + header[8:])
            response = self.receive()
        if response[1] != 0x87 or response[36]:
            raise SystemExit(f"{server.name} refused the login")
        self.digest_length = 0 if data_digest == "None" else 4

    def receive(self) -> bytes:
        header = self.socket.recv(48, socket.MSG_WAITALL)
        if length := int.from_bytes(header[5:8]):
            self.socket.recv(length + -length % 4 + self.digest_length, socket.MSG_WAITALL)
        if header[0] != 0x25 or header[1] & 1:
            self.exp_stat_sn = int.from_bytes(header[24:28]) + (header[0] != 0x20)
        return header

    def submit(self, kind: tuple[int, int], size: int) -> None:
        data, lba = bytes(size if kind == WRITE else 0), self.cmd_sn * size % (1 << 28) // 512
        numbers = (self.cmd_sn, size, self.cmd_sn, self.exp_stat_sn)
        header = struct.pack(
            ">BBxxIH6x4IBxIxH7x", 1, kind[0], len(data), 1, *numbers, kind[1], lba, size // 512
        )
        self.socket.sendall(header + data)
        self.cmd_sn += 1

    def finish(self) -> bool:
        """Whether the next status is GOOD."""
        while (header := self.receive())[0] != 0x21 and not (header[0] == 0x25 and header[1] & 1):
            pass
        return header[3] == 0

    def run(self, kind: tuple[int, int], size: int) -> None:
        """A first command may meet a unit attention."""
        for _ in range(2):
            self.submit(kind, size)
            if self.finish():
                return
        raise SystemExit("a command failed")


class BareReads(Load):
    """With data digests wherever the server's name has "digest"."""

    def rate(self, server: Server, count: int) -> float:
        session = Session(server, "CRC32C" if "digest" in server.name else "None")
        session.run(READ, 512)
        start = time.perf_counter()
        for turn in range(count + self.depth):
            if turn >= self.depth and not session.finish():
                raise SystemExit(f"a read failed on {server.name}")
            if turn < count:
                session.submit(READ, self.size)
        session.socket.close()
        return count / (time.perf_counter() - start)
