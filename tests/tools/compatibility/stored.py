"""What the old binary stored opens, whole, in the new one."""

import tomllib
from pathlib import Path
from typing import Any

from .harness import Checks, Lab, Switch, differences, failure_of, verify
from .initiator import GOOD, READ_BLOCK, RESERVATION_CONFLICT, WRITE_BLOCK, Session
from .table import ACCOUNT, GUARDED, OPEN, full_table

OTHER_ACTIONS = "allow deny hide alert stall split disconnect logout corrupt".split()
CHANGES = [
    *(f"rule add {action} --match 'lun == 7' --action {action}" for action in OTHER_ACTIONS),
    "target add iqn.2026-12.test:added --size 1MiB --chap generated",
    "rule remove noise",
    "restore",
]
IDENTITY = {"serial": "120180040000", "designators": "120183040000", "capacity": "25"}


def export(switch: Switch) -> str:
    return switch.cli("export --secrets")


def table_differences(old: str, switch: Switch, where: str = "table") -> list[str]:
    return differences(tomllib.loads(old), tomllib.loads(export(switch)), where)


def identity(switch: Switch) -> dict[str, str]:
    session = Session(switch, OPEN)
    return {name: session.demand(cdb, read=1024).hex() for name, cdb in IDENTITY.items()}


def reservation(switch: Switch) -> dict[str, Any]:
    holder, stranger = Session(switch, OPEN), Session(switch, OPEN, "iqn.2026-12.test:stranger")
    block = holder.demand(READ_BLOCK, read=512)
    return {
        # Without the generation, which starts again at power on.
        "full_status": holder.demand("5e030000000000040000", read=1024)[4:].hex(),
        "holder_writes": holder.command(WRITE_BLOCK, write=block)[0] == GOOD,
        "stranger_is_fenced": stranger.command(WRITE_BLOCK, write=block)[0] == RESERVATION_CONFLICT,
    }


def check(lab: Lab, old: Path, new: Path) -> Checks:
    switch = Switch(lab, old, "upgraded")
    written = full_table(switch)
    switch.cli("apply -", written)
    revisions = {switch.get("/status")["revision"]: export(switch)}
    for change in CHANGES:
        switch.cli(change)
        revisions[switch.get("/status")["revision"]] = export(switch)
    roles = {
        switch.cli(f"token add {role} --role {role}").strip(): role
        for role in ("admin", "read-only")
    } | {switch.token: "admin"}
    revoked = switch.cli("token add former").strip()
    switch.cli("token remove former")
    disks = {(OPEN, ""): lab.fill(switch.url(OPEN))}
    disks[GUARDED, ACCOUNT] = lab.fill(switch.url(GUARDED, ACCOUNT))
    Session(switch, OPEN).reserve()
    was, reserved, key = identity(switch), reservation(switch), switch.cli("trunk key")
    table, without_secrets = export(switch), switch.cli("export")
    lists = {path: switch.get(path) for path in ("/history", "/tokens", "/audit?count=1000")}
    switch.stop()

    switch = Switch(lab, new, "upgraded")
    # These come first, since an export with secrets adds to the audit log.
    for name, (path, entries) in zip(("history", "tokens", "audit"), lists.items(), strict=True):
        yield (
            f"{name} ({len(entries)} entries)",
            differences(entries, switch.get(path), name, may_grow=True),
        )
    yield "the table, with its secrets", table_differences(table, switch)
    yield "tokens keep their rights", token_breaks(switch, roles, revoked)
    yield "the trunk key", differences(key, switch.cli("trunk key"), "key")
    yield "disk identity", differences(was, identity(switch), "disk")
    yield (
        "disk content, also behind CHAP",
        [
            failure
            for disk, image in disks.items()
            for failure in failure_of(verify, image, switch.url(*disk))
        ],
    )
    yield "the persistent reservation", differences(reserved, reservation(switch), "reservation")

    breaks = []
    for name, text in (("file", written), ("export", without_secrets)):
        switch.cli("restore " + str(max(revisions)))
        switch.cli("apply -", text)
        expected = revisions[min(revisions)] if text is written else table
        breaks += table_differences(expected, switch, name)
    yield "an old file, and an old export without secrets, apply in place", breaks

    breaks = []
    for revision, text in revisions.items():
        switch.cli(f"restore {revision}")
        breaks += table_differences(text, switch, f"revision {revision}")
    yield f"each revision can be restored ({len(revisions)})", breaks

    fresh = Switch(lab, new, "fresh")
    fresh.cli("apply -", table)
    yield "an old export applies to an empty switch", table_differences(table, fresh)


def token_breaks(switch: Switch, roles: dict[str, str], revoked: str) -> list[str]:
    breaks = []
    for token, role in roles.items():
        if switch.request("GET", "/api/v1/status", token=token).status != 200:
            breaks.append(f"a token with the role {role} is refused")
        else:
            breaks += differences(role, switch.get("/status", token)["role"], "a token's role")
    if switch.request("GET", "/api/v1/status", token=revoked).status != 401:
        breaks.append("a revoked token works again")
    return breaks
