"""Runs switches and tools in a scratch directory, and compares what they say."""

import json
import os
import shlex
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPResponse
from pathlib import Path
from typing import Any

# Each check's name, and what it found broken.
Checks = Iterator[tuple[str, list[str]]]

PATIENCE = 30
DISK_SIZE = 4 << 20
# The caller's settings must not lead a command to another switch, or through a proxy.
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if not name.startswith(("ISCSI_SWITCH_", "LIBISCSI_")) and not name.lower().endswith("_proxy")
} | {"NO_COLOR": "1"}


class Broken(Exception):
    """A step failed that later ones depend on."""


def run(*command: str | Path, stdin: str = "") -> str:
    shown = shlex.join(map(str, command))
    try:
        done = subprocess.run(
            command, input=stdin, capture_output=True, text=True, env=ENVIRONMENT, timeout=PATIENCE
        )
    except subprocess.TimeoutExpired as error:
        raise Broken(f"{shown} did not end") from error
    if done.returncode:
        raise Broken(f"{shown} gave {done.returncode}: {(done.stderr or done.stdout).strip()}")
    return done.stdout


def wait_for(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise Broken(f"waited in vain for {what}")
        time.sleep(0.05)


def failure_of(step: Callable[..., object], *arguments: object) -> list[str]:
    try:
        step(*arguments)
    except Broken as error:
        return [str(error)]
    return []


def lost(old: set[str], new: set[str]) -> list[str]:
    if not old:
        return ["found nothing to compare in the old binary"]
    return [f"lost: {fact}" for fact in sorted(old - new)]


def differences(old: Any, new: Any, where: str, may_grow: bool = False) -> list[str]:
    """With `may_grow`, objects may have gained keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        return [
            difference
            for key in (old if may_grow else old | new)
            for difference in differences(old.get(key), new.get(key), f"{where}.{key}", may_grow)
        ]
    if isinstance(old, list) and isinstance(new, list):
        if len(old) != len(new):
            return [f"{where} had {len(old)} entries, and has {len(new)}"]
        return [
            difference
            for index, (was, now) in enumerate(zip(old, new, strict=True))
            for difference in differences(was, now, f"{where}[{index}]", may_grow)
        ]
    return [] if old == new else [f"{where} was {old!r}, and is {new!r}"]


@dataclass
class Lab:
    """Whatever it starts ends with `cleanup`."""

    directory: Path
    cleanup: ExitStack

    def spawn(self, *command: str | Path, output: Path) -> subprocess.Popen[bytes]:
        with output.open("wb") as file:
            process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=file, stderr=file, env=ENVIRONMENT
            )
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        return process

    def dead_end(self, kind: socket.SocketKind = socket.SOCK_STREAM) -> str:
        """An address that never answers, and that no other program can take."""
        holder = self.cleanup.enter_context(socket.socket(type=kind))
        holder.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{holder.getsockname()[1]}"

    def fill(self, url: str) -> Path:
        """Writes random data to a disk, and returns a copy."""
        image = self.directory / f"{os.urandom(4).hex()}.img"
        image.write_bytes(os.urandom(DISK_SIZE))
        run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", image, url)
        return image


def verify(image: Path, url: str) -> None:
    run("qemu-img", "compare", "-f", "raw", "-F", "raw", image, url)


class Switch:
    """A running switch. One of the same name takes over its data directory."""

    def __init__(self, lab: Lab, binary: Path, name: str) -> None:
        self.lab, self.binary, self.name = lab, binary, name
        self.data, log = lab.directory / name, lab.directory / f"{name}.log"
        console = self.data / "console"
        console.unlink(missing_ok=True)
        options = f"--name {name} --listen 127.0.0.1:0 --console 127.0.0.1:0 --allow-faults"
        self.process = lab.spawn(*self.command(f"run {options}"), output=log)

        def started() -> bool:
            if self.process.poll() is not None:
                raise Broken(f"{binary} did not start: {log.read_text().strip()}")
            return console.exists() and bool(console.read_text())

        wait_for(f"{binary} to start", started)
        self.console = console.read_text().strip()
        self.token = (self.data / "token").read_text().strip()
        self.portal: str = self.get("/status")["portals"][0]["listen"]

    def command(self, line: str) -> list[str | Path]:
        return [self.binary, *shlex.split(line), "--data-dir", self.data]

    def cli(self, line: str, stdin: str = "") -> str:
        return run(*self.command(line), stdin=stdin)

    def request(self, method: str, path: str, body: object = None, token: str = "") -> HTTPResponse:
        connection = HTTPConnection(self.console, timeout=PATIENCE)
        self.lab.cleanup.callback(connection.close)
        headers = {
            "Authorization": f"Bearer {token or self.token}",
            "Content-Type": "application/json",
        }
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        return connection.getresponse()

    def get(self, path: str, token: str = "") -> Any:
        response = self.request("GET", f"/api/v1{path}", token=token)
        if response.status != 200:
            raise Broken(f"GET {path} gave {response.status}: {response.read().decode()}")
        return json.load(response)

    def url(self, target: str, account: str = "") -> str:
        return f"iscsi://{account and account + '@'}{self.portal}/{target}/0"

    def trust(self, other: "Switch") -> None:
        self.cli(f"trunk add {other.name} {other.cli('trunk key')}")

    def stop(self) -> None:
        self.process.terminate()
        wait_for(f"{self.binary} to stop", lambda: self.process.poll() is not None)
