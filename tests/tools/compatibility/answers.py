"""Each binary goes through the same traffic, and the new one must say all that the old one says."""

import json
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from .commands import help_tree
from .harness import Broken, Checks, Lab, Switch, lost, run, wait_for
from .initiator import HOST, READ_BLOCK, WRITE_BLOCK, Session
from .table import ACCOUNT, GUARDED, OPEN, full_table

FAR = "iqn.2026-12.test:far"
TYPES = {bool: "a flag", int: "an integer", float: "a number", str: "text", list: "a list"}
STREAMS = ["/trace?format=json&events=true", "/trace?format=detailed&events=true", "/events"]
# Removing a token of this name is the last thing that a stream has to show.
LAST = "the-last-record"


def shape(where: str, value: Any) -> Iterator[str]:
    """Each field, with its type unless it is null. Records are told apart by their kind."""
    yield where
    if value is not None:
        yield f"{where} as {TYPES.get(type(value), 'an object')}"
    if isinstance(value, list):
        for item in value:
            yield from shape(f"{where}[]", item)
    elif isinstance(value, dict):
        if value.get("kind") in ("pdu", "event", "finding"):
            where += f"({value['kind']} {value.get(value['kind'])})"
        for key, inner in value.items():
            yield from shape(f"{where}.{key}", inner)


def shape_of_text(where: str, text: str) -> set[str]:
    """Takes one document, JSON Lines or server-sent events."""
    try:
        documents = [json.loads(text)]
    except ValueError:
        lines = (line.removeprefix("data: ") for line in text.splitlines())
        documents = [json.loads(line) for line in lines if line.startswith(("{", "["))]
    return {fact for document in documents for fact in shape(f"{where}: ", document)}


def follow(switch: Switch, path: str) -> Callable[[], str]:
    """Reads a stream in the background. The result gives its whole lines so far."""
    response, lines = switch.request("GET", f"/api/v1{path}"), list[bytes]()
    if response.status != 200:
        raise Broken(f"GET {path} gave {response.status}")

    def read() -> None:
        with suppress(OSError, HTTPException):
            while (line := response.readline()).endswith(b"\n"):
                lines.append(line)

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    # The response cannot be closed under its reader, which ends with the switch.
    switch.lab.cleanup.callback(reader.join)
    switch.lab.cleanup.callback(switch.process.kill)
    return lambda: b"".join(lines).decode()


def whole_lines(file: Path) -> str:
    return file.read_bytes().rpartition(b"\n")[0].decode()


def has_ended(read: Callable[[], str]) -> bool:
    return LAST in read()


