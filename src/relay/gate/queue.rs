//! Requests that wait, in order of CmdSN.

use std::collections::VecDeque;
use std::time::Instant;

use super::output_queue::{Outgoing, PDU_BYTES};
use crate::pdu::{Header, Opcode, Pdu, Tag};
use crate::relay::aborts::AbortCount;
use crate::rules::hold::Holds;

/// The window that the initiator is told keeps a queue under this.
pub const USUAL_BYTES: u32 = 16 << 20;
/// For a window that was granted before the rule came, or an initiator that ignores it.
const MAX_BYTES: usize = 64 << 20;
/// Each new request searches the queue.
pub const MAX_REQUESTS: usize = 4096;

/// What goes upstream when a request's turn comes.
pub enum Content {
    /// The request and its unsolicited data.
    Pdus(Vec<Outgoing>),
    /// A stand-in, which gets the numbers for this answer.
    Answer(Vec<Pdu>),
    /// A stand-in that only uses up the CmdSN.
    Plug,
}

/// A request that has not gone upstream.
pub struct Waiting {
    /// As the initiator sent it.
    pub request: Header,
    pub content: Content,
    pub holds: Holds,
    /// Set until the initiator has sent the data that must come first.
    pub awaits_data: bool,
    pub since: AbortCount,
}

/// The target takes requests in order of CmdSN, so one that waits holds up all later ones.
#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<Waiting>,
    bytes: usize,
}

impl Waiting {
    pub fn new(request: Header, content: Content, since: AbortCount) -> Self {
        Self { request, content, holds: Holds::default(), awaits_data: false, since }
    }

    pub fn pdus(&self) -> &[Outgoing] {
        if let Content::Pdus(pdus) = &self.content { pdus } else { &[] }
    }

    fn weight(&self) -> usize {
        PDU_BYTES + self.pdus().iter().map(Outgoing::weight).sum::<usize>()
    }

    pub fn is_ready(&self) -> bool {
        self.holds.is_free() && !self.awaits_data
    }

    /// A plug has given up its tag.
    fn has_tag(&self) -> bool {
        !matches!(self.content, Content::Plug)
    }

    pub fn is_command(&self) -> bool {
        self.request.opcode() == Opcode::SCSI_COMMAND && self.has_tag()
    }
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES || self.waiting.len() >= MAX_REQUESTS
    }

    pub fn push(&mut self, mut waiting: Waiting) {
        if let Content::Pdus(pdus) = &mut waiting.content {
            pdus.iter_mut().for_each(|out| out.pdu = out.pdu.clone().detached());
        }
        self.bytes += waiting.weight();
        self.waiting.push_back(waiting);
    }

    /// Takes the first request, if it is ready and `may_go`.
    pub fn pop_ready(&mut self, may_go: impl FnOnce(&Waiting) -> bool) -> Option<Waiting> {
        let first = self.waiting.pop_front_if(|first| first.is_ready() && may_go(first))?;
        self.bytes -= first.weight();
        Some(first)
    }

    pub fn requests(&self) -> impl Iterator<Item = &Header> {
        self.waiting.iter().filter(|waiting| waiting.has_tag()).map(|waiting| &waiting.request)
    }

    /// The SCSI commands that are to go upstream as they are.
    pub fn commands(&self) -> Vec<Pdu> {
        let first_pdus =
            self.waiting.iter().filter_map(|waiting| Some(&waiting.pdus().first()?.pdu));
        first_pdus.filter(|pdu| pdu.opcode() == Opcode::SCSI_COMMAND).cloned().collect()
    }

    /// Leaves only the CmdSNs of the commands that are picked, and returns those commands.
    pub fn drop_commands(
        &mut self,
        is_picked: impl Fn(&Waiting) -> bool,
    ) -> Vec<(Header, AbortCount)> {
        let mut dropped = Vec::new();
        for waiting in
            self.waiting.iter_mut().filter(|waiting| waiting.is_command() && is_picked(waiting))
        {
            dropped.push((waiting.request, waiting.since));
            self.bytes -= waiting.weight();
            *waiting = Waiting::new(waiting.request, Content::Plug, waiting.since);
            self.bytes += waiting.weight();
        }
        dropped
    }

    pub fn has(&self, tag: Tag) -> bool {
        self.waiting.iter().rev().any(|waiting| waiting.has_tag() && waiting.request.itt() == tag)
    }

    /// Changes the entry with this tag.
    pub fn change(&mut self, tag: Tag, change: impl FnOnce(&mut Waiting)) {
        let is_it = |waiting: &&mut Waiting| waiting.has_tag() && waiting.request.itt() == tag;
        if let Some(waiting) = self.waiting.iter_mut().rfind(is_it) {
            self.bytes -= waiting.weight();
            change(waiting);
            self.bytes += waiting.weight();
        }
    }

    /// Adds unsolicited data to its command.
    pub fn add_data(&mut self, mut out: Outgoing) {
        let tag = out.pdu.header().itt();
        let is_it = |waiting: &&mut Waiting| waiting.has_tag() && waiting.request.itt() == tag;
        if let Some(Waiting { content: Content::Pdus(pdus), .. }) =
            self.waiting.iter_mut().rfind(is_it)
        {
            out.pdu = out.pdu.detached();
            self.bytes += out.weight();
            pdus.push(out);
        }
    }

    /// Returns whether a request may go that had to wait.
    pub fn handle_timeout(&mut self, now: Instant) -> bool {
        let mut is_freed = false;
        for waiting in &mut self.waiting {
            is_freed |= waiting.holds.handle_timeout(now);
            if !waiting.is_ready() {
                break;
            }
        }
        is_freed
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.waiting.front()?.holds.poll_timeout()
    }
}
