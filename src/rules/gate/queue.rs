//! Requests that wait, in order of CmdSN.

use std::collections::VecDeque;
use std::time::Instant;

use crate::pdu::{Header, Tag};
use crate::rules::active::Holds;
use crate::rules::line::{Outgoing, PDU_BYTES};

/// The window that the initiator is told keeps a queue under this.
pub const USUAL_BYTES: u32 = 16 << 20;
/// For a window that was granted before the rule came, or an initiator that ignores it.
const MAX_BYTES: usize = 64 << 20;

pub struct Waiting {
    /// As it will go upstream, but for a plug's tag.
    pub request: Header,
    /// The request or its stand-in, and its unsolicited data.
    pub pdus: Vec<Outgoing>,
    pub holds: Holds,
    /// Set until the initiator has sent the data that must come first.
    pub awaits_data: bool,
    pub since: Instant,
}

#[derive(Default)]
pub struct Queue {
    waiting: VecDeque<Waiting>,
    bytes: usize,
}

impl Waiting {
    fn weight(&self) -> usize {
        PDU_BYTES + self.pdus.iter().map(Outgoing::weight).sum::<usize>()
    }

    pub fn is_ready(&self) -> bool {
        self.holds.is_free() && !self.awaits_data
    }
}

impl Queue {
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    pub fn push(&mut self, mut waiting: Waiting) {
        waiting.pdus.iter_mut().for_each(|out| out.pdu = out.pdu.clone().detached());
        self.bytes += waiting.weight();
        self.waiting.push_back(waiting);
    }

    pub fn pop_ready(&mut self) -> Option<Waiting> {
        self.waiting
            .pop_front_if(|first| first.is_ready())
            .inspect(|first| self.bytes -= first.weight())
    }

    pub fn requests(&self) -> impl Iterator<Item = &Header> {
        self.waiting.iter().map(|waiting| &waiting.request)
    }

    pub fn has(&self, tag: Tag) -> bool {
        self.waiting.iter().rev().any(|waiting| waiting.request.itt() == tag)
    }

    /// Changes the newest entry with this tag.
    pub fn change(&mut self, tag: Tag, change: impl FnOnce(&mut Waiting)) {
        if let Some(waiting) =
            self.waiting.iter_mut().rev().find(|waiting| waiting.request.itt() == tag)
        {
            self.bytes -= waiting.weight();
            change(waiting);
            self.bytes += waiting.weight();
        }
    }

    /// Adds unsolicited data to its command.
    pub fn add_data(&mut self, mut out: Outgoing) {
        let tag = out.pdu.header().itt();
        if let Some(waiting) =
            self.waiting.iter_mut().rev().find(|waiting| waiting.request.itt() == tag)
        {
            out.pdu = out.pdu.detached();
            self.bytes += out.weight();
            waiting.pdus.push(out);
        }
    }

    /// Returns whether a request may go that had to wait.
    pub fn lapse(&mut self, now: Instant) -> bool {
        let mut is_freed = false;
        for waiting in &mut self.waiting {
            is_freed |= waiting.holds.lapse(now);
            if !waiting.is_ready() {
                break;
            }
        }
        is_freed
    }

    pub fn next_lapse(&self) -> Option<Instant> {
        self.waiting.front()?.holds.next_lapse()
    }
}
