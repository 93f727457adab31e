"""Generates the client, checks each answer against the document, and notes what was called."""

import importlib
import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, get_type_hints

import attrs
import httpx
from jsonschema import Draft202012Validator
from openapi_python_client import generate
from openapi_python_client.config import Config, ConfigFile, MetaType

from compatibility.harness import PATIENCE, Broken, Switch, differences

PACKAGE = "generated_client"
NDJSON = "application/x-ndjson"


def generate_client(document: Any, directory: Path) -> None:
    source = directory / "openapi.json"
    source.write_text(json.dumps(document))
    # The hooks only format the code, which takes long.
    settings = ConfigFile(post_hooks=[])
    config = Config.from_sources(
        settings, MetaType.NONE, source, "utf-8", overwrite=False, output_path=directory / PACKAGE
    )
    if warnings := generate(config=config):
        raise Broken("\n".join(f"{warning.header} {warning.detail}" for warning in warnings))
    sys.path.insert(0, str(directory))


def undeclared_keys(parsed: Any) -> Iterator[str]:
    """The client keeps these apart. A model without fields of its own is a map."""
    if isinstance(parsed, list):
        for item in parsed:
            yield from undeclared_keys(item)
    elif attrs.has(type(parsed)):
        fields = attrs.asdict(parsed, recurse=False)
        others = fields.pop("additional_properties", {})
        if fields:
            yield from others
        yield from undeclared_keys(list(fields.values()))


def as_json(parsed: Any) -> Any:
    return [as_json(item) for item in parsed] if isinstance(parsed, list) else parsed.to_dict()


class UpTo(httpx.SyncByteStream):
    """Ends an endless answer once it has given whole records."""

    def __init__(self, stream: httpx.SyncByteStream, end: bytes) -> None:
        self.stream, self.end = stream, end

    def __iter__(self) -> Iterator[bytes]:
        received = b""
        for chunk in self.stream:
            received += chunk
            if self.end in received:
                break
        yield received[: received.rindex(self.end) + len(self.end)]

    def close(self) -> None:
        self.stream.close()


@dataclass
class Operation:
    described: Any
    # The optional parameters of each call that succeeded.
    calls: list[set[str]] = field(default_factory=list)

    def optional(self) -> set[str]:
        """By the names that the client gives them."""
        names = (each["name"] for each in self.described["parameters"] if not each["required"])
        return {
            name + "_" if name in ("all", "filter", "format", "from", "range") else name
            for name in (name.lower().replace("-", "_") for name in names)
        }


class Api:
    def __init__(self, switch: Switch) -> None:
        self.switch, self.document = switch, switch.get("/openapi.json")
        # Runs once a trace has begun, to give it something to show.
        self.make_traffic: Callable[[], object] = lambda: None
        self.operations: dict[str, Operation] = {}
        for path, methods in self.document["paths"].items():
            for method, described in methods.items():
                name = described.get("operationId")
                if name is None or name in self.operations:
                    raise Broken(f"{method} {path} needs an operationId of its own")
                self.operations[name] = Operation(described)
        generate_client(self.document, switch.lab.directory)
        self.client = importlib.import_module(PACKAGE).AuthenticatedClient(
            base_url=f"http://{switch.console}{self.document['servers'][0]['url']}",
            token=switch.token,
            timeout=httpx.Timeout(PATIENCE),
            httpx_args={"trust_env": False, "event_hooks": {"response": [self.follow_stream]}},
        )

    def follow_stream(self, response: httpx.Response) -> None:
        assert isinstance(response.stream, httpx.SyncByteStream)
        if response.url.path == "/api/v1/events":
            response.stream = UpTo(response.stream, b"\n\n")
        elif response.url.path == "/api/v1/trace":
            self.make_traffic()
            if "count" not in response.url.params:
                response.stream = UpTo(response.stream, b"\n")

    def both(self, name: str, /, **arguments: Any) -> Any:
        """Calls with all the arguments, then with the required ones, and returns that answer.

        The first call of a change is a dry run, on condition of the table's revision.
        """
        optional = self.operations[name].optional()
        conditions: dict[str, Any] = {}
        if "dry_run" in optional:
            revision = self.switch.get("/status")["revision"]
            conditions = {"dry_run": True, "if_match": f'"{revision}"'}
        if optional:
            answer = self.call(name, **arguments, **conditions)
            if conditions and not (answer["dry_run"] and answer["revision"] == revision):
                raise Broken(f"{name} was no dry run: {answer}")
        return self.call(name, **{key: arguments[key] for key in arguments.keys() - optional})

    def call(self, name: str, /, refusal: int | None = None, **arguments: Any) -> Any:
        """Returns the answer as JSON, as a list of records, or as bytes."""
        operation = self.operations[name]
        function = importlib.import_module(f"{PACKAGE}.api.default.{name}").sync_detailed
        if "body" in arguments:
            self.validate(name, arguments["body"], operation.described["requestBody"]["content"])
            arguments["body"] = get_type_hints(function)["body"].from_dict(arguments["body"])
        response = function(client=self.client, **arguments)
        status, responses = int(response.status_code), operation.described["responses"]
        if status != refusal if refusal else str(status) not in responses:
            raise Broken(f"{name}({arguments}) gave {status}: {response.content!r}")
        if not refusal:
            operation.calls.append(arguments.keys() & operation.optional())

        content = responses.get(str(status), responses["default"]).get("content", {})
        media = response.headers["content-type"].partition(";")[0]
        if media not in content or response.parsed is None:
            raise Broken(f"{name} gave {media}, and the client expects {list(content)}")
        if media == "application/json":
            answer = json.loads(response.content)
            self.validate(name, answer, content)
            self.check_parsed(name, answer, response.parsed)
            return answer
        if media == NDJSON:
            return self.records(name, list(map(json.loads, response.parsed.splitlines())))
        if media == "text/event-stream":
            event = response.parsed.partition("\n")[0]
            return self.records(name, json.loads(event.removeprefix("data:")))
        return response.content

    def records(self, name: str, records: list[Any]) -> list[Any]:
        if not records:
            raise Broken(f"{name} gave no record")
        model = importlib.import_module(f"{PACKAGE}.models").Record
        content = {"application/json": {"schema": {"$ref": "#/components/schemas/Record"}}}
        for record in records:
            self.validate(name, record, content)
            self.check_parsed(name, record, model.from_dict(record))
        return records

    def validate(self, name: str, value: Any, content: Any) -> None:
        schema = content["application/json"]["schema"] | {"components": self.document["components"]}
        for error in Draft202012Validator(schema).iter_errors(value):
            raise Broken(f"{name}: {error.json_path}: {error.message}")

    def check_parsed(self, name: str, answer: Any, parsed: Any) -> None:
        if answer == []:
            raise Broken(f"{name} gave an empty list, which tests no schema")
        if keys := set(undeclared_keys(parsed)):
            raise Broken(f"{name} gave keys that the document lacks: {sorted(keys)}")
        if changed := differences(answer, as_json(parsed), "answer"):
            raise Broken(f"the client misread the answer of {name}: {changed}")

    def check_coverage(self) -> str:
        gaps = []
        for name, operation in self.operations.items():
            if set() not in operation.calls:
                gaps.append(f"{name} was never called with only what it requires")
            if unused := operation.optional().difference(*operation.calls):
                gaps.append(f"{name} was never given {sorted(unused)}")
        if gaps:
            raise Broken("\n".join([*gaps, "Add a call to tests/tools/api_client/calls.py."]))
        count = sum(len(operation.calls) for operation in self.operations.values())
        return f"{count} calls of {len(self.operations)} operations"
