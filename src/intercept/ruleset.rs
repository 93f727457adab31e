//! The nftables commands. Running them again replaces the rules and keeps the known flows. No I/O.

use std::net::SocketAddr;

use super::interfaces::{Bridge, Family, Interface};
use super::routing::NUMBER;

const TABLE: &str = "iscsi_switch";
pub const BLOCKING_TABLE: &str = "iscsi_switch_closed";
/// A connection's first packet. Taking over no other leaves the older connections alone.
const OPENS: &str = "tcp flags & (syn | ack) == syn";
/// Keep-alive probes renew an idle flow at least four times an hour. Each connection has two flows.
const FLOWS: &str = "size 262144; flags dynamic, timeout; timeout 1h;";

/// How a new connection finds our socket.
#[derive(PartialEq)]
pub enum Delivery {
    /// By `tproxy`, to the one of its family.
    To(Vec<SocketAddr>),
    /// We listen on its port. br_netfilter makes a bridged packet lose what `tproxy` has chosen.
    OnTheirPorts,
}

/// All that the rules depend on.
pub struct Ruleset<'a> {
    pub interfaces: &'a [Interface],
    pub ports: &'a [u16],
    pub delivery: &'a Delivery,
}

/// A table's commands, as they are being written.
struct Table {
    name: String,
    commands: Vec<String>,
}

impl Table {
    fn new(family: &str, name: &str, settings: &str) -> Self {
        let name = format!("{family} {name}");
        Self { commands: vec![format!("add table {name}{settings}")], name }
    }

    /// The chain has its hook's name.
    fn chain(&mut self, hook: &str, priority: i32, rules: impl IntoIterator<Item = String>) {
        let chain = format!("{} {hook}", self.name);
        self.commands.extend([
            format!("add chain {chain} {{ type filter hook {hook} priority {priority}; }}"),
            format!("flush chain {chain}"),
        ]);
        self.commands.extend(rules.into_iter().map(|rule| format!("add rule {chain} {rule}")));
    }
}

fn set(members: impl IntoIterator<Item = impl ToString>) -> String {
    let members: Vec<_> = members.into_iter().map(|member| member.to_string()).collect();
    format!("{{ {} }}", members.join(", "))
}

/// The name of the family's header.
fn header(family: Family) -> &'static str {
    if family == Family::V4 { "ip" } else { "ip6" }
}

/// None for a bridge without ports. nftables cannot name a port that has a quote in its name.
fn arrives_on(bridge: &Bridge) -> Option<String> {
    let ports: Vec<_> = bridge.ports.iter().filter(|port| !port.contains('"')).collect();
    (!ports.is_empty())
        .then(|| format!("iifname {}", set(ports.iter().map(|port| format!("\"{port}\"")))))
}

