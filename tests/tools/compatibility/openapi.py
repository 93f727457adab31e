"""The new OpenAPI document admits every old request, and promises every old answer."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .harness import Checks, Lab, Switch, lost

ONLY_FOR_NEW_TABLES = {".chap": {"array"}}
"""Types that a target's key has in an answer only after a table that earlier releases refuse."""


@dataclass
class Place:
    """An operation, a parameter, a body or a property in one."""

    parent: str
    is_input: bool
    required: bool = False
    types: set[str] = field(default_factory=set)
    values: set[str] = field(default_factory=set)


class Document:
    """References are followed, so a schema may be renamed: its name is not on the wire."""

    def __init__(self, document: Any) -> None:
        self.schemas = document["components"]["schemas"]
        self.places: dict[str, Place] = {}
        for path, methods in document["paths"].items():
            for method, operation in methods.items():
                self.add_operation(
                    f"{method.upper()} {document['servers'][0]['url']}{path}", operation
                )

    def add(self, parent: str, step: str, is_input: bool, required: bool = False) -> str:
        self.places.setdefault(parent + step, Place(parent, is_input, required))
        return parent + step

    def add_operation(self, name: str, operation: Any) -> None:
        self.add("", name, True)
        for parameter in operation.get("parameters", []):
            step = f" {parameter['in']} {parameter['name']}"
            self.walk(self.add(name, step, True, parameter["required"]), parameter["schema"])
        bodies = {f"answer {status}": body for status, body in operation["responses"].items()}
        if "requestBody" in operation:
            bodies["request"] = operation["requestBody"]
        for step, body in bodies.items():
            is_input = step == "request"
            where = self.add(name, f" {step}", is_input, body.get("required", False))
            for media, content in body.get("content", {}).items():
                self.walk(self.add(where, f" {media} ", is_input), content.get("schema", {}))

    def walk(self, where: str, schema: Any, within: tuple[str, ...] = ()) -> None:
        place = self.places[where]
        if (name := schema.get("$ref", "").rpartition("/")[2]) and name not in within:
            self.walk(where, self.schemas[name], (*within, name))
        for combiner in ("allOf", "anyOf", "oneOf"):
            for part in schema.get(combiner, []):
                self.walk(where, part, within)
        types = schema.get("type", [])
        place.types.update([types] if isinstance(types, str) else types)
        place.values.update(map(str, schema.get("enum", [])))
        for key, inner in schema.get("properties", {}).items():
            required = key in schema.get("required", [])
            self.walk(self.add(where, f".{key}", place.is_input, required), inner, within)
        for key, step in (("items", "[]"), ("additionalProperties", ".*")):
            if isinstance(schema.get(key), dict):
                self.walk(self.add(where, step, place.is_input), schema[key], within)


def changes(old: Place, new: Place) -> Iterator[str]:
    """Inputs may widen and answers may narrow. No types, or no values, means any."""
    narrow, wide = (old, new) if old.is_input else (new, old)
    if wide.types and not (narrow.types and narrow.types <= wide.types):
        yield f"had the types {sorted(old.types)}, and has {sorted(new.types)}"
    if new.values and (gone := old.values - new.values):
        yield f"lost the values {sorted(gone)}"
    if old.is_input and new.values and not old.values:
        yield f"now takes only {sorted(new.values)}"
    if not old.is_input and old.required and not new.required:
        yield "may now be absent"


def check(lab: Lab, old: Path, new: Path) -> Checks:
    was, now = (
        Document(Switch(lab, binary, name).get("/openapi.json")).places
        for name, binary in (("old", old), ("new", new))
    )
    for where, place in now.items():
        if where in was and not place.is_input and "target" in where.lower():
            added = ONLY_FOR_NEW_TABLES.get(where.rpartition("[]")[2], set())
            place.types -= added - was[where].types
    yield f"methods, paths, parameters and properties ({len(was)})", lost(set(was), set(now))
    yield (
        "types and values",
        [
            f"{where} {change}"
            for where in was
            if where in now
            for change in changes(was[where], now[where])
        ],
    )
    yield (
        "no input is newly required",
        [
            f"{where} is now required"
            for where, place in now.items()
            if place.is_input and place.required and place.parent in was
            if where not in was or not was[where].required
        ],
    )
