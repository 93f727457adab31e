//! One TCP connection of a capture.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use super::packets::Segment;
use super::reassembly::{Piece, Reassembly};
use super::recognition::{Knowledge, Stream};
use crate::login::{Identity, Joiner, Key};
use crate::monitor::{ConnectionMonitor, DeviceCache, explain_refusal};
use crate::net::ISCSI_PORT;
use crate::pdu::{Direction, Opcode, Pdu};
use crate::trace::{Event, Labels, Party, Record, Severity};

/// Turns the segments of one TCP connection into trace records. Its arrays are indexed by the
/// sender's place among the two addresses.
pub struct Conversation {
    tcp: [Reassembly; 2],
    reader: Reader,
    /// The sequence number of the SYN that opened it.
    opened_with: Option<u32>,
    /// By a FIN or a reset.
    has_ended: bool,
    pub last_heard: SystemTime,
}

struct Reader {
    addresses: [SocketAddr; 2],
    streams: [Stream; 2],
    knowledge: Knowledge,
    /// Set when it starts like another protocol, on another protocol's port.
    is_foreign: bool,
    /// Made at the first PDU.
    monitor: Option<Box<ConnectionMonitor>>,
    identity: Option<Identity>,
    first_request: Joiner,
    now: SystemTime,
    gaps: u64,
    is_closed: bool,
}

impl Conversation {
    pub fn new(addresses: [SocketAddr; 2]) -> Self {
        let is_iscsi = addresses.iter().any(|address| address.port() == ISCSI_PORT);
        let reader = Reader {
            addresses,
            streams: Default::default(),
            knowledge: Knowledge { is_iscsi, ..Knowledge::default() },
            is_foreign: false,
            monitor: None,
            identity: None,
            first_request: Joiner::default(),
            now: UNIX_EPOCH,
            gaps: 0,
            is_closed: false,
        };
        Self {
            tcp: Default::default(),
            reader,
            opened_with: None,
            has_ended: false,
            last_heard: UNIX_EPOCH,
        }
    }

    /// Whether the segment opens a new connection between the same ports.
    pub fn is_replaced_by(&self, segment: &Segment<'_>) -> bool {
        let starts_login = segment
            .payload
            .first()
            .is_some_and(|byte| Opcode::of_first_byte(*byte) == Opcode::LOGIN_REQUEST)
            && segment.payload.get(2..5) == Some(&[0; 3]);
        match self.has_ended {
            true => segment.syn || starts_login,
            false => segment.syn && segment.ack.is_none() && self.opened_with != Some(segment.seq),
        }
    }

    pub fn held_bytes(&self) -> usize {
        self.tcp
            .iter()
            .map(|tcp| tcp.waiting_bytes)
            .chain(self.reader.streams.iter().map(Stream::held_bytes))
            .chain(self.reader.monitor.as_deref().map(ConnectionMonitor::held_bytes))
            .sum()
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.reader.identity.as_ref()
    }

    /// Who it is, while it is logged in.
    pub fn session(&self) -> Option<(&Identity, &ConnectionMonitor)> {
        let monitor = self
            .reader
            .monitor
            .as_deref()
            .filter(|monitor| monitor.is_logged_in && !self.reader.is_closed);
        self.identity().zip(monitor)
    }

    pub fn join(&mut self, leading: &ConnectionMonitor) {
        if let Some(monitor) = &mut self.reader.monitor {
            Arc::make_mut(&mut monitor.labels).session = leading.labels.session;
            monitor.negotiated.parameters.inherit(&leading.negotiated.parameters);
            monitor.knows_keys = leading.knows_keys;
            monitor.devices = leading.devices.clone();
        }
    }

    /// Takes up the device types that earlier connections have learnt.
    pub fn recall_devices(&mut self, cache: &DeviceCache) {
        if let (Some(monitor), Some(Identity { initiator, target: Some(target), .. })) =
            (&mut self.reader.monitor, &self.reader.identity)
        {
            monitor.devices = cache.open(initiator, target, monitor.labels.portal.to_string(), []);
        }
    }

    pub fn tell(&mut self, event: Event) {
        self.reader
            .monitor
            .iter_mut()
            .for_each(|monitor| monitor.tell_at(event.clone(), self.last_heard));
    }

    pub fn take_records(&mut self, into: &mut Vec<Record>) {
        self.reader.monitor.iter_mut().for_each(|monitor| monitor.take_records(into));
    }

