//! The numbers of a whole session, kept one to one between the legs. No I/O.
//!
//! The switch cannot invent a StatSN or swallow a CmdSN, since both peers count them. So whenever it
//! answers a request itself, or leaves a CmdSN unused, it sends upstream a NOP-Out as a *stand-in*. The
//! NOP-In lends its numbers to the switch's own answer. If there is no answer, the NOP-In is *withheld*,
//! and the initiator's StatSNs run one lower from then on.
//!
//! A stand-in has a tag of the switch's own. After an abort, the initiator may use its tag again while
//! the stand-in is still on its way.

mod stand_ins;
mod stat_sn;

use std::time::Instant;

use crate::pdu::{Header, LogoutReason, Opcode, Pdu, Sn, Tag};
use stand_ins::StandIns;
use stat_sn::StatSns;

/// Closed connections are kept for recovery at ErrorRecoveryLevel 2, up to this many.
const MAX_CLOSED: usize = 64;
/// The switch's own task tags start with these bits, which initiators seldom use.
const OWN_TAGS: u32 = 0xfe50_0000;
const OWN_TAG_COUNT: u32 = 1 << 20;

/// Names a connection within its session. Unlike a CID, it is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ConnectionKey(u64);

/// A session's numbering: CmdSN and task tags for all its connections, and StatSN for each.
///
/// [`join`](Self::join) adds a connection, [`of`](Self::of) gives its view for each PDU, and
/// [`leave`](Self::leave) ends it.
#[derive(Default)]
pub struct Numbering {
    /// One past the highest CmdSN that has gone upstream.
    next_cmd_sn: Sn,
    /// ExpCmdSN and MaxCmdSN, as the initiator last heard them.
    window: (Sn, Sn),
    last_own_tag: u32,
    joined: u64,
    connections: Vec<Connection>,
}

struct Connection {
    key: ConnectionKey,
    cid: u16,
    is_closed: bool,
    stat_sns: StatSns,
    /// Both as the initiator counts. They are for the PDUs that the switch makes.
    exp_stat_sn: Sn,
    next_stat_sn: Sn,
    stand_ins: StandIns,
}

/// What the initiator gets for a PDU of the upstream.
pub enum Renumbered {
    Theirs(Pdu),
    /// The switch's own PDUs, if any.
    Ours(Vec<Pdu>),
}

impl Renumbered {
    #[inline]
    pub fn pdus(&self) -> &[Pdu] {
        match self {
            Self::Theirs(pdu) => std::slice::from_ref(pdu),
            Self::Ours(ours) => ours,
        }
    }
}

impl Numbering {
    /// The switch's own tags count up from `first_tag`. Each switch of a chain should start elsewhere,
    /// since a request must wait while its tag is one of ours.
    pub fn new(first_tag: u32) -> Self {
        Self { last_own_tag: first_tag % OWN_TAG_COUNT, ..Self::default() }
    }

    /// `login` is the last login response as the initiator got it. With `recovers`, a SNACK may ask for
    /// a response again.
    pub fn join(
        &mut self,
        cid: u16,
        login: &Header,
        stat_sn_offset: u32,
        recovers: bool,
    ) -> ConnectionKey {
        if self.joined == 0 {
            (self.next_cmd_sn, self.window) =
                (login.exp_cmd_sn(), (login.exp_cmd_sn(), login.max_cmd_sn()));
        }
        self.joined += 1;
        let (key, stat_sn) = (ConnectionKey(self.joined), login.stat_sn().plus(1));
        self.connections.retain(|old| !(old.is_closed && old.cid == cid));
        self.connections.push(Connection {
            key,
            cid,
            is_closed: false,
            stat_sns: StatSns::new(stat_sn_offset),
            exp_stat_sn: stat_sn,
            next_stat_sn: stat_sn,
            stand_ins: StandIns::new(recovers),
        });
        key
    }

    pub fn leave(&mut self, key: ConnectionKey) {
        let mut numbers = self.of(key);
        let own = numbers.own_mut();
        (own.is_closed, own.stand_ins) = (true, StandIns::new(false));
        if self.connections.iter().filter(|connection| connection.is_closed).count() > MAX_CLOSED {
            self.connections.extract_if(.., |connection| connection.is_closed).next();
        }
    }

    /// Whether the session has ever had a second connection.
    pub fn has_siblings(&self) -> bool {
        self.joined > 1
    }

