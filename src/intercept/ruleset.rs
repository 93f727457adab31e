//! The nftables commands. Running them again replaces the rules and keeps the known flows. No I/O.

use std::net::SocketAddr;

use ipnet::IpNet;

use super::interfaces::{Bridge, Family, Interface};
use super::routing::NUMBER;
use crate::net::socket::BORROWED_PORTS;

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

/// None without any. nftables cannot name a port that has a quote in its name.
fn arrives_on(ports: &[String]) -> Option<String> {
    let ports: Vec<_> = ports.iter().filter(|port| !port.contains('"')).collect();
    (!ports.is_empty())
        .then(|| format!("iifname {}", set(ports.iter().map(|port| format!("\"{port}\"")))))
}

/// None without any.
fn networks(all: &[IpNet], family: Family) -> Option<String> {
    let own: Vec<_> =
        all.iter().filter(|it| it.addr().is_ipv4() == (family == Family::V4)).collect();
    (!own.is_empty()).then(|| set(own))
}

/// The flow of a packet to an array, or of one that comes `back`.
fn flow(family: Family, back: bool) -> String {
    let ip = header(family);
    match back {
        false => format!("{ip} saddr . tcp sport . {ip} daddr"),
        true => format!("{ip} daddr . tcp dport . {ip} saddr"),
    }
}

/// A flow that gets no further than its first packet is soon forgotten.
fn note_new(family: Family) -> String {
    format!("update @flows_{} {{ {} timeout 1m }}", header(family), flow(family, false))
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
        // After destination NAT, which would send a packet past the socket that was chosen for it.
        table.chain("prerouting", -90, rules);
        table
    }

    /// Readdresses frames to the bridge itself. It cannot look up sockets, so it remembers the flows.
    fn diverting(&self) -> Table {
        let mut table = Table::new("bridge", TABLE, " { flags owner; }");
        let (mut arriving, mut leaving) = (Vec::new(), Vec::new());
        for family in Family::of_this_kernel() {
            let (ip, address) =
                (header(family), if family == Family::V4 { "ipv4_addr" } else { "ipv6_addr" });
            table.commands.push(format!(
                "add set {} flows_{ip} {{ type {address} . inet_service . {address}; {FLOWS} }}",
                table.name
            ));
            leaving.push(format!("ether type {ip} {} {}", self.opens(), note_new(family)));
            for (interface, bridge) in self.bridges() {
                let forwards = interface.forwards.contains(&family);
                arriving.extend(self.on_bridge(bridge, family, forwards).into_iter().flatten());
            }
        }
        table.chain("prerouting", -300, arriving);
        table.chain("output", -300, leaving);
        table
    }

    /// `ether type` leaves out frames with a VLAN tag, to which we could not answer with one.
    fn on_bridge(&self, bridge: &Bridge, family: Family, forwards: bool) -> Option<Vec<String>> {
        let (ip, ports, own) = (header(family), set(self.ports), &bridge.hardware_address);
        let new = format!("{} ether type {ip} {}", arrives_on(&bridge.ports)?, self.opens());
        let any = format!("{} ether type {ip}", arrives_on(&bridge.all_ports)?);
        let (mark, divert) = (
            format!("meta mark set {NUMBER}"),
            format!("meta pkttype set host ether daddr set {own} accept"),
        );
        let mut rules =
            Vec::from_iter(forwards.then(|| format!("{new} ether daddr {own} {mark} accept")));
        let Some((near, far)) =
            networks(&bridge.neighbours, family).zip(networks(&bridge.reaches, family))
        else {
            return Some(rules);
        };
        let global = if family == Family::V4 { "" } else { " ip6 daddr != fe80::/10" };
        for (from, to) in [(&near, &far), (&far, &near)] {
            let between = format!("{ip} saddr {from} {ip} daddr {to}{global}");
            rules.push(format!("{new} {between} {} {mark} {divert}", note_new(family)));
        }
        rules.dedup();
        for (port, flow) in [("dport", flow(family, false)), ("sport", flow(family, true))] {
            let known = format!("{flow} @flows_{ip} update @flows_{ip} {{ {flow} }}");
            rules.push(format!("{any} tcp {port} {ports} {known} {divert}"));
        }
        // A router tells the host when our packets are too big. It quotes their ports, so many bits in.
        let (too_big, quoted) = match family {
            Family::V4 => ("icmp type destination-unreachable icmp code 4", 224),
            Family::V6 => ("icmpv6 type packet-too-big", 384),
        };
        let ours = format!("{}-{}", BORROWED_PORTS.start, BORROWED_PORTS.end - 1);
        rules.push(format!(
            "{any} {too_big} @th,{quoted},16 {ours} @th,{},16 {ports} {divert}",
            quoted + 16
        ));
        Some(rules)
    }

    /// Drops the new connections that the switch has not taken over.
    pub fn blocking(&self) -> Vec<String> {
        let opens = self.opens();
        // A SYN's flags can hide in a second fragment (RFC 1858).
        let drops = |source: &String| {
            [opens.as_str(), "ip protocol tcp ip frag-off & 0x1fff == 1"]
                .map(|kind| format!("{source} {kind} drop"))
        };
        let routed = self.routed().map(|interface| format!("iifname \"{}\"", interface.name));
        let mut table = Table::new("inet", BLOCKING_TABLE, "");
        let sources = routed.chain([format!("meta mark {NUMBER}")]);
        table.chain("forward", -10, sources.flat_map(|source| drops(&source)));
        let bridged: Vec<_> =
            self.bridges().filter_map(|(_, bridge)| arrives_on(&bridge.ports)).collect();
        if self.bridges().next().is_some() {
            let mut frames = Table::new("bridge", BLOCKING_TABLE, "");
            frames.chain("forward", -210, bridged.iter().flat_map(drops));
            // What the bridge's own machine routes is dropped above, by this mark.
            let marks = bridged.iter().map(|on| format!("{on} {opens} meta mark set {NUMBER}"));
            frames.chain("input", -210, marks);
            table.commands.append(&mut frames.commands);
        }
        table.commands
    }
}