    pub fn take(&mut self, segment: &Segment<'_>, last_id: &mut u64) {
        let Self { tcp, reader, .. } = self;
        (self.last_heard, reader.now) = (segment.time, segment.time);
        let sender = usize::from(segment.from == reader.addresses[1]);
        if reader.is_foreign {
            return;
        }
        if segment.syn && reader.monitor.is_none() {
            reader.assign_roles(sender, segment.ack.is_some());
            reader.streams[sender].is_in_step = true;
            self.opened_with = Some(segment.ack.map_or(segment.seq, |ack| ack.wrapping_sub(1)));
        }
        if let Some(ack) = segment.ack.filter(|_| !segment.rst) {
            tcp[1 - sender].acknowledge(ack, &mut |piece| reader.take(1 - sender, piece, last_id));
        }
        // The bytes that this segment answers may be missing from the capture, or may come later in
        // it.
        let is_blind =
            tcp[1 - sender].is_behind() && segment.ack.is_some() && reader.monitor.is_some();
        if let Some(monitor) = reader.monitor.as_mut().filter(|_| is_blind) {
            monitor.lose_track();
        }
        reader.review();
        // Bytes that were captured after their acknowledgement may have been answered already.
        let is_late =
            tcp[sender].is_behind() && tcp[sender].has_begun() && !segment.payload.is_empty();
        if !segment.rst {
            tcp[sender].add(segment, &mut |piece| reader.take(sender, piece, last_id));
        }
        if let Some(monitor) = reader.monitor.as_mut().filter(|_| is_blind || is_late) {
            monitor.lose_track();
        }
        if segment.fin || (segment.rst && tcp[sender].is_near(segment.seq)) {
            self.has_ended = true;
            let is_whole = tcp.iter().all(|tcp| tcp.has_begun() && !tcp.lacks_its_end());
            reader.close(sender, if segment.rst { "reset" } else { "closed" }, is_whole);
        }
    }

    pub fn finish(&mut self, now: SystemTime, last_id: &mut u64) {
        let Self { tcp, reader, .. } = self;
        for (sender, tcp) in tcp.iter_mut().enumerate() {
            tcp.finish(&mut |piece| reader.take(sender, piece, last_id));
            // The start of a PDU that the capture does not finish is worth showing too.
            reader.streams[sender].skip(usize::MAX, &reader.knowledge);
            reader.read_pdus(sender, last_id);
        }
        reader.now = now;
        reader.review();
    }
}

impl Reader {
    fn review(&mut self) {
        if let Some(monitor) = self.monitor.as_mut().filter(|_| !self.is_closed) {
            monitor.review_if_due(self.now);
        }
    }

    fn assign_roles(&mut self, sender: usize, is_target: bool) {
        self.streams[sender].direction = Some(Direction::new(is_target));
        self.streams[1 - sender].direction = Some(Direction::new(!is_target));
    }

    fn take(&mut self, sender: usize, piece: Piece<'_>, last_id: &mut u64) {
        let stream = &mut self.streams[sender];
        match piece {
            _ if self.is_foreign => return,
            Piece::Bytes(bytes) => {
                let is_opening =
                    stream.is_in_step && self.monitor.is_none() && stream.held_bytes() == 0;
                let is_login = bytes.first().is_some_and(|byte| {
                    matches!(
                        Opcode::of_first_byte(*byte),
                        Opcode::LOGIN_REQUEST | Opcode::LOGIN_RESPONSE
                    )
                });
                self.is_foreign = is_opening && !is_login && !self.knowledge.is_iscsi;
                stream.add(bytes, &self.knowledge);
            }
            Piece::Gap(len) => {
                let may_hide_pdus = stream.skip(len, &self.knowledge);
                self.read_pdus(sender, last_id);
                self.report_gap(sender, len, may_hide_pdus);
            }
        }
        self.read_pdus(sender, last_id);
    }

    fn report_gap(&mut self, sender: usize, len: usize, may_hide_pdus: bool) {
        let Some(monitor) = &mut self.monitor else { return };
        self.gaps += 1;
        if may_hide_pdus {
            monitor.lose_track();
        }
        if self.gaps.is_power_of_two() {
            let party =
                Party::sender(self.streams[sender].direction.unwrap_or(Direction::ToTarget)).name();
            let effect = if may_hide_pdus {
                "PDUs may be missing, and nothing is judged across the gap"
            } else {
                "they are data of one PDU"
            };
            let count =
                if self.gaps > 1 { format!("; {} gaps so far", self.gaps) } else { String::new() };
            let message =
                format!("the capture lacks {len} bytes from the {party}: {effect}{count}");
            monitor.tell_at(
                Event::new("capture-gap", Severity::Notice, message).by(Party::Capture),
                self.now,
            );
        }
    }

