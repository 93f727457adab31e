//! One TCP connection of a capture: what its segments say of what the capture lacks, and of its end.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use super::packets::Segment;
use super::reader::{Monitors, Reader};
use super::reassembly::Reassembly;
use super::tcp_trouble::{Sign, TcpTrouble};
use crate::pdu::Opcode;

/// A silence that is longer says nothing of the commands that were under way before it.
const LONGEST_STALL: Duration = Duration::from_secs(600);

/// A mirror port may show an answer before its question. The answer waits for that so long, with up to
/// so many bytes behind it.
const LONGEST_LEAD: Duration = Duration::from_millis(100);
const MAX_EARLY_BYTES: usize = 1 << 20;

/// A segment that waits, with its payload beside it.
type Early = (Segment<'static>, Vec<u8>);

/// Turns the segments of one TCP connection into trace records. Its arrays are indexed by the
/// sender's place among the two addresses.
pub struct Conversation {
    tcp: [Reassembly; 2],
    trouble: TcpTrouble,
    pub reader: Reader,
    /// Segments of one sender, of which the first acknowledges bytes that have yet to be seen.
    early: VecDeque<Early>,
    early_bytes: usize,
    /// The sequence number of the SYN that opened it.
    opened_with: Option<u32>,
    /// By a FIN or a reset.
    pub has_ended: bool,
    pub last_heard: SystemTime,
}

impl Conversation {
    /// Unless it `is_iscsi`, its bytes must show that it is.
    pub fn new(addresses: [SocketAddr; 2], is_iscsi: bool) -> Self {
        Self {
            tcp: Default::default(),
            reader: Reader::new(addresses, is_iscsi),
            trouble: TcpTrouble::default(),
            early: VecDeque::new(),
            early_bytes: 0,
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
        self.tcp[0].waiting_bytes
            + self.tcp[1].waiting_bytes
            + self.early_bytes
            + self.reader.held_bytes()
    }

    fn is_early(&self, segment: &Segment<'_>) -> bool {
        let receiver = usize::from(segment.from != self.reader.addresses[1]);
        let is_ahead = |ack| self.tcp[receiver].would_fall_behind(ack);
        !self.reader.is_foreign && !segment.syn && !segment.rst && segment.ack.is_some_and(is_ahead)
    }

    pub fn take(&mut self, segment: &Segment<'_>, monitors: &mut Monitors) {
        self.last_heard = segment.time;
        let waiting_sender = self.early.front().map(|(first, _)| first.from);
        // An answer to what is waiting shows that the missing bytes lie in the past.
        let is_answered =
            waiting_sender.is_some_and(|it| it != segment.from) && self.is_early(segment);
        if is_answered || self.early_bytes > MAX_EARLY_BYTES || self.has_waited_at(segment.time) {
            self.release_early(true, monitors);
        }
        let must_follow = self.early.front().is_some_and(|(first, _)| first.from == segment.from);
        if must_follow || self.is_early(segment) {
            self.early_bytes += segment.payload.len() + size_of::<Early>();
            return self
                .early
                .push_back((Segment { payload: &[], ..*segment }, segment.payload.to_vec()));
        }
        self.take_in_turn(segment, monitors);
        self.release_early(false, monitors);
    }

    fn has_waited_at(&self, now: SystemTime) -> bool {
        let is_old =
            |(first, _): &Early| now.duration_since(first.time).is_ok_and(|it| it > LONGEST_LEAD);
        self.early.front().is_some_and(is_old)
    }

    fn release_early(&mut self, is_last_chance: bool, monitors: &mut Monitors) {
        while self.early.front().is_some_and(|(first, _)| is_last_chance || !self.is_early(first))
            && let Some((segment, payload)) = self.early.pop_front()
        {
            self.early_bytes -= payload.len() + size_of::<Early>();
            let time = segment.time.max(self.reader.now);
            self.take_in_turn(&Segment { payload: &payload, time, ..segment }, monitors);
        }
    }

    fn take_in_turn(&mut self, segment: &Segment<'_>, monitors: &mut Monitors) {
        let Self { tcp, reader, .. } = self;
        reader.now = segment.time;
        let sender = usize::from(segment.from == reader.addresses[1]);
        if reader.is_foreign {
            return;
        }
        if segment.syn && reader.expect_start(sender, segment.ack.is_some()) {
            self.opened_with = Some(segment.ack.map_or(segment.seq, |ack| ack.wrapping_sub(1)));
        }
        if segment.payload.len() + segment.cut > 0 {
            reader.count_segment(sender, |leg| leg.sent = leg.sent.saturating_add(1));
        }
        match self.trouble.take(sender, segment, [sender, 1 - sender].map(|it| tcp[it].has_begun()))
        {
            Some(Sign::Loss) => {
                reader.count_segment(1 - sender, |leg| leg.resent = leg.resent.saturating_add(1))
            }
            Some(Sign::Refused) => {
                self.has_ended |=
                    reader.fail_to_connect(1 - sender, "refused the connection", monitors)
            }
            Some(Sign::Unanswered) => {
                self.has_ended |=
                    reader.fail_to_connect(sender, "does not accept a connection", monitors)
            }
            Some(Sign::OneWay) => reader.is_one_way = true,
            None => {}
        }
        reader.tell_if_one_way(1 - sender);
        let is_reset = segment.rst && tcp[sender].is_near(segment.seq);
        if is_reset || !segment.rst {
            tcp[sender].note_sent(segment.seq);
            if let Some(ack) = segment.ack {
                tcp[1 - sender]
                    .acknowledge(ack, &mut |piece| reader.take_late(1 - sender, piece, monitors));
            }
        }
        reader.note_window(sender, segment.is_window_closed);
        // The bytes that this segment answers may be missing from the capture, or may come later in
        // it.
        let is_blind = tcp[1 - sender].is_behind() && segment.ack.is_some() && reader.has_begun();
        if is_blind {
            reader.lose_track();
        }
        reader.review(|| tcp.iter().any(Reassembly::lacks_some));
        // Bytes that were captured after their acknowledgement may have been answered already.
        reader.is_out_of_turn = is_blind || tcp[sender].is_late(segment);
        if !segment.rst {
            tcp[sender].add(segment, &mut |piece| reader.take(sender, piece, monitors));
        }
        if std::mem::take(&mut reader.is_out_of_turn) {
            reader.lose_track();
        }
        if segment.fin || is_reset {
            self.has_ended = true;
            let is_whole = tcp.iter().all(|tcp| tcp.has_begun() && !tcp.lacks_some());
            reader.close(sender, segment, is_whole);
        }
    }

    /// Judges it at a moment when none of its packets passes. A peer that is gone shows in the other's
    /// retransmissions instead. Without those, it is the capture that has stopped.
    pub fn review_in_silence(
        &mut self,
        now: SystemTime,
        seen_until: SystemTime,
        monitors: &mut Monitors,
    ) {
        if self.has_waited_at(now) {
            self.release_early(true, monitors);
        }
        if now.duration_since(self.last_heard).is_ok_and(|silence| silence > LONGEST_STALL) {
            self.reader.lose_track();
        }
        if self.early.is_empty() && self.tcp.iter().all(Reassembly::is_acknowledged) {
            let last = std::mem::replace(&mut self.reader.now, seen_until);
            self.reader.review(|| self.tcp.iter().any(Reassembly::lacks_some));
            self.reader.now = last;
        }
    }

    pub fn finish(&mut self, monitors: &mut Monitors) {
        self.release_early(true, monitors);
        let Self { tcp, reader, .. } = self;
        for (sender, tcp) in tcp.iter_mut().enumerate() {
            tcp.finish(&mut |piece| reader.take_late(sender, piece, monitors));
            reader.flush(sender, monitors);
        }
    }
}
