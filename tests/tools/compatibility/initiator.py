"""A bare initiator, for what QEMU cannot do: a fixed ISID, reservations, a session held open."""

import socket
import struct

from .harness import PATIENCE, Broken, Switch

HOST = "iqn.2026-12.test:host"
ISID = bytes.fromhex("800000c0ffee")
GOOD, RESERVATION_CONFLICT = 0x00, 0x18
READ_BLOCK, WRITE_BLOCK = "28000000000000000100", "2a000000000000000100"


class Session:
    def __init__(self, switch: Switch, target: str, initiator: str = HOST) -> None:
        host, port = switch.portal.split(":")
        self.socket = socket.create_connection((host, int(port)), PATIENCE)
        self.reader = self.socket.makefile("rb")
        switch.lab.cleanup.callback(self.close)
        self.cmd_sn = self.exp_stat_sn = 0
        keys = (
            f"InitiatorName={initiator} InitiatorAlias=host TargetName={target} "
            "HeaderDigest=None DataDigest=None ImmediateData=Yes "
        )
        text = keys.replace(" ", "\0").encode()
        self.send(struct.pack(">BBxxI6s34x", 0x43, 0x87, len(text), ISID), text)
        header, _ = self.receive()
        if header[1] != 0x87 or header[36]:
            raise Broken(f"the login to {target} gave 0x{header[36:38].hex()}")
        # A new session may have a unit attention, which REQUEST SENSE fetches.
        self.command("030000001200", read=18)

    def send(self, header: bytes, data: bytes) -> None:
        self.socket.sendall(header + data + bytes(-len(data) % 4))

    def receive(self) -> tuple[bytes, bytes]:
        header = self.reader.read(48)
        if len(header) < 48:
            raise Broken("the switch closed the connection")
        length = int.from_bytes(header[5:8])
        return header, self.reader.read(length + -length % 4)[:length]

    def command(self, cdb: str, read: int = 0, write: bytes = b"") -> tuple[int, bytes]:
        """The status and the data of a command to LUN 0."""
        flags = 0x81 | (0x40 if read else 0) | (0x20 if write else 0)
        numbers = (self.cmd_sn, read or len(write), self.cmd_sn, self.exp_stat_sn)
        header = struct.pack(">BBxxI8x4I16s", 1, flags, len(write), *numbers, bytes.fromhex(cdb))
        self.send(header, write)
        self.cmd_sn += 1
        data = b""
        while True:
            header, segment = self.receive()
            if header[0] == 0x25:
                data += segment
            if header[0] == 0x21 or (header[0] == 0x25 and header[1] & 1):
                self.exp_stat_sn = int.from_bytes(header[24:28]) + 1
                return header[3], data

    def demand(self, cdb: str, read: int = 0, write: bytes = b"") -> bytes:
        status, data = self.command(cdb, read, write)
        if status != GOOD:
            raise Broken(f"the command {cdb} gave status 0x{status:02x}")
        return data

    def reserve(self) -> None:
        """Registers with APTPL, and takes a Write Exclusive reservation."""
        key = 0x0123456789ABCDEF
        self.demand("5f000000000000001800", write=struct.pack(">QQ4xB3x", 0, key, 1))
        self.demand("5f010100000000001800", write=struct.pack(">Q16x", key))

    def close(self) -> None:
        self.reader.close()
        self.socket.close()
