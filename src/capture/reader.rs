//! The iSCSI in one TCP connection of a capture: its PDUs go to a monitor, which is also told of what
//! is missing.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use super::packets::Segment;
use super::reassembly::Piece;
use super::recognition::{Knowledge, Stream};
use crate::login::{Identity, Joiner, Key};
use crate::monitor::{ConnectionMonitor, DeviceCache, Observed, Obstacles, explain_refusal};
use crate::net::LegSample;
use crate::pdu::{Direction, LoginStatus, Opcode, Pdu, Tag};
use crate::trace::{Event, Party, Record, Severity};

/// Numbers a connection and makes its monitor, given the initiator's address and the target's.
pub type Monitors = Box<dyn FnMut(SocketAddr, SocketAddr) -> ConnectionMonitor>;

/// Its arrays are indexed by the sender's place among the two addresses.
pub struct Reader {
    pub addresses: [SocketAddr; 2],
    streams: [Stream; 2],
    knowledge: Knowledge,
    /// Set when it starts like another protocol, on another protocol's port.
    pub is_foreign: bool,
    /// Made at the first PDU.
    monitor: Option<Box<ConnectionMonitor>>,
    pub identity: Option<Identity>,
    first_request: Joiner,
    pub now: SystemTime,
    started: SystemTime,
    gaps: u64,
    pub missing_bytes: u64,
    /// Set by a loss, until a request shows that this is a normal session and still at work.
    may_have_logged_out: bool,
    /// Set while it takes bytes whose place among those of the other direction is unknown.
    pub is_out_of_turn: bool,
    /// Set when one direction is found to be missing, until that has been told.
    pub is_one_way: bool,
    obstacles: Obstacles,
    ending: Option<(Event, SystemTime)>,
    has_changed: bool,
}

/// What comes before a cut, as far as it is whole keys.
fn whole_keys(request: &Pdu) -> Pdu {
    let end = request.data().iter().rposition(|byte| *byte == 0).map_or(0, |last| last + 1);
    match request.missing() {
        0 => request.clone(),
        _ => Pdu::new(*request.header(), request.data()[..end].to_vec()),
    }
}

impl Reader {
    pub fn new(addresses: [SocketAddr; 2], is_iscsi: bool) -> Self {
        Self {
            addresses,
            streams: Default::default(),
            knowledge: Knowledge { is_iscsi, ..Knowledge::default() },
            is_foreign: false,
            monitor: None,
            identity: None,
            first_request: Joiner::default(),
            now: UNIX_EPOCH,
            started: UNIX_EPOCH,
            gaps: 0,
            missing_bytes: 0,
            may_have_logged_out: false,
            is_out_of_turn: false,
            is_one_way: false,
            obstacles: Obstacles::default(),
            ending: None,
            has_changed: false,
        }
    }

    pub fn held_bytes(&self) -> usize {
        let of_monitor = self.monitor.as_deref().map_or(0, ConnectionMonitor::held_bytes);
        self.streams[0].held_bytes() + self.streams[1].held_bytes() + of_monitor
    }

    /// Whether it has had a PDU.
    pub fn has_begun(&self) -> bool {
        self.monitor.is_some()
    }

    pub fn is_open(&self) -> bool {
        self.has_begun() && self.ending.is_none()
    }

    /// Who it is, while it is logged in.
    pub fn session(&self) -> Option<(&Identity, &ConnectionMonitor)> {
        let monitor = self.monitor.as_deref().filter(|it| it.is_logged_in && self.is_open());
        self.identity.as_ref().zip(monitor)
    }

    pub fn join(&mut self, leading: &ConnectionMonitor) {
        if let Some(monitor) = &mut self.monitor {
            Arc::make_mut(&mut monitor.labels).session = leading.labels.session;
            monitor.negotiated.parameters.inherit(&leading.negotiated.parameters);
            monitor.knows_keys = leading.knows_keys;
            monitor.devices = leading.devices.clone();
        }
    }

    /// Takes up the device types that earlier connections have learnt.
    pub fn recall_devices(&mut self, cache: &DeviceCache) {
        if let (Some(monitor), Some(Identity { initiator, target: Some(target), .. })) =
            (&mut self.monitor, &self.identity)
        {
            monitor.devices = cache.open(initiator, target, monitor.labels.portal.to_string(), []);
        }
    }