    fn read_pdus(&mut self, sender: usize, last_id: &mut u64) {
        while let Some((pdu, follows_on)) = self.streams[sender].next(&mut self.knowledge) {
            let direction = self.streams[sender].direction.unwrap_or(Direction::of(pdu.opcode()));
            if self.monitor.is_none() {
                self.begin(sender, direction, &pdu, last_id);
            }
            self.see(direction, &pdu, follows_on);
        }
    }

    fn begin(&mut self, sender: usize, direction: Direction, first: &Pdu, last_id: &mut u64) {
        self.assign_roles(sender, direction.is_from_target());
        self.knowledge.is_iscsi = true;
        *last_id += 1;
        let initiator = if direction.is_from_target() { 1 - sender } else { sender };
        let mut monitor = ConnectionMonitor::of_capture(Labels::unnamed(
            *last_id,
            self.addresses[initiator],
            self.addresses[1 - initiator],
        ));
        if first.opcode() != Opcode::LOGIN_REQUEST {
            monitor.lose_track();
            monitor.note_siblings();
            let message =
                "the capture starts after this connection did, so its names and keys are unknown";
            monitor.tell_at(
                Event::new("capture-gap", Severity::Notice, message).by(Party::Capture),
                self.now,
            );
        }
        self.monitor = Some(Box::new(monitor));
    }

    fn see(&mut self, direction: Direction, pdu: &Pdu, follows_on: bool) {
        let Some(monitor) = &mut self.monitor else { return };
        let is_login = matches!(pdu.opcode(), Opcode::LOGIN_REQUEST | Opcode::LOGIN_RESPONSE);
        if !(follows_on || is_login) || (is_login && pdu.missing() > 0) {
            monitor.lose_track();
        }
        monitor.is_logged_in |= !is_login && !monitor.knows_keys;
        if pdu.opcode() == Opcode::LOGIN_REQUEST
            && self.identity.is_none()
            && let Ok(Some(whole)) = self.first_request.add(pdu.clone())
        {
            self.identity = Identity::of_first_request(&whole).ok();
            monitor.knows_keys &= self.identity.as_ref().is_some_and(|identity| identity.tsih == 0);
            if let Some(identity) = &self.identity {
                let labels = Arc::make_mut(&mut monitor.labels);
                (labels.initiator, labels.target) =
                    (Some(identity.initiator.clone()), identity.target.clone());
            }
        }
        if !monitor.knows_keys {
            monitor.negotiated.parameters[Key::HeaderDigest] =
                (self.knowledge.header_digest == Some(true)).into();
            monitor.negotiated.parameters[Key::DataDigest] =
                (self.knowledge.data_digest == Some(true)).into();
        }
        let was_logged_in = monitor.is_logged_in;
        monitor.see(direction, pdu, self.now);
        if is_login && monitor.is_logged_in && !was_logged_in {
            let digests = monitor.negotiated.parameters.digests();
            if monitor.knows_keys {
                (self.knowledge.header_digest, self.knowledge.data_digest) =
                    (Some(digests.header), Some(digests.data));
            }
            self.identity.iter_mut().for_each(|identity| identity.tsih = pdu.header().tsih());
            monitor.tell_at(Event::new("login", Severity::Info, "logged in"), self.now);
        }
        if let Some(status) =
            monitor.refusal.filter(|_| !std::mem::replace(&mut self.is_closed, true))
        {
            let why = explain_refusal(status, &monitor.journal.lock().negotiated);
            let severity = if status.is_redirect() { Severity::Info } else { Severity::Warning };
            let message =
                format!("the target refused the login with {:#06x} ({status}); {why}", status.0);
            monitor.close(Event::new("refused", severity, message).by(Party::Target), self.now);
        }
    }

    fn close(&mut self, sender: usize, how: &str, is_whole: bool) {
        let Some(monitor) =
            self.monitor.as_mut().filter(|_| !std::mem::replace(&mut self.is_closed, true))
        else {
            return;
        };
        let party = Party::sender(self.streams[sender].direction.unwrap_or(Direction::ToTarget));
        let is_discovery = self.identity.as_ref().is_some_and(|identity| identity.target.is_none());
        let (party, severity, message) = match monitor.is_logged_in {
            _ if monitor.logged_out => (Party::Initiator, Severity::Info, "logged out".to_owned()),
            _ if !is_whole => {
                monitor.lose_track();
                (
                    party,
                    Severity::Info,
                    format!("{how} the connection, whose last PDUs the capture lacks"),
                )
            }
            false => (party, Severity::Warning, format!("{how} the connection, during login")),
            true if is_discovery => (party, Severity::Info, format!("{how} the connection")),
            true => (party, Severity::Warning, format!("{how} the connection, without a logout")),
        };
        monitor.close(
            Event::new("closed", severity, format!("{}: {message}", party.name())).by(party),
            self.now,
        );
    }
}
