//! Requests that wait, in order of CmdSN.

use std::collections::VecDeque;
use std::time::Instant;

use super::output_queue::{Outgoing, PDU_BYTES};
use crate::pdu::{Header, Opcode, Pdu, Tag};
use crate::rules::hold::Holds;

/// The window that the initiator is told keeps a queue under this.
pub const USUAL_BYTES: u32 = 16 << 20;
/// For a window that was granted before the rule came, or an initiator that ignores it.
const MAX_BYTES: usize = 64 << 20;
/// Each new request searches the queue.
pub const MAX_REQUESTS: usize = 4096;

pub struct Waiting {
    /// As it will go upstream, but for a plug's tag.
    pub request: Header,
    /// The request or its stand-in, and its unsolicited data.
    pub pdus: Vec<Outgoing>,
    pub holds: Holds,
    /// Set until the initiator has sent the data that must come first.
    pub awaits_data: bool,
    /// The task management request that will abort it, unless the upstream declines.
    pub managed_by: Option<Tag>,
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
        self.holds.is_free() && !self.awaits_data && self.managed_by.is_none()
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

    /// The SCSI commands that are to go upstream as they are.
    pub fn commands(&self) -> Vec<Pdu> {
        let first_pdus = self.waiting.iter().filter_map(|waiting| Some(&waiting.pdus.first()?.pdu));
        first_pdus.filter(|pdu| pdu.opcode() == Opcode::SCSI_COMMAND).cloned().collect()
    }

    /// Lets go of the commands that waited for that task management request, and returns their tags.
    pub fn settle(&mut self, request: Tag) -> Vec<Tag> {
        let settled = |waiting: &mut Waiting| {
            waiting.managed_by.take_if(|tag| *tag == request).map(|_| waiting.request.itt())
        };
        self.waiting.iter_mut().filter_map(settled).collect()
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