    pub fn tell(&mut self, event: Event) {
        self.monitor.iter_mut().for_each(|monitor| monitor.tell_at(event.clone(), self.now));
    }

    /// Adds its new records, and its state if that has changed.
    pub fn take_news(&mut self, records: &mut Vec<Record>, changed: &mut Vec<Observed>) {
        let Some(monitor) = &mut self.monitor else { return };
        monitor.take_records(records);
        if std::mem::take(&mut self.has_changed) {
            let knows_keys = monitor.knows_keys && monitor.is_logged_in;
            changed.push(Observed {
                labels: monitor.labels.clone(),
                journal: monitor.journal.clone(),
                identity: self.identity.clone(),
                negotiated: knows_keys.then(|| monitor.negotiated.clone()),
                is_logged_in: monitor.is_logged_in,
                started: self.started,
                ending: self.ending.clone(),
            });
        }
    }

    /// PDUs may have passed unseen.
    pub fn lose_track(&mut self) {
        if let Some(monitor) = &mut self.monitor {
            monitor.lose_track();
            self.may_have_logged_out = true;
        }
    }

    /// Looks for overdue requests, if it is time to. Their responses may be in what the capture lacks.
    pub fn review(&mut self, lacks_some: impl Fn() -> bool) {
        if !self.is_open() || self.monitor.as_ref().is_some_and(|it| !it.is_review_due(self.now)) {
            return;
        }
        if lacks_some() || self.streams.iter().any(Stream::is_searching) {
            self.lose_track();
        }
        if let Some(monitor) = &mut self.monitor {
            monitor.forget_unfollowed(self.now);
            monitor.review(self.now);
        }
    }

    /// A host that takes no more data holds its commands up, and the target is not to blame.
    pub fn note_window(&mut self, sender: usize, is_closed: bool) {
        let Some(direction) = self.streams[sender].direction else { return };
        let Obstacles { host, upstream, .. } = &mut self.obstacles;
        let side = if direction.is_from_target() { upstream } else { host };
        if std::mem::replace(side, is_closed) != is_closed {
            self.monitor
                .iter_mut()
                .for_each(|monitor| monitor.waits.note(self.obstacles, self.now));
        }
    }

    pub fn count_segment(&mut self, sender: usize, count: impl FnOnce(&mut LegSample)) {
        if let Some((monitor, direction)) =
            self.monitor.as_ref().zip(self.streams[sender].direction)
        {
            count(&mut monitor.journal.lock().usage.legs[direction]);
        }
    }

    /// `unseen` is the sender whose packets would be the missing ones.
    pub fn tell_if_one_way(&mut self, unseen: usize) {
        if self.has_begun() && std::mem::take(&mut self.is_one_way) {
            let party =
                Party::sender(self.streams[unseen].direction.unwrap_or(Direction::ToTarget));
            let message = format!(
                "the capture has nothing of what the {} sends, so no command can be timed or judged; it \
                 must show both directions",
                party.name()
            );
            self.tell(Event::new("capture-gap", Severity::Warning, message).by(Party::Capture));
        }
    }

    /// Ends a connection that never opened. Returns false if its port is not known as iSCSI's.
    pub fn fail_to_connect(
        &mut self,
        initiator: usize,
        how: &str,
        monitors: &mut Monitors,
    ) -> bool {
        let is_told = self.knowledge.is_iscsi && !self.has_begun();
        if is_told {
            let portal = self.addresses[1 - initiator];
            (self.monitor, self.started) =
                (Some(monitors(self.addresses[initiator], portal).into()), self.now);
            let message = format!("target: {portal} {how}");
            self.end(Event::new("refused", Severity::Warning, message).by(Party::Target));
        }
        is_told
    }

    /// Takes a SYN. Returns false if PDUs have come before it.
    pub fn expect_start(&mut self, sender: usize, is_target: bool) -> bool {
        if self.monitor.is_none() {
            self.assign_roles(sender, is_target);
            self.streams[sender].is_in_step = true;
        }
        self.monitor.is_none()
    }