impl Ruleset<'_> {
    fn opens(&self) -> String {
        format!("tcp dport {} {OPENS}", set(self.ports))
    }

    fn routed(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.iter().filter(|interface| interface.bridge.is_none())
    }

    fn bridges(&self) -> impl Iterator<Item = (&Interface, &Bridge)> {
        self.interfaces.iter().filter_map(|interface| Some((interface, interface.bridge.as_ref()?)))
    }

    pub fn intercepting(&self) -> Vec<String> {
        let has_bridge = self.bridges().next().is_some();
        let tables = [Some(self.marking()), has_bridge.then(|| self.diverting())];
        tables.into_iter().flatten().flat_map(|table| table.commands).collect()
    }

    /// Marks what opens a connection, and what belongs to one of our sockets.
    fn marking(&self) -> Table {
        let (ports, mark) = (set(self.ports), format!("meta mark set {NUMBER} accept"));
        let mut rules = Vec::new();
        for interface in self.routed() {
            for family in &interface.forwards {
                let new = format!(
                    "iifname \"{}\" meta nfproto {} {} fib daddr type != local",
                    interface.name,
                    if *family == Family::V4 { "ipv4" } else { "ipv6" },
                    self.opens()
                );
                let Delivery::To(sockets) = self.delivery else {
                    rules.push(format!("{new} {mark}"));
                    continue;
                };
                let own = sockets.iter().filter(|it| it.is_ipv4() == (*family == Family::V4));
                rules.extend(
                    own.map(|to| format!("{new} tproxy {} to {to} {mark}", header(*family))),
                );
                // While the switch stops, a new session must not overtake the writes that it still has.
                rules.push(format!("{new} drop"));
            }
        }
        if *self.delivery == Delivery::OnTheirPorts {
            // Our listening socket matches the connections that pass directly too.
            rules.push(format!("tcp dport {ports} socket wildcard 1 accept"));
        }
        // ICMP tells of a path that takes only smaller packets.
        let kinds = [
            format!("tcp dport {ports}"),
            format!("tcp sport {ports}"),
            "meta l4proto { 1, 58 }".into(),
        ];
        rules.extend(kinds.map(|kind| format!("{kind} socket transparent 1 {mark}")));
        let mut table = Table::new("inet", TABLE, " { flags owner; }");
        table.chain("prerouting", -140, rules);
        table
    }

    /// Readdresses frames to the bridge itself. It cannot look up sockets, so it remembers the flows.
    fn diverting(&self) -> Table {
        let mut table = Table::new("bridge", TABLE, " { flags owner; }");
        let (ports, opens) = (set(self.ports), self.opens());
        let (mut arriving, mut leaving) = (Vec::new(), Vec::new());
        for family in Family::of_this_kernel() {
            let (ip, is_v4) = (header(family), family == Family::V4);
            let (flows, address) =
                (format!("flows_{ip}"), if is_v4 { "ipv4_addr" } else { "ipv6_addr" });
            table.commands.push(format!(
                "add set {} {flows} {{ type {address} . inet_service . {address}; {FLOWS} }}",
                table.name
            ));
            // This leaves out frames with a VLAN tag, to which we could not answer with one.
            let is_ip = format!("ether type {ip}");
            let there = format!("{ip} saddr . tcp sport . {ip} daddr");
            let back = format!("{ip} daddr . tcp dport . {ip} saddr");
            let note = |flow: &str| format!("update @{flows} {{ {flow} }}");
            leaving.push(format!("{is_ip} {opens} {}", note(&there)));
            for (interface, bridge) in self.bridges() {
                let own = &bridge.hardware_address;
                let divert = format!("meta pkttype set host ether daddr set {own} accept");
                let Some(arrives) = arrives_on(bridge) else { continue };
                let new = format!("{arrives} {is_ip} {opens}");
                if interface.forwards.contains(&family) {
                    arriving.push(format!("{new} ether daddr {own} meta mark set {NUMBER} accept"));
                }
                let reached: Vec<_> =
                    bridge.reaches.iter().filter(|it| it.addr().is_ipv4() == is_v4).collect();
                if reached.is_empty() {
                    continue;
                }
                let global = if is_v4 { "" } else { " ip6 daddr != fe80::/10" };
                let between = format!("{ip} saddr {0} {ip} daddr {0}{global}", set(reached));
                arriving.push(format!(
                    "{new} {between} {} meta mark set {NUMBER} {divert}",
                    note(&there)
                ));
                for (port, flow) in [("dport", &there), ("sport", &back)] {
                    let known = format!("tcp {port} {ports} {flow} @{flows} {}", note(flow));
                    arriving.push(format!("{is_ip} {known} {divert}"));
                }
            }
        }
        table.chain("prerouting", -300, arriving);
        table.chain("output", -300, leaving);
        table
    }

    /// Drops the new connections that the switch has not taken over.
    pub fn blocking(&self) -> Vec<String> {
        let opens = self.opens();
        let routed = self.routed().map(|interface| format!("iifname \"{}\"", interface.name));
        let mut table = Table::new("inet", BLOCKING_TABLE, "");
        let sources = routed.chain([format!("meta mark {NUMBER}")]);
        table.chain("forward", -10, sources.map(|source| format!("{source} {opens} drop")));
        let bridged: Vec<_> = self.bridges().filter_map(|(_, bridge)| arrives_on(bridge)).collect();
        if self.bridges().next().is_some() {
            let mut frames = Table::new("bridge", BLOCKING_TABLE, "");
            frames.chain("forward", -210, bridged.iter().map(|on| format!("{on} {opens} drop")));
            // What the bridge's own machine routes is dropped above, by this mark.
            let marks = bridged.iter().map(|on| format!("{on} {opens} meta mark set {NUMBER}"));
            frames.chain("input", -210, marks);
            table.commands.append(&mut frames.commands);
        }
        table.commands
    }
}
