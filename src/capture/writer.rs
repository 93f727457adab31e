//! Records as pcapng. The packets are made up around the PDUs: TCP over raw IP, to port 3260
//! whatever the portal's, so that Wireshark decodes them as iSCSI.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{SystemTime, UNIX_EPOCH};

use etherparse::PacketBuilder;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::{DataLink, Endianness};

use crate::net::ISCSI_PORT;
use crate::pdu::{Direction, Header, Layout, Opcode, digest};
use crate::trace::{Body, Labels, Party, PduRecord, Record, Severity};

/// A multiple of four that leaves room for the headers in an IP packet.
const SEGMENT: usize = 65_400;
const MAX_CONNECTIONS: usize = 64 * 1024;

/// Turns trace records into a pcapng file in memory, from which the caller takes whole blocks.
pub struct CaptureWriter {
    file: PcapNgWriter<Vec<u8>>,
    connections: HashMap<u64, Connection>,
}

struct Connection {
    /// The initiator's, then the target's.
    next_seq: [u32; 2],
    last_pdu: u32,
    has_logout: bool,
}

#[derive(Clone, Copy)]
enum Packet<'a> {
    Syn,
    Data(&'a [u8]),
    Fin,
}

/// The PDU's bytes, with zeros for what was not kept, and digests that are right where its own were.
fn wire_bytes(pdu: &PduRecord) -> Vec<u8> {
    let layout = Layout::of(&pdu.header, pdu.digests);
    let mut wire = [&pdu.header.0, pdu.ahs()].concat();
    wire.resize(layout.end, 0);
    let data = pdu.user_data.as_deref().unwrap_or(pdu.data());
    wire[layout.data_start..layout.data_end]
        .iter_mut()
        .zip(data)
        .for_each(|(to, from)| *to = *from);
    for (covered, end, is_intact) in [
        (0..layout.ahs_end, layout.data_start, pdu.header_intact),
        (layout.data_start..layout.padding_end, layout.end, pdu.data_intact),
    ] {
        let sum =
            digest(&[&wire[covered.clone()]]).map(|byte| if is_intact { byte } else { !byte });
        wire[covered.end..end].iter_mut().zip(sum).for_each(|(to, from)| *to = from);
    }
    wire
}

impl CaptureWriter {
    pub fn new() -> Self {
        let mut file = PcapNgWriter::with_endianness(Vec::new(), Endianness::Little)
            .expect("writing to memory cannot fail");
        let _ = file.write_pcapng_block(InterfaceDescriptionBlock::new(DataLink::RAW, 0));
        Self { file, connections: HashMap::new() }
    }

    /// The whole blocks written so far, for the caller to take.
    pub fn bytes(&mut self) -> &mut Vec<u8> {
        self.file.get_mut()
    }

    pub fn write(&mut self, record: &Record) {
        let Some(labels) = &record.labels else { return };
        let known = self.connections.remove(&labels.connection);
        let pdu = match &record.body {
            Body::Pdu(pdu) => pdu,
            Body::Event(event) => {
                match known {
                    Some(mut connection) if matches!(event.name, "closed" | "refused") => {
                        let direction = match event.party {
                            Some(Party::Initiator) => Direction::ToTarget,
                            _ => Direction::ToInitiator,
                        };
                        // A logout that was filtered out leaves a hole too.
                        if event.severity <= Severity::Info && !connection.has_logout {
                            connection.next_seq =
                                connection.next_seq.map(|seq| seq.wrapping_add(48));
                        }
                        self.packet(&mut connection, labels, record.time, direction, Packet::Fin)
                    }
                    known => self
                        .connections
                        .extend(known.map(|connection| (labels.connection, connection))),
                }
                return;
            }
        };
        let mut connection = known.unwrap_or_else(|| {
            // Another connection may have had the same ports, and must not look like this one.
            let start = u32::try_from(labels.connection % 4096).unwrap_or(0) << 20;
            let mut connection = Connection {
                next_seq: [start; 2],
                last_pdu: pdu.number.wrapping_sub(1),
                has_logout: false,
            };
            if pdu.number == 1 && pdu.header.opcode() == Opcode::LOGIN_REQUEST {
                Direction::BOTH.into_iter().for_each(|direction| {
                    self.packet(&mut connection, labels, record.time, direction, Packet::Syn)
                });
            }
            connection
        });
        connection.has_logout |= pdu.header.opcode() == Opcode::LOGOUT_RESPONSE;
        // PDUs that were filtered out or dropped leave a hole, so that no reader judges across them.
        if std::mem::replace(&mut connection.last_pdu, pdu.number).wrapping_add(1) != pdu.number {
            connection.next_seq = connection
                .next_seq
                .map(|seq| seq.wrapping_add(Header::LEN.try_into().unwrap_or(0)));
        }
        for segment in wire_bytes(pdu).chunks(SEGMENT) {
            self.packet(&mut connection, labels, record.time, pdu.direction, Packet::Data(segment));
        }
        if self.connections.len() >= MAX_CONNECTIONS {
            self.connections.clear();
        }
        self.connections.insert(labels.connection, connection);
    }

    fn packet(
        &mut self,
        connection: &mut Connection,
        labels: &Labels,
        time: SystemTime,
        direction: Direction,
        packet: Packet<'_>,
    ) {
        let (sender, receiver) = (direction as usize, direction.reverse() as usize);
        let ends = [(labels.from.ip(), labels.from.port()), (labels.portal.ip(), ISCSI_PORT)];
        let as_v6 = |ip| match ip {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let ip = match (ends[sender].0, ends[receiver].0) {
            (IpAddr::V4(from), IpAddr::V4(to)) => {
                PacketBuilder::ipv4(from.octets(), to.octets(), 64)
            }
            (from, to) => {
                PacketBuilder::ipv6(Ipv6Addr::octets(&as_v6(from)), as_v6(to).octets(), 64)
            }
        };
        let tcp = ip.tcp(ends[sender].1, ends[receiver].1, connection.next_seq[sender], u16::MAX);
        let ack = connection.next_seq[receiver];
        let (tcp, payload) = match packet {
            Packet::Syn if !direction.is_from_target() => (tcp.syn(), &[][..]),
            Packet::Syn => (tcp.syn().ack(ack), &[][..]),
            Packet::Fin => (tcp.fin().ack(ack), &[][..]),
            Packet::Data(payload) => (tcp.psh().ack(ack), payload),
        };
        connection.next_seq[sender] =
            connection.next_seq[sender].wrapping_add(payload.len().max(1).try_into().unwrap_or(0));
        let mut data = Vec::with_capacity(tcp.size(payload.len()));
        // Neither can fail: the payload fits a packet, and the file is in memory.
        let _ = tcp.write(&mut data, payload);
        let _ = self.file.write_pcapng_block(EnhancedPacketBlock {
            interface_id: 0,
            timestamp: time.duration_since(UNIX_EPOCH).unwrap_or_default(),
            original_len: data.len().try_into().unwrap_or(0),
            data: data.into(),
            options: Vec::new(),
        });
    }
}