    /// The start of a PDU that the capture does not finish is worth showing too.
    pub fn flush(&mut self, sender: usize, monitors: &mut Monitors) {
        self.streams[sender].skip(usize::MAX, &self.knowledge);
        self.read_pdus(sender, monitors);
    }

    fn assign_roles(&mut self, sender: usize, is_target: bool) {
        self.streams[sender].direction = Some(Direction::new(is_target));
        self.streams[1 - sender].direction = Some(Direction::new(!is_target));
    }

    /// For what has waited behind a hole, and so may have been answered already.
    pub fn take_late(&mut self, sender: usize, piece: Piece<'_>, monitors: &mut Monitors) {
        self.is_out_of_turn = true;
        self.take(sender, piece, monitors);
        self.is_out_of_turn = false;
        self.lose_track();
    }

    pub fn take(&mut self, sender: usize, piece: Piece<'_>, monitors: &mut Monitors) {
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
                self.read_pdus(sender, monitors);
                self.report_gap(sender, len, may_hide_pdus);
            }
        }
        self.read_pdus(sender, monitors);
    }

    fn report_gap(&mut self, sender: usize, len: usize, may_hide_pdus: bool) {
        if may_hide_pdus {
            self.lose_track();
        }
        let Some(monitor) = &mut self.monitor else { return };
        self.gaps += 1;
        self.missing_bytes = self.missing_bytes.saturating_add(len as u64);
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

    fn read_pdus(&mut self, sender: usize, monitors: &mut Monitors) {
        while let Some((pdu, follows_on)) = self.streams[sender].next(&mut self.knowledge) {
            let direction = self.streams[sender].direction.unwrap_or(Direction::of(pdu.opcode()));
            if self.monitor.is_none() {
                self.begin(sender, direction, &pdu, monitors);
            }
            self.see(direction, &pdu, follows_on);
        }
    }

    fn begin(&mut self, sender: usize, direction: Direction, first: &Pdu, monitors: &mut Monitors) {
        self.assign_roles(sender, direction.is_from_target());
        (self.knowledge.is_iscsi, self.started, self.has_changed) = (true, self.now, true);
        let initiator = if direction.is_from_target() { 1 - sender } else { sender };
        let monitor = monitors(self.addresses[initiator], self.addresses[1 - initiator]);
        let monitor = self.monitor.insert(Box::new(monitor));
        if first.opcode() != Opcode::LOGIN_REQUEST {
            monitor.note_siblings();
            self.lose_track();
            let message =
                "the capture starts after this connection did, so its names and keys are unknown";
            self.tell(Event::new("capture-gap", Severity::Notice, message).by(Party::Capture));
        }
    }

    fn see(&mut self, direction: Direction, pdu: &Pdu, follows_on: bool) {
        let is_login = matches!(pdu.opcode(), Opcode::LOGIN_REQUEST | Opcode::LOGIN_RESPONSE);
        if self.is_out_of_turn || !(follows_on || is_login) || (is_login && pdu.missing() > 0) {
            self.lose_track();
        }
        let is_work = matches!(pdu.opcode(), Opcode::SCSI_COMMAND | Opcode::NOP_OUT);
        self.may_have_logged_out &= !is_work || pdu.header().itt() == Tag::RESERVED;
        if pdu.opcode() == Opcode::LOGIN_REQUEST && self.identity.is_none() {
            self.learn_names(pdu);
        }
        let Some(monitor) = &mut self.monitor else { return };
        let was_logged_in = monitor.is_logged_in;
        monitor.is_logged_in |= !is_login && !monitor.knows_keys;
        if !monitor.knows_keys {
            monitor.negotiated.parameters[Key::HeaderDigest] =
                (self.knowledge.header_digest == Some(true)).into();
            monitor.negotiated.parameters[Key::DataDigest] =
                (self.knowledge.data_digest == Some(true)).into();
        }
        monitor.see(direction, pdu, self.now);
        self.has_changed |= monitor.is_logged_in != was_logged_in && self.ending.is_none();
        if is_login && monitor.is_logged_in && !was_logged_in {
            let digests = monitor.negotiated.parameters.digests();
            if monitor.knows_keys {
                (self.knowledge.header_digest, self.knowledge.data_digest) =
                    (Some(digests.header), Some(digests.data));
            }
            self.identity.iter_mut().for_each(|identity| identity.tsih = pdu.header().tsih());
            monitor.tell_at(Event::new("login", Severity::Info, "logged in"), self.now);
        }
        if let Some(status) = monitor.refusal.filter(|_| self.ending.is_none()) {
            let why = match status {
                LoginStatus::AUTHENTICATION_FAILURE if !monitor.knows_keys => {
                    "the capture lacks some of the keys that would say why"
                }
                _ => explain_refusal(status, &monitor.journal.lock().negotiated),
            };
            let severity = if status.is_redirect() { Severity::Info } else { Severity::Warning };
            let message =
                format!("the target refused the login with {:#06x} ({status}); {why}", status.0);
            self.end(Event::new("refused", severity, message).by(Party::Target));
        }
    }

    fn learn_names(&mut self, request: &Pdu) {
        let (Some(monitor), Ok(Some(whole))) =
            (&mut self.monitor, self.first_request.add(whole_keys(request)))
        else {
            return;
        };
        self.identity = Identity::of_first_request(&whole).ok();
        monitor.knows_keys &= self.identity.as_ref().is_some_and(|identity| identity.tsih == 0);
        if let Some(identity) = &self.identity {
            let labels = Arc::make_mut(&mut monitor.labels);
            (labels.initiator, labels.target) =
                (Some(identity.initiator.clone()), identity.target.clone());
            self.has_changed |= self.ending.is_none();
        }
    }

    /// Takes a FIN or a reset. Unless `is_whole`, bytes before it are missing.
    pub fn close(&mut self, sender: usize, segment: &Segment<'_>, is_whole: bool) {
        let Some(monitor) = self.monitor.as_ref().filter(|_| self.ending.is_none()) else { return };
        let party = Party::sender(self.streams[sender].direction.unwrap_or(Direction::ToTarget));
        let how = if segment.rst { "reset" } else { "closed" };
        let is_discovery = self.identity.as_ref().is_some_and(|identity| identity.target.is_none());
        // A bare reset does not say whether the response to the logout has come.
        let is_whole = is_whole && !(monitor.is_logging_out && segment.ack.is_none());
        let (party, severity, message) = match monitor.is_logged_in {
            _ if monitor.logged_out => (Party::Initiator, Severity::Info, "logged out".to_owned()),
            _ if !is_whole || self.may_have_logged_out => {
                self.lose_track();
                let message = format!("{how} the connection, whose last PDUs the capture may lack");
                (party, Severity::Info, message)
            }
            false => (party, Severity::Warning, format!("{how} the connection, during login")),
            true if is_discovery => (party, Severity::Info, format!("{how} the connection")),
            true => (party, Severity::Warning, format!("{how} the connection, without a logout")),
        };
        self.end(Event::new("closed", severity, format!("{}: {message}", party.name())).by(party));
    }

    /// A connection that waits in silence until the capture's `end` looks just like one that was no
    /// longer captured, so nobody is blamed.
    pub fn note_silence_until(&mut self, end: SystemTime) {
        let silence = end.duration_since(self.now).unwrap_or_default();
        let is_waiting = self.monitor.as_ref().is_some_and(|it| it.tasks_under_way() > 0);
        if self.is_open() && is_waiting && silence >= ConnectionMonitor::USUAL_PATIENCE {
            let message = format!(
                "the capture has nothing of this connection in its last {silence:.0?}, though a request \
                 was under way; either that got no answer, or the connection was no longer captured"
            );
            self.tell(Event::new("capture-gap", Severity::Warning, message).by(Party::Capture));
        }
    }

    /// Ends it although no FIN or reset was seen.
    pub fn give_up(&mut self, why: &str) {
        if self.is_open() {
            self.lose_track();
            let message = format!("its end was not seen: {why}");
            self.end(Event::new("closed", Severity::Info, message).by(Party::Capture));
        }
    }

    fn end(&mut self, ending: Event) {
        self.ending = self.monitor.as_mut().map(|it| (it.close(ending, self.now), self.now));
        self.has_changed = true;
    }
}
