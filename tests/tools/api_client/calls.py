"""A call of every operation. A new operation needs one line: `api.both(ITS_ID, ARGUMENTS)`."""

from compatibility.harness import Broken, Switch, wait_for
from compatibility.initiator import HOST, READ_BLOCK, Session

from .client import Api

LOCAL, FAR, OTHER = (f"iqn.2026-12.test:{name}" for name in ("local", "far", "other"))
READ_PAST_THE_END = "2800ffffff0000000100"
# The initiator answers none.
NO_PINGS = {"ping_interval": "1h"}
PCAPNG = bytes.fromhex("0a0d0d0a")


def demand(what: str, found: object, expected: object) -> None:
    if found != expected:
        raise Broken(f"{what} is {found!r}, and should be {expected!r}")


def add_entries(api: Api, back: Switch) -> None:
    lun = {"id": 0, "path": "local.img", "size": "1MiB"}
    api.both("add_target", body={"name": LOCAL, "lun": [lun], **NO_PINGS})
    api.both("add_lun", name=LOCAL, body={"id": 1, "ram": True, "size": "1MiB"})
    api.both("grow_lun", name=LOCAL, id=0, body={"size": "2MiB"})
    api.both("accept_lun", name=LOCAL, id=0)
    api.both("add_trunk", body={"name": "back", "key": [back.cli("trunk key").strip()]})
    peer = {"name": "back", "url": f"http://{back.console}", "token": back.token}
    api.both("add_peer", body=peer)
    via = [{"address": back.portal, "trunk": "back"}]
    api.call("add_route", body={"name": "far", "target": FAR, "via": via})
    api.both("add_route", body={"name": "other", "target": OTHER, "via": via}, before="far")
    api.call("add_rule", body={"name": "alert", "match": "scsi.lba > 4096", "action": "alert"})
    fault = {"name": "slow", "match": "lun == 7", "action": "delay", "delay": "1ms"}
    api.both("add_rule", body=fault, before="alert")
    api.both("add_sink", body={"name": "file", "url": "file:trace.jsonl"})
    api.both("create_token", body={"name": "viewer", "role": "read-only"})


def read_state(api: Api, front: Switch) -> None:
    api.both("get_status")
    api.both("list_routes")
    api.both("list_rules")
    api.both("list_sinks")
    api.both("list_targets")
    api.both("list_trunks")
    api.both("list_peers")
    api.both("list_tokens")
    api.both("list_hops")
    api.both("get_health")
    api.both("list_load", kind="lun")
    api.both("get_load_history", kind="lun", name=f"{LOCAL}/0", range_="1h", step="1m")
    api.both("list_traffic")
    api.both("list_fields")
    api.both("list_revisions")
    api.both("get_revision", revision=1)
    api.both("list_findings", count=1, filter_="severity >= notice")
    api.both("list_audit_entries", count=1)
    api.both("get_site")
    api.both("get_topology")
    api.both("check_filter", filter_="lun ==")
    login = {"target": FAR, "from_": "127.0.0.1", "portal": front.portal, "trunk": "back"}
    api.both("explain_route", initiator=HOST, **login)


def read_records(api: Api, session: int) -> None:
    wanted = {"filter_": "pdu", "count": 1}
    api.both("stream_trace", format_="detailed", events=True, **wanted)
    api.both("get_session_trace", id=session, format_="detailed", **wanted)
    api.both("get_recent_records", format_="detailed", **wanted)
    api.both("stream_events", filter_="pdu")
    streamed = api.call("stream_trace", format_="pcapng", data=True, count=1)
    demand("the start of a capture", streamed[:4], PCAPNG)
    for name, of in (("get_recent_records", {}), ("get_session_trace", {"id": session})):
        demand("the start of a capture", api.call(name, format_="pcapng", **of)[:4], PCAPNG)
        demand("the lines of text", api.call(name, format_="text", count=2, **of).count(b"\n"), 2)


def follow_sessions(api: Api, front: Switch) -> None:
    """The initiator has one ISID, so its sessions differ only in `target` and `tsih`."""
    sessions = api.both("list_sessions", all_=True, ended=False, brief=False)
    for session in sessions:
        api.both("get_session", id=session["id"])
        nexus = {key: session[key] for key in ("initiator", "isid", "target", "tsih")}
        api.both("find_session", ended=False, **nexus)
        api.both("list_stages", ended=False, **nexus)
        del nexus["tsih"]
        demand("the session found", api.call("find_session", **nexus)[0]["id"], session["id"])

    nexus = {"initiator": HOST, "isid": sessions[0]["isid"]}
    # A peer that is slow to answer is left out.
    wait_for("both stages", lambda: len(api.call("list_stages", target=FAR, **nexus)) == 2)
    stages = api.call("list_stages", **nexus)
    demand("the number of targets", len({stage["session"]["target"] for stage in stages}), 1)

    first, second = (session["id"] for session in sessions)
    api.both("log_out_session", id=first)
    api.both("close_session", id=second)
    wait_for("a session to end", lambda: front.get("/sessions?ended=true"))
    api.call("list_sessions", ended=True)
    api.call("get_session", refusal=404, id=1 << 40)


def remove_entries(api: Api, back: Switch) -> None:
    api.both("drain_hop", address=back.portal, route="far")
    api.both("undrain_hop", address=back.portal, route="far")
    table = api.both("get_table", secrets=True)
    api.both("remove_faults")
    api.both(
        "restore_revision", revision=api.call("get_status")["revision"] - 1, accept_images=True
    )
    api.both("remove_rule", name="alert")
    api.both("replace_table", body=table, accept_images=True)
    api.both("remove_route", name="far")
    api.both("remove_route", name="other")
    api.both("remove_sink", name="file")
    api.both("remove_peer", name="back")
    api.both("remove_trunk", name="back")
    api.both("remove_lun", name=LOCAL, id=1)
    api.both("remove_target", name=LOCAL)
    api.both("revoke_token", name="viewer")
    api.call("add_sink", refusal=400, body={"name": "bad", "url": "nowhere"})


def call_everything(api: Api, front: Switch, back: Switch) -> None:
    """`front` is the switch that is called. It has a disk, and relays to another at `back`."""
    back.trust(front)
    far = {"name": FAR, "lun": [{"id": 0, "ram": True, "size": "1MiB"}], **NO_PINGS}
    demand("the status", back.request("POST", "/api/v1/targets", far).status, 201)
    add_entries(api, back)
    local = Session(front, LOCAL)
    Session(front, FAR).command(READ_PAST_THE_END, read=512)
    api.make_traffic = lambda: local.demand(READ_BLOCK, read=512)
    wait_for("the rule's finding", lambda: front.get("/findings"))

    read_state(api, front)
    read_records(api, front.get("/sessions")[0]["id"])
    follow_sessions(api, front)
    remove_entries(api, back)
