//! Takes a packet out of the tunnels that overlays and remote mirror ports put it in.

use etherparse::{EtherType, IpNumber, LaxSlicedPacket, TransportSlice};

/// Such as a mirror of an overlay that runs over MPLS, with room to spare.
const MAX_DEPTH: usize = 8;

/// The EtherTypes of what only tunnels carry.
const ETHERNET: u16 = 0x6558;
const MPLS: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;
const ERSPAN_1_OR_2: u16 = 0x88be;
const ERSPAN_3: u16 = 0x22eb;

/// What may hold a tunnel or a VLAN tag, for the filter of a tap. Keep them equal to what is read below.
pub const ETHER_TYPES: [u16; 4] = [0x8100, 0x88a8, MPLS, MPLS_MULTICAST];
pub const IP_PROTOCOLS: [u8; 4] =
    [IpNumber::IPV4.0, IpNumber::IPV6.0, IpNumber::GRE.0, IpNumber::MPLS_IN_IP.0];
pub const UDP_PORTS: [u16; 6] = [4789, 8472, 4790, 6081, 4754, 6635];

/// What is inside all its tunnels. A packet in none stays as it is.
pub fn innermost(mut packet: LaxSlicedPacket<'_>) -> LaxSlicedPacket<'_> {
    for _ in 0..MAX_DEPTH {
        let Some(inner) = carried_by(&packet) else { break };
        packet = inner;
    }
    packet
}

fn carried_by<'a>(packet: &LaxSlicedPacket<'a>) -> Option<LaxSlicedPacket<'a>> {
    match (&packet.transport, packet.ip_payload()) {
        (Some(TransportSlice::Udp(udp)), _) => in_udp(udp.destination_port(), udp.payload()),
        (None, Some(ip)) if !ip.fragmented => match ip.ip_number {
            IpNumber::IPV4 | IpNumber::IPV6 => LaxSlicedPacket::from_ip(ip.payload).ok(),
            IpNumber::GRE => in_gre(ip.payload),
            IpNumber::MPLS_IN_IP => in_mpls(ip.payload),
            _ => None,
        },
        (None, None) => {
            let rest = packet.ether_payload()?;
            matches!(rest.ether_type.0, MPLS | MPLS_MULTICAST).then(|| in_mpls(rest.payload))?
        }
        _ => None,
    }
}

/// A packet without its link's header.
pub fn of_type(ether_type: u16, bytes: &[u8]) -> Option<LaxSlicedPacket<'_>> {
    match ether_type {
        ETHERNET => LaxSlicedPacket::from_ethernet(bytes).ok(),
        MPLS | MPLS_MULTICAST => in_mpls(bytes),
        other => Some(LaxSlicedPacket::from_ether_type(EtherType(other), bytes)),
    }
}

fn in_udp(port: u16, bytes: &[u8]) -> Option<LaxSlicedPacket<'_>> {
    let (header, rest) = bytes.split_first_chunk::<8>()?;
    match (port, header) {
        // VXLAN, on its own port and on Linux's older one, and VXLAN-GPE with its three payloads.
        (4789 | 8472, _) | (4790, [_, _, _, 0 | 3, ..]) => of_type(ETHERNET, rest),
        (4790, [_, _, _, 1 | 2, ..]) => LaxSlicedPacket::from_ip(rest).ok(),
        // Geneve, with its options.
        (6081, [options, _, high, low, ..]) => {
            of_type(u16::from_be_bytes([*high, *low]), rest.get(usize::from(options & 0x3f) * 4..)?)
        }
        (4754, _) => in_gre(bytes),
        (6635, _) => in_mpls(bytes),
        _ => None,
    }
}

fn in_gre(bytes: &[u8]) -> Option<LaxSlicedPacket<'_>> {
    const CHECKSUM: u8 = 0x80;
    const KEY: u8 = 0x20;
    const SEQUENCE: u8 = 0x10;
    let ([flags, _, high, low], rest) = bytes.split_first_chunk()?;
    let fields = (flags & (CHECKSUM | KEY | SEQUENCE)).count_ones() as usize;
    let rest = rest.get(fields * 4..)?;
    let mirror_header = match u16::from_be_bytes([*high, *low]) {
        // The first type has neither a sequence number nor a header of its own.
        ERSPAN_1_OR_2 if flags & SEQUENCE == 0 => 0,
        ERSPAN_1_OR_2 => 8,
        // Its last bit announces a further header of the switch's maker.
        ERSPAN_3 => 12 + usize::from(rest.get(11)? & 1) * 8,
        other => return of_type(other, rest),
    };
    of_type(ETHERNET, rest.get(mirror_header..)?)
}

/// Nothing says what follows the labels: IP, or a frame with or without a control word before it.
/// The first reading that has a transport or a further tunnel is taken.
fn in_mpls(bytes: &[u8]) -> Option<LaxSlicedPacket<'_>> {
    let is_bottom = |label: &[u8; 4]| label[2] & 1 == 1;
    let labels = bytes.as_chunks().0.iter().position(is_bottom)? + 1;
    let rest = bytes.get(labels * 4..)?;
    let after_control_word =
        rest.get(4..).filter(|_| rest.first().is_some_and(|byte| byte >> 4 == 0));
    let frames = after_control_word.into_iter().chain([rest]);
    let mut readings = (LaxSlicedPacket::from_ip(rest).ok().into_iter())
        .chain(frames.filter_map(|frame| LaxSlicedPacket::from_ethernet(frame).ok()));
    let tunnels = [IpNumber::IPV4, IpNumber::IPV6, IpNumber::GRE, IpNumber::MPLS_IN_IP];
    readings.find(|packet| {
        packet.transport.is_some()
            || packet.ip_payload().is_some_and(|ip| tunnels.contains(&ip.ip_number))
    })
}
