//! One connection of a session: what waits to be sent, StatSN, what is kept for SNACK, and pings.
//!
//! PDUs get their numbers as they leave, so the queue can be reordered or cut.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Instant;

use super::commands::{Commands, Slot};
use super::reply::Reply;
use super::sequencing::Window;
use super::text::Negotiation;
use super::{Admitted, Settings};
use crate::pdu::{Header, Opcode, Pdu, Sn, Tag};

/// One turn's output, and the queue length from which no more reads are started.
pub(super) const BATCH_BYTES: usize = 512 * 1024;
const BATCH_PDUS: usize = 512;
/// From here on requests are left unread until the initiator reads our responses.
const BACKLOG_ITEMS: usize = 4096;
const BACKLOG_ECHO_BYTES: usize = 4 << 20;
/// What is kept for an initiator that does not acknowledge. Past it, the oldest goes.
const RETAINED_ITEMS: usize = 2048;
const RETAINED_BYTES: usize = 32 << 20;

/// Identifies a connection within its session. Unlike a CID, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionId(pub u64);

/// An item in a connection's send queue. The variant says how it is numbered.
pub(super) enum Outgoing {
    /// Takes the next StatSN.
    Response(Pdu),
    /// Shows the next StatSN without taking it.
    Unnumbered(Pdu),
    /// Keeps the StatSN that it has.
    Again(Pdu),
    /// These PDUs of a reply. The first sending holds the command's slot.
    Reply(Box<Reply>, Range<u32>, Option<Slot>),
}

/// An item that has been sent, and is kept in case a SNACK asks for it again.
pub(super) enum Sent {
    Response(Pdu),
    Reply(Box<Reply>),
}

impl Sent {
    fn len(&self) -> usize {
        match self {
            Self::Response(pdu) => pdu.data().len(),
            Self::Reply(reply) => reply.data_len(),
        }
    }
}

/// The state of one connection of a [`Session`](super::session::Session): its send queue, StatSN
/// and pings.
pub struct Connection {
    pub id: ConnectionId,
    pub cid: u16,
    /// The initiator's MaxRecvDataSegmentLength.
    pub segment: usize,
    pub negotiation: Negotiation,
    pub stat_sn: Sn,
    pub exp_stat_sn: Sn,
    /// Goes ahead of `queue`, so that it does not wait behind read data.
    pub(super) urgent: VecDeque<Outgoing>,
    pub(super) queue: VecDeque<Outgoing>,
    reply_bytes: usize,
    response_bytes: usize,
    retains: bool,
    /// The responses before `stat_sn`, without a gap.
    pub(super) retained: VecDeque<Sent>,
    retained_bytes: usize,
    last_heard: Instant,
    /// When the first and the last of the unanswered pings were sent.
    pinged: Option<(Instant, Instant)>,
    pub logging_out: bool,
    closed: Option<&'static str>,
}