class Scene:
    """A switch with targets, a trunk and a peer, and with live, ended and refused sessions."""

    def __init__(self, lab: Lab, binary: Path, name: str) -> None:
        self.switch = switch = Switch(lab, binary, name)
        far = Switch(lab, binary, f"{name}-far")
        far.cli(f"target add {FAR} --size 4MiB --ram")
        far.trust(switch)
        switch.cli("apply -", full_table(switch))
        switch.trust(far)
        switch.cli(f"peer add far http://{far.console}#token={far.token}")
        hops = f"--via {far.portal} --trunk {far.name} --bind 127.0.0.1"
        switch.cli(f"route add far --target {FAR} {hops}")
        wait_for("a hop to be down", lambda: any(hop.get("error") for hop in switch.get("/hops")))

        self.streams = {f"GET {path}": follow(switch, path) for path in STREAMS}
        trace = lab.directory / f"{name}.trace"
        lab.spawn(*switch.command("trace --json --events"), output=trace)
        # An export with secrets makes an event.
        wait_for("the trace", lambda: switch.cli("export --secrets") and trace.read_text())
        for source, file in (("trace --json", trace), ("file sink", switch.data / "trace.jsonl")):
            self.streams[source] = partial(whole_lines, file)
        self.make_traffic()

    def make_traffic(self) -> None:
        switch = self.switch
        for url in (switch.url(FAR), switch.url(GUARDED, ACCOUNT)):
            switch.lab.fill(url)
        run("iscsi-ls", f"iscsi://{switch.portal}")
        with suppress(Broken):
            Session(switch, "iqn.2026-12.test:absent")
        unlucky = Session(switch, OPEN, "iqn.2026-12.test:unlucky")
        unlucky.command(READ_BLOCK, read=512)
        # An opcode that initiators do not send: a violation, and a Reject.
        unlucky.send(b"\x4f\x80" + bytes(46), b"")
        unlucky.receive()
        unlucky.close()
        for target in (OPEN, FAR):
            live = Session(switch, target)
            live.demand(WRITE_BLOCK, write=bytes(512))
            live.demand(READ_BLOCK, read=512)
        self.session = self.find(HOST, FAR)
        wait_for(
            "the cut session to end",
            lambda: "unlucky" in json.dumps(switch.get("/sessions?ended=true")),
        )
        wait_for("a second of traffic", lambda: switch.get("/traffic"))
        switch.cli("rule add late --match 'lun == 7' --action deny")
        switch.cli(f"token add {LAST}")
        switch.cli(f"token remove {LAST}")
        for source, read in self.streams.items():
            wait_for(f"the end of {source}", partial(has_ended, read))

    def find(self, initiator: str, target: str) -> Any:
        sessions = self.switch.get("/sessions")
        return {(one["initiator"], one["target"]): one for one in sessions}[initiator, target]

    def victim(self, name: str) -> int:
        """The number of a new session, for a command to end."""
        Session(self.switch, OPEN, f"{HOST}-{name}")
        return int(self.find(f"{HOST}-{name}", OPEN)["id"])

    def routes(self, paths: list[str]) -> set[str]:
        nexus = urlencode(
            {key: self.session[key] for key in ("initiator", "isid", "target", "tsih")}
        )
        queries = {
            "/sessions": ["", "all=true", "ended=true"],
            "/sessions/{id}/trace": ["format=json", "format=detailed"],
            "/recent": ["format=json", "format=detailed"],
            "/filter": ["filter=lun", "filter=nonsense"],
            "/table": ["", "secrets=true"],
            "/explain": [f"initiator={HOST}&target={target}" for target in (FAR, OPEN)],
            "/stages": [nexus],
            "/nexus": [nexus],
        }
        facts = set()
        for path in [*paths, "/peers/far/api/v1/status"]:
            if any(stream.partition("?")[0] == path for stream in STREAMS):
                continue
            for index, query in enumerate(queries.get(path, [""])):
                address = f"{path.format(id=self.session['id'])}?{query}"
                name = f"{path}?{query}" if index else path
                facts |= self.answer("GET", address, name=name)
        facts |= self.answer("POST", "/tokens", {"name": "made", "role": "admin"})
        facts |= self.answer("DELETE", "/tokens/made")
        facts |= self.answer("DELETE", "/rules/late?dry_run=true")
        facts |= self.answer("POST", "/rules", {"name": "new", "action": "alert", "match": "lun"})
        return facts | self.answer("POST", "/routes", {"name": "bad", "via": ""}, refused=True)

    def answer(
        self, method: str, path: str, body: object = None, name: str = "", refused: bool = False
    ) -> set[str]:
        response = self.switch.request(method, f"/api/v1{path}", body)
        where, text = f"{method} {name or path}", response.read().decode()
        if (response.status >= 400) != refused:
            raise Broken(f"{self.switch.binary}: {where} gave {response.status}: {text}")
        return shape_of_text(f"{where} {response.status}", text)

    def commands(self, names: list[str]) -> set[str]:
        switch, number = self.switch, self.session["id"]
        capture = switch.lab.directory / f"{switch.name}.pcapng"
        switch.cli(f"sessions show {number} --write '{capture}'")
        arguments = {
            "route explain": [f"--initiator {HOST} --target {FAR}"],
            "sessions": ["", "--all", "--ended"],
            "sessions show": [number],
            "sessions follow": [number],
            "sessions close": [self.victim("closed")],
            "sessions logout": [self.victim("dismissed")],
            "dissect": [f"'{capture}' --events"],
            "check": [f"{switch.url(OPEN)} --only 3.1"],
            # It is among the streams.
            "trace": [],
        }
        return {
            fact
            for name in names
            for more in arguments.get(name, [""])
            for fact in shape_of_text(f"{name} --json", switch.cli(f"{name} {more} --json"))
        }

    def records(self) -> set[str]:
        streams = self.streams.items()
        return {fact for source, read in streams for fact in shape_of_text(source, read())}

    def fields(self) -> set[str]:
        return {
            f"{field['name']} {detail}"
            for field in self.switch.get("/fields")
            for detail in (f"as {field['type']}", *(f"== {value}" for value in field["values"]))
        }

    def metrics(self) -> set[str]:
        text = self.switch.request("GET", "/metrics").read().decode()
        facts = set(re.findall(r"^# TYPE (.*)", text, re.M))
        for name, labels in re.findall(r"^(\w+)(\{.*\})? ", text, re.M):
            facts.add(name)
            for label, value in re.findall(r'(\w+)="((?:[^"\\]|\\.)*)"', labels):
                # Queries name the values of these, which do not come from the table.
                shown = f"{label}={value}" if label in ("op", "le", "side") else label
                facts.add(f"{name}{{{shown}}}")
        return facts


def check(lab: Lab, old: Path, new: Path) -> Checks:
    scenes = Scene(lab, old, "old"), Scene(lab, new, "new")
    # The old binary says what there is to ask, so that no route or command is forgotten.
    document = scenes[0].switch.get("/openapi.json")
    paths = [path for path, methods in document["paths"].items() if "get" in methods]
    names = [name for name, text in help_tree(old).items() if re.search(r"^ +--json ", text, re.M)]
    questions: dict[str, Callable[[Scene], set[str]]] = {
        "fields of trace records": Scene.records,
        "filter fields, types and values": Scene.fields,
        "metric names, types and labels": Scene.metrics,
        f"JSON of {len(paths)} GET routes, changes and errors": lambda scene: scene.routes(paths),
        f"JSON of {len(names)} commands": lambda scene: scene.commands(names),
    }
    for name, ask in questions.items():
        was, now = map(ask, scenes)
        yield f"{name} ({len(was)})", lost(was, now)
