"""Old and new switches share a trunk, whichever of them calls."""

from pathlib import Path

from .harness import Broken, Checks, Lab, Switch, failure_of, run, verify
from .initiator import HOST, Session


def cross(near: Switch, far: Switch, features: str) -> None:
    """The disk is behind a third switch, since only a route can insist on a trunk."""
    target = f"iqn.2026-12.test:behind-{far.name}"
    array = Switch(far.lab, far.binary, f"array-{far.name}")
    array.cli(f"target add {target} --size 4MiB --ram")
    near.cli(f"route add out --target {target} --via {far.portal} --trunk {far.name} {features}")
    far.cli(f"route add in --target {target} --from-trunk {near.name} --via {array.portal}")

    listing = run("iscsi-ls", f"iscsi://{near.portal}")
    if f"Target:{target} Portal:{near.portal}," not in listing:
        raise Broken(f"discovery lacks {target} at {near.portal}: {listing!r}")
    image = near.lab.fill(near.url(target))
    verify(image, array.url(target))
    verify(image, near.url(target))

    host, port = Session(near, target).socket.getsockname()
    seen = [
        (session["from"], session["path"])
        for session in far.get("/sessions")
        if (session["initiator"], session["target"]) == (HOST, target)
    ]
    if not any(origin == f"{host}:{port}" and near.name in str(path) for origin, path in seen):
        raise Broken(f"the trunk did not carry {host}:{port} and the name {near.name}: {seen}")


def check(lab: Lab, old: Path, new: Path) -> Checks:
    earlier, later = Switch(lab, old, "old"), Switch(lab, new, "new")
    earlier.trust(later)
    later.trust(earlier)
    for near, far, features in ((earlier, later, ""), (later, earlier, "--accelerate --compress")):
        name = f"{near.name} calls {far.name}: discovery, data and the initiator's address"
        yield name, failure_of(cross, near, far, features)