impl Connection {
    pub fn new(id: ConnectionId, login: &Admitted, retains: bool, now: Instant) -> Self {
        Self {
            id,
            cid: login.identity.cid,
            segment: login.agreed.initiator_segment(),
            negotiation: Negotiation::default(),
            stat_sn: login.stat_sn,
            exp_stat_sn: login.stat_sn,
            urgent: VecDeque::new(),
            queue: VecDeque::new(),
            reply_bytes: 0,
            response_bytes: 0,
            retains,
            retained: VecDeque::new(),
            retained_bytes: 0,
            last_heard: now,
            pinged: None,
            logging_out: false,
            closed: None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.closed.is_none()
    }

    pub fn takes_requests(&self) -> bool {
        self.is_open() && !self.logging_out
    }

    pub fn close_after_output(&mut self, reason: &'static str) {
        self.closed.get_or_insert(reason);
    }

    pub fn has_output(&self) -> bool {
        !self.queue.is_empty() || !self.urgent.is_empty()
    }

    /// The next StatSN once all that is queued has been sent.
    pub fn stat_sn_after_output(&self) -> Sn {
        let takes_one = |item: &&Outgoing| {
            matches!(item, Outgoing::Response(_) | Outgoing::Reply(_, _, Some(_)))
        };
        self.urgent
            .iter()
            .chain(&self.queue)
            .filter(takes_one)
            .fold(self.stat_sn, |stat_sn, _| stat_sn.plus(1))
    }

    pub fn has_enough_to_send(&self) -> bool {
        self.reply_bytes >= BATCH_BYTES
    }

    pub fn is_backlogged(&self) -> bool {
        self.queue.len() + self.urgent.len() >= BACKLOG_ITEMS
            || self.response_bytes >= BACKLOG_ECHO_BYTES
    }

    /// Notes a PDU from the initiator. An ExpStatSN that we have not reached is ignored.
    pub fn heard(&mut self, exp_stat_sn: Sn, now: Instant) {
        (self.last_heard, self.pinged) = (now, None);
        if exp_stat_sn.since(self.exp_stat_sn) <= self.stat_sn.since(self.exp_stat_sn) {
            self.exp_stat_sn = exp_stat_sn;
            while self.retained.len() > self.stat_sn.since(exp_stat_sn) as usize {
                self.forget_oldest();
            }
        }
    }

    fn forget_oldest(&mut self) {
        self.retained_bytes -= self.retained.pop_front().map_or(0, |sent| sent.len());
    }

    fn retain(&mut self, sent: impl FnOnce() -> Sent) {
        if self.retains {
            let sent = sent();
            self.retained_bytes += sent.len();
            self.retained.push_back(sent);
            while self.retained.len() > RETAINED_ITEMS || self.retained_bytes > RETAINED_BYTES {
                self.forget_oldest();
            }
        }
    }

    pub fn respond(&mut self, response: Pdu) {
        if self.is_open() {
            self.response_bytes += response.data().len();
            self.queue.push_back(Outgoing::Response(response));
        }
    }

    pub fn reply(&mut self, reply: Reply, slot: Slot) {
        self.reply_bytes += reply.data_len();
        let numbers = 0..reply.status_number() + 1;
        self.queue.push_back(Outgoing::Reply(Box::new(reply), numbers, Some(slot)));
    }

    pub fn solicit(&mut self, r2t: Pdu) {
        self.urgent.push_back(Outgoing::Unnumbered(r2t));
    }

    /// Answers a ping, with as much of its data as the initiator takes (11.19).
    pub fn echo(&mut self, ping: &Pdu) {
        let header =
            nop_in(Tag::RESERVED).with_itt(ping.header().itt()).with_lun(ping.header().lun());
        let data = ping.data()[..ping.data().len().min(self.segment)].to_vec();
        self.response_bytes += data.len();
        let queue = if self.has_enough_to_send() { &mut self.urgent } else { &mut self.queue };
        queue.push_back(Outgoing::Response(Pdu::new(header, data)));
    }

    pub fn announce_window(&mut self) {
        self.ping(Tag::RESERVED);
    }

    pub fn ping(&mut self, ttt: Tag) {
        if self.takes_requests() {
            self.queue.push_back(Outgoing::Unnumbered(nop_in(ttt).into()));
        }
    }

    /// Pings a silent initiator. False if it has left a ping unanswered for too long.
    pub fn check_liveness(&mut self, settings: &Settings, ttt: Tag, now: Instant) -> bool {
        let overdue = self
            .pinged
            .zip(settings.ping_timeout)
            .is_some_and(|((first, _), timeout)| now >= first + timeout);
        if now >= self.next_ping(settings) {
            self.pinged = Some((self.pinged.map_or(now, |(first, _)| first), now));
            if !self.is_backlogged() {
                self.ping(ttt);
            }
        }
        !overdue
    }

    fn next_ping(&self, settings: &Settings) -> Instant {
        self.pinged.map_or(self.last_heard, |(_, last)| last) + settings.ping_interval
    }

    pub fn next_check(&self, settings: &Settings) -> Instant {
        let give_up =
            self.pinged.zip(settings.ping_timeout).map(|((first, _), timeout)| first + timeout);
        give_up.into_iter().fold(self.next_ping(settings), Instant::min)
    }

    /// Drops the queued items that `unwanted` picks, and returns the slots that they held.
    pub(super) fn discard_output(&mut self, unwanted: impl Fn(&Outgoing) -> bool) -> Vec<Slot> {
        let mut slots = Vec::new();
        for queue in [&mut self.urgent, &mut self.queue] {
            let (dropped, kept) =
                std::mem::take(queue).into_iter().partition::<VecDeque<_>, _>(&unwanted);
            *queue = kept;
            for item in dropped {
                match item {
                    Outgoing::Reply(reply, _, Some(slot)) => {
                        self.reply_bytes -= reply.data_len();
                        slots.push(slot);
                    }
                    Outgoing::Response(pdu) => self.response_bytes -= pdu.data().len(),
                    _ => {}
                }
            }
        }
        slots
    }

    /// Moves one batch to `out`. Returns why the connection is closed once nothing is left to send.
    pub fn transmit(
        &mut self,
        window: &mut Window,
        commands: &mut Commands,
        out: &mut VecDeque<Pdu>,
    ) -> Option<&'static str> {
        let mut bytes = 0;
        while bytes < BATCH_BYTES && out.len() < BATCH_PDUS {
            let is_urgent = !self.urgent.is_empty();
            let Some(item) = self.urgent.pop_front().or_else(|| self.queue.pop_front()) else {
                return self.closed;
            };
            let (pdu, rest) = self.next_pdu(item, window, commands);
            if let Some(rest) = rest {
                if is_urgent { &mut self.urgent } else { &mut self.queue }.push_front(rest);
            }
            let (exp_cmd_sn, max_cmd_sn) = window.advertise();
            bytes += pdu.data().len();
            out.push_back(
                pdu.edit(|header| header.with_exp_cmd_sn(exp_cmd_sn).with_max_cmd_sn(max_cmd_sn)),
            );
        }
        None
    }

    /// An item's first PDU, and what remains of the item.
    fn next_pdu(
        &mut self,
        item: Outgoing,
        window: &mut Window,
        commands: &mut Commands,
    ) -> (Pdu, Option<Outgoing>) {
        match item {
            Outgoing::Response(pdu) => {
                self.response_bytes -= pdu.data().len();
                let pdu = pdu.edit(|header| header.with_stat_sn(self.stat_sn.take()));
                self.retain(|| Sent::Response(pdu.clone()));
                (pdu, None)
            }
            Outgoing::Unnumbered(pdu) => {
                (pdu.edit(|header| header.with_stat_sn(self.stat_sn)), None)
            }
            Outgoing::Again(pdu) => (pdu, None),
            Outgoing::Reply(reply, numbers, slot) if numbers.len() > 1 => (
                reply.pdu(numbers.start),
                Some(Outgoing::Reply(reply, numbers.start + 1..numbers.end, slot)),
            ),
            Outgoing::Reply(reply, numbers, None) => (reply.pdu(numbers.start), None),
            Outgoing::Reply(mut reply, numbers, Some(slot)) => {
                reply.stat_sn = Some(self.stat_sn.take());
                self.reply_bytes -= reply.data_len();
                commands.release(slot, window);
                let pdu = reply.pdu(numbers.start);
                self.retain(|| Sent::Reply(reply));
                (pdu, None)
            }
        }
    }
}

fn nop_in(ttt: Tag) -> Header {
    Header::new(Opcode::NOP_IN).with_itt(Tag::RESERVED).with_ttt(ttt)
}
