"""This build against an earlier one, to see what a change costs."""

from pathlib import Path

from loads import LOADS, compare, heading, row
from servers import Lab


def compare_builds(lab: Lab, earlier: Path) -> None:
    own = lab.binary
    array = lab.target("array", lab.image)
    targets, relays = [], []
    for name, binary in [("Earlier", earlier), ("This", own)]:
        lab.binary = binary
        targets.append(lab.target(name, lab.small_image()))
        relays.append(lab.relay(name, array))
    heading("As", "Load", "Earlier", "This", "Rate ratio")
    for role, servers in [("A target", targets), ("A relay", relays)]:
        for load in LOADS:
            before, after = compare(lab, load, servers)
            row(role, load.name, before, after, f"{after.rate / before.rate:.2f}")
