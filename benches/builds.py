"""This build against an earlier one, to see what a change costs."""

import random
import statistics
from collections import defaultdict
from pathlib import Path

from loads import CHEAP_LOADS, heading, row
from servers import Lab

# Two processes of one build can differ by several percent for as long as they live.
STARTS = 10


def compare_builds(lab: Lab, earlier: Path) -> None:
    """The earlier build runs twice, and its ratio to itself shows the noise."""
    rounds: dict[tuple[str, str], list[list[float]]] = defaultdict(list)
    for _ in range(STARTS):
        with Lab(lab.image, earlier, lab.rounds, lab.seconds, None) as own:
            array = own.target("array", lab.image)
            targets, relays = [], []
            for binary in [earlier, earlier, lab.binary]:
                own.binary = binary
                targets.append(own.ram_target("target"))
                relays.append(own.relay("relay", array))
            for role, servers in [("A target", targets), ("A relay", relays)]:
                for load in CHEAP_LOADS:
                    runs = [load.runner(server, lab.seconds) for server in servers]
                    for _ in range(lab.rounds):
                        order = random.sample(range(len(servers)), len(servers))
                        rates = {index: runs[index]().rate for index in order}
                        rounds[role, load.name].append([rates[index] for index in sorted(rates)])
    heading("As", "Load", "Earlier", "Against itself", "This against it")
    for names, rates_of_rounds in rounds.items():
        rate = statistics.median(each[0] for each in rates_of_rounds)
        same, this = (
            statistics.median(each[index] / each[0] for each in rates_of_rounds) for index in (1, 2)
        )
        row(*names, f"{rate:,.0f}", f"{same:.3f}", f"{this:.3f}")
