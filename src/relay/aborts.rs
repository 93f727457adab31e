//! A session's recent task management requests, which any of its connections must heed. No I/O.

use std::collections::VecDeque;

use super::numbering::ConnectionKey;
use crate::monitor::RequestId;
use crate::pdu::{Header, Sn, Tag};

/// Far more than any initiator has under way.
const MAX_ABORTS: usize = 256;
/// A request is forgotten this many commands later, long before serial numbers could wrap past it.
const KEEP_FOR_COMMANDS: u32 = 1 << 20;

/// A point in the session's sequence of task management requests. An immediate command can have the
/// same CmdSN as such a request, and then only this tells which came first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AbortCount(u64);

struct Abort {
    /// How many came before it.
    position: AbortCount,
    connection: ConnectionKey,
    /// As the initiator sent it.
    request: Header,
    /// The CmdSN with which it went upstream. That is lower if it overtook held commands.
    sent_cmd_sn: Sn,
    /// Whether the upstream has confirmed it. One that it declines is removed.
    is_done: bool,
}

/// What task management means for a command that the upstream has not been given.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    Unaffected,
    /// A request has overtaken it. It waits to hear whether the upstream accepts that request.
    Undecided,
    /// The upstream will not answer a request until it has this command's CmdSN (RFC 7143, 4.2.3.3).
    Blocking,
    Aborted,
}

/// The requests, oldest first. [`begin`](Self::begin) adds one as it goes upstream, and
/// [`settle`](Self::settle) takes its response.
#[derive(Default)]
pub struct Aborts {
    list: VecDeque<Abort>,
    count: u64,
    /// The highest CmdSN in the list.
    latest: Option<Sn>,
    /// Set when the session's other connections must be told to look again.
    pub has_changed: bool,
}

impl Abort {
    fn ends(&self, id: &RequestId, since: AbortCount) -> bool {
        let is_earlier = id.cmd_sn.precedes(self.request.cmd_sn())
            || (id.is_immediate && id.cmd_sn == self.request.cmd_sn() && since <= self.position);
        is_earlier && id.is_ended_by(&self.request)
    }
}

impl Aborts {
    pub fn count(&self) -> AbortCount {
        AbortCount(self.count)
    }

    pub fn is_empty(&self) -> bool {
        self.list.is_empty()
    }

    pub fn begin(&mut self, connection: ConnectionKey, request: Header, sent_cmd_sn: Sn) {
        if self.list.len() == MAX_ABORTS {
            self.list.remove(self.list.iter().position(|abort| abort.is_done).unwrap_or(0));
        }
        self.list.push_back(Abort {
            position: self.count(),
            connection,
            request,
            sent_cmd_sn,
            is_done: false,
        });
        self.latest = self
            .latest
            .filter(|latest| request.cmd_sn().precedes(*latest))
            .or(Some(request.cmd_sn()));
        (self.count, self.has_changed) = (self.count + 1, true);
    }

    /// Takes the outcome of the request with this tag. Returns that request.
    pub fn settle(&mut self, connection: ConnectionKey, tag: Tag, is_done: bool) -> Option<Header> {
        let is_it = |abort: &Abort| {
            !abort.is_done && (abort.connection, abort.request.itt()) == (connection, tag)
        };
        let index = self.list.iter().position(is_it)?;
        let request = self.list[index].request;
        match is_done {
            true => self.list[index].is_done = true,
            false => drop(self.list.remove(index)),
        }
        self.has_changed = true;
        Some(request)
    }

    /// The initiator will never hear the outcome of a closed connection's requests.
    pub fn leave(&mut self, connection: ConnectionKey) {
        self.list.retain(|abort| abort.is_done || abort.connection != connection);
        self.has_changed = true;
    }

    /// Call it every few seconds.
    pub fn forget_old(&mut self, exp_cmd_sn: Sn) {
        while self
            .list
            .pop_front_if(|abort| {
                abort.request.cmd_sn().plus(KEEP_FOR_COMMANDS).precedes(exp_cmd_sn)
            })
            .is_some()
        {}
        self.latest.take_if(|_| self.list.is_empty());
    }

    /// Whether a request that has just come was sent before one of these, on a slower connection.
    #[inline]
    pub fn is_late(&self, request: &Header) -> bool {
        self.latest.is_some_and(|latest| {
            request.opcode().is_request() && request.cmd_sn().precedes(latest)
        })
    }

    /// `since` is the count when the request reached the switch.
    pub fn fate(&self, id: &RequestId, since: AbortCount) -> Fate {
        let of = |abort: &Abort| match abort.is_done {
            true => Fate::Aborted,
            false if id.cmd_sn.precedes(abort.sent_cmd_sn) => Fate::Blocking,
            false => Fate::Undecided,
        };
        self.list
            .iter()
            .filter(|abort| abort.ends(id, since))
            .map(of)
            .max()
            .unwrap_or(Fate::Unaffected)
    }

    /// Whether a request that should end this command has gone upstream under a lower CmdSN, so that
    /// the upstream would carry the command out.
    pub fn has_overtaken(&self, id: &RequestId) -> bool {
        self.list
            .iter()
            .any(|abort| abort.ends(id, self.count()) && !id.cmd_sn.precedes(abort.sent_cmd_sn))
    }
}
