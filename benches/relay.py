"""The switch as a relay."""

import socket

from loads import CHEAP_LOADS, LOADS, compare, heading, row
from plot import bars
from servers import Lab, wait_until


def against_haproxy(lab: Lab) -> None:
    array = lab.ram_target("array")
    proxies = [
        lab.haproxy(array, splice=False),
        lab.haproxy(array, splice=True),
        lab.relay("switch", array),
    ]
    heading("Load", *(server.name for server in proxies), "Rate ratio", "CPU ratio")
    rates = {}
    for load in CHEAP_LOADS:
        *theirs, ours = compare(lab, load, proxies)
        rate = ours.rate / max(result.rate for result in theirs)
        cpu = ours.cpu_microseconds / min(result.cpu_microseconds for result in theirs)
        row(load.name, *theirs, ours, f"{rate:.2f}", f"{cpu:.2f}")
        rates[load.name] = [result.rate for result in [*theirs, ours]]
    if lab.plots:
        bars(
            lab.plots / "relay.svg",
            "As a relay: I/Os a second",
            [server.name for server in proxies],
            rates,
        )


def trunk(lab: Lab) -> None:
    array = lab.ram_target("array")
    far = lab.relay("far", array)
    servers = [lab.haproxies_with_tls(array), lab.trunk("A trunk", far, f"127.0.0.1:{far.port}")]
    heading("Load", *(server.name for server in servers), "Rate ratio")
    for load in CHEAP_LOADS:
        theirs, ours = compare(lab, load, servers)
        row(load.name, theirs, ours, f"{ours.rate / theirs.rate:.2f}")


def rules_that_never_match() -> str:
    conditions = [
        "initiator == *:host-{}",
        "lun == 1{}0",
        "scsi.op == FORMAT* && lun < 1{}",
        "scsi.lba == 9999999{}",
        "scsi.blocks == 777{}",
    ]
    rule = "[[rule]]\nname = '{}'\naction = 'deny'\nmatch = '{}'\n"
    return "".join(rule.format(n, conditions[n % 5].format(n)) for n in range(100))


def features(lab: Lab) -> None:
    tgt, collector = lab.tgt(lab.image), lab.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    collector.bind(("127.0.0.1", 0))
    traced = lab.relay(
        "Console and syslog", tgt, "--syslog", f"udp://127.0.0.1:{collector.getsockname()[1]}"
    )
    data = lab.directory / str(traced.port)
    wait_until("the console", (data / "console").exists)
    console, token = ((data / name).read_text().strip() for name in ["console", "token"])
    lab.spawn(
        ["curl", "--noproxy", "*", "--oauth2-bearer", token, f"http://{console}/api/v1/events"]
    )
    plain = lab.relay("Plain", tgt)
    pairs = [
        (plain, lab.relay("100 rules that do not match", tgt, table=rules_that_never_match())),
        (plain, traced),
    ]
    heading("Feature", "Load", "Without", "With", "Rate ratio")
    for without, server in pairs:
        for load in [LOADS[1], LOADS[3]]:
            base, result = compare(lab, load, [without, server])
            row(server.name, load.name, base, result, f"{result.rate / base.rate:.2f}")
    sink = lab.entries(traced, "sink")[0]
    print(f"\nSyslog was sent {sink['sent']:,} records; {sink['dropped']:,} were reported dropped.")


def throttle(lab: Lab) -> None:
    tgt = lab.tgt(lab.image)
    heading("Load", "Throttle", "I/Os a second allowed", "Measured", "Ratio")
    for load, key, allowed in [
        (LOADS[0], "iops = 500", 500),
        (LOADS[1], "iops = 5000", 5000),
        (LOADS[4], 'bandwidth = "100MiB"', 100),
    ]:
        server = lab.relay(
            "switch", tgt, table=f'[[rule]]\nname = "limit"\naction = "throttle"\n{key}\n'
        )
        rate = load.rate(server, 3 * allowed)
        row(load.name, f"`{key}`", f"{allowed:,}", f"{rate:,.0f}", f"{rate / allowed:.2f}")