    /// `key` must have joined and not left.
    #[inline]
    pub fn of(&mut self, key: ConnectionKey) -> Numbers<'_> {
        let index = self.connections.iter().position(|connection| connection.key == key);
        Numbers { index: index.expect("a connection that has joined"), session: self }
    }

    /// An ExpStatSN that speaks of the connection with this CID, as the upstream counts. A logout or a
    /// login that recovers a connection carries one (RFC 7143, 11.12.9, 11.14.4).
    pub fn upstream_stat_sn(&self, cid: u16, stat_sn: Sn) -> Option<Sn> {
        let connection = self.connections.iter().rfind(|connection| connection.cid == cid)?;
        Some(connection.stat_sns.upstream(stat_sn))
    }
}

/// The numbering as one connection uses it.
pub struct Numbers<'a> {
    session: &'a mut Numbering,
    index: usize,
}

impl Numbers<'_> {
    #[inline]
    fn own(&self) -> &Connection {
        &self.session.connections[self.index]
    }

    #[inline]
    fn own_mut(&mut self) -> &mut Connection {
        &mut self.session.connections[self.index]
    }

    pub fn key(&self) -> ConnectionKey {
        self.own().key
    }

    pub fn has_siblings(&self) -> bool {
        self.session.has_siblings()
    }

    pub fn next_cmd_sn(&self) -> Sn {
        self.session.next_cmd_sn
    }

    pub fn exp_stat_sn(&self) -> Sn {
        self.own().exp_stat_sn
    }

    /// ExpCmdSN and MaxCmdSN.
    pub fn window(&self) -> (Sn, Sn) {
        self.session.window
    }

    /// Gives the current numbers to a PDU of the switch that takes no StatSN, such as an R2T.
    pub fn unnumbered(&self, header: Header) -> Header {
        let (exp_cmd_sn, max_cmd_sn) = self.window();
        header
            .with_stat_sn(self.own().next_stat_sn)
            .with_exp_cmd_sn(exp_cmd_sn)
            .with_max_cmd_sn(max_cmd_sn)
    }

    /// Every PDU that goes upstream passes here, in the order in which it leaves.
    #[inline]
    pub fn toward_upstream(&mut self, pdu: Pdu) -> Pdu {
        let header = *pdu.header();
        if !pdu.header_intact() {
            return pdu;
        }
        if header.opcode().is_request()
            && !header.is_immediate()
            && !header.cmd_sn().precedes(self.session.next_cmd_sn)
        {
            self.session.next_cmd_sn = header.cmd_sn().plus(1);
        }
        if header.opcode() == Opcode::LOGOUT_REQUEST
            && header.logout_reason() == LogoutReason::RECOVERY
            && header.cid() != self.own().cid
            && let Some(stat_sn) = self.session.upstream_stat_sn(header.cid(), header.exp_stat_sn())
        {
            return pdu.edit(|header| header.with_exp_stat_sn(stat_sn));
        }
        let own = self.own_mut();
        own.exp_stat_sn = header.exp_stat_sn();
        own.stat_sns.toward_upstream(own.stand_ins.toward_upstream(pdu))
    }

    /// Every PDU of the upstream passes here first. `is_hidden` withholds it.
    #[inline]
    pub fn toward_initiator(&mut self, pdu: Pdu, is_hidden: bool) -> Renumbered {
        let Connection { stat_sns, stand_ins, .. } = self.own_mut();
        if !pdu.header_intact() {
            return Renumbered::Theirs(pdu);
        }
        let header = *pdu.header();
        let is_repeat = stat_sns.is_withheld(&header);
        if is_repeat || is_hidden || stand_ins.take_unanswered(&pdu) {
            if !is_repeat {
                stat_sns.withhold(header.stat_sn());
            }
            // The initiator still needs to hear of the window.
            let notice =
                Header::new(Opcode::NOP_IN).with_itt(Tag::RESERVED).with_ttt(Tag::RESERVED);
            let notice = stand_ins::numbered(&notice.into(), &header);
            return Renumbered::Ours(vec![stat_sns.toward_initiator(notice)]);
        }
        let pdu = stat_sns.toward_initiator(pdu);
        stand_ins.in_place_of(&pdu).map_or(Renumbered::Theirs(pdu), Renumbered::Ours)
    }

    /// Every PDU that the initiator gets is noted here, after its last change.
    #[inline]
    pub fn note_told(&mut self, header: &Header) {
        let (exp_cmd_sn, max_cmd_sn) = (header.exp_cmd_sn(), header.max_cmd_sn());
        // As the initiator does, ignore a window that is invalid or older (RFC 7143, 4.2.2.1).
        if !max_cmd_sn.plus(1).precedes(exp_cmd_sn) {
            let later = |old: Sn, new| if old.precedes(new) { new } else { old };
            let window = &mut self.session.window;
            *window = (later(window.0, exp_cmd_sn), later(window.1, max_cmd_sn));
        }
        let own = self.own_mut();
        if header.takes_stat_sn() && !header.stat_sn().precedes(own.next_stat_sn) {
            own.next_stat_sn = header.stat_sn().plus(1);
        }
    }

    /// The NOP-Out to send in a request's place. `answer` will replace the NOP-In. `is_taken` knows the
    /// initiator's tags, which may be in our range: it may be another switch.
    pub fn stand_in(
        &mut self,
        request: &Header,
        answer: Vec<Pdu>,
        is_taken: impl Fn(Tag) -> bool,
    ) -> Pdu {
        let tag = self.own_tag(is_taken);
        self.own_mut().stand_ins.add(tag, *request, answer)
    }

    /// The NOP-Out that uses up the CmdSN of a request which is not sent. None if there is no need.
    pub fn plug(&mut self, request: &Header, is_taken: impl Fn(Tag) -> bool) -> Option<Pdu> {
        // A target reset may have made the target skip the number (RFC 7143, 4.2.3.3).
        let is_needed = !request.is_immediate() && !request.cmd_sn().precedes(self.window().0);
        // The request may be aborted already, but the target still answers its plug.
        is_needed
            .then(|| self.stand_in(&stand_ins::ping(Tag::RESERVED, request), Vec::new(), is_taken))
    }

    /// An immediate NOP-Out that gets a StatSN for `answer`, or only shows that the upstream is there.
    pub fn own_ping(&mut self, answer: Vec<Pdu>, is_taken: impl Fn(Tag) -> bool) -> Pdu {
        let request = Header::new(Opcode::NOP_OUT)
            .with_immediate(true)
            .with_cmd_sn(self.next_cmd_sn())
            .with_exp_stat_sn(self.exp_stat_sn());
        self.stand_in(&request, answer, is_taken)
    }

    /// Tags belong to the session, so two connections never have the same one.
    fn own_tag(&mut self, is_taken: impl Fn(Tag) -> bool) -> Tag {
        loop {
            self.session.last_own_tag = (self.session.last_own_tag + 1) % OWN_TAG_COUNT;
            let tag = Tag(OWN_TAGS | self.session.last_own_tag);
            if !self.own().stand_ins.knows(tag) && !is_taken(tag) {
                return tag;
            }
        }
    }

    /// Gives `ours` the numbers of the response that it replaces, and keeps it for a SNACK.
    pub fn replace(&mut self, theirs: &Header, ours: &[Pdu]) -> Vec<Pdu> {
        self.own_mut().stand_ins.replace(theirs.itt(), theirs, ours)
    }

    /// How many stand-ins await their NOP-In.
    #[inline]
    pub fn stand_in_count(&self) -> usize {
        self.own().stand_ins.count()
    }

    /// Whether a NOP-Out of the switch's own has this tag. A request with the same one must wait for it.
    pub fn is_using(&self, tag: Tag) -> bool {
        self.own().stand_ins.is_using(tag)
    }

    /// Whether the upstream has yet to count the CmdSN of some stand-in.
    pub fn has_uncounted_stand_ins(&self) -> bool {
        self.own().stand_ins.has_any_from(self.window().0)
    }

    /// Whether a PDU with this tag may have to be replaced.
    pub fn knows(&self, tag: Tag) -> bool {
        self.own().stand_ins.knows(tag)
    }

    /// Drops the answers of aborted requests. The upstream may or may not still answer their stand-ins.
    pub fn cancel_answers(&mut self, is_aborted: impl Fn(&Header) -> bool, now: Instant) {
        self.own_mut().stand_ins.cancel(is_aborted, now);
    }

    /// Stops waiting for the stand-ins that were cancelled before then.
    pub fn forget_cancelled(&mut self, before: Instant) {
        self.own_mut().stand_ins.forget_cancelled(before);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn session_of_two() -> (Numbering, [ConnectionKey; 2]) {
        let (mut session, login) = (Numbering::default(), Header::new(Opcode::LOGIN_RESPONSE));
        let keys = [(0, 0), (1, 3)].map(|(cid, offset)| session.join(cid, &login, offset, true));
        (session, keys)
    }

    #[test]
    fn two_connections_never_have_the_same_tag_of_ours() {
        let (mut session, keys) = session_of_two();
        let [first, second] =
            keys.map(|key| session.of(key).own_ping(Vec::new(), |_| false).header().itt());
        assert_ne!(first, second);
    }

    #[test]
    fn a_logout_for_recovery_is_renumbered_as_the_lost_connection_was() {
        let (mut session, [alive, lost]) = session_of_two();
        session.leave(lost);
        let logout = Header::new(Opcode::LOGOUT_REQUEST)
            .with_flags(0x82)
            .with_cid(1)
            .with_exp_stat_sn(Sn(10));
        assert_eq!(session.of(alive).toward_upstream(logout.into()).header().exp_stat_sn(), Sn(7));
    }
}
