"""The table that the checks start from."""

import socket
from pathlib import Path
from string import Template

from .harness import Switch

GUARDED, OPEN = "iqn.2026-12.test:guarded", "iqn.2026-12.test:open"
ACCOUNT = "host%the-hosts-secret"


def full_table(switch: Switch) -> str:
    lab = switch.lab
    return Template(Path(__file__).with_suffix(".toml").read_text()).substitute(
        {name: lab.dead_end() for name in ("hop", "backup", "siem", "peer")},
        syslog=lab.dead_end(socket.SOCK_DGRAM),
        # Any certificate will do, since nothing answers.
        ca=switch.data / "trunk.pem",
    )
