//! Command and status numbering (RFC 7143, 4.2.2).

use super::Seen;
use super::findings::Findings;
use crate::login::Key;
use crate::pdu::{Header, Opcode, Sn};
use crate::trace::Party;
use crate::trace::finding_names::Finding;

/// Each number is None until it has been seen.
#[derive(Default)]
pub struct Numbering {
    next_cmd_sn: Option<Sn>,
    max_cmd_sn: Option<Sn>,
    next_stat_sn: Option<Sn>,
    /// Set once commands have come out of order, after which a lower number may fill a hole.
    has_holes: bool,
}

impl Numbering {
    /// `is_alone`: no other connection takes CmdSNs. `may_repeat`: recovery is under way.
    pub fn check(
        &mut self,
        seen: &Seen<'_>,
        is_alone: bool,
        may_repeat: bool,
        found: &mut Findings,
    ) {
        let header = seen.header;
        match header.opcode() {
            Opcode::LOGIN_REQUEST if !seen.is_logged_in => self.next_cmd_sn = Some(header.cmd_sn()),
            // The numbers of a refusal mean nothing (11.13.4).
            Opcode::LOGIN_RESPONSE if !header.login_status().is_success() => {}
            _ if seen.party == Party::Target => {
                self.check_status(header, may_repeat, found);
                self.check_window(seen, is_alone, found);
            }
            opcode => {
                // One too many is a common slip that harms nobody.
                if let Some(next) = self.next_stat_sn.filter(|next| {
                    next.plus(1).precedes(header.exp_stat_sn()) && header.exp_stat_sn() != Sn(0)
                }) {
                    found.add(Finding::StatSn, Party::Initiator, format_args!("sent ExpStatSN {}, which acknowledges responses that were never sent; the next is {}", header.exp_stat_sn().0, next.0));
                }
                if opcode.is_request() && !header.is_immediate() {
                    let may_retry = may_repeat
                        || seen.agreed.is_none_or(|agreed| agreed[Key::ErrorRecoveryLevel] > 0);
                    self.check_command(header, is_alone, may_retry, found);
                }
            }
        }
    }

    fn check_command(
        &mut self,
        header: &Header,
        is_alone: bool,
        may_retry: bool,
        found: &mut Findings,
    ) {
        let (opcode, cmd_sn) = (header.opcode(), header.cmd_sn());
        if let Some(max) = self.max_cmd_sn.filter(|max| is_alone && max.precedes(cmd_sn)) {
            let what = format_args!(
                "sent a {opcode} with CmdSN {}, past MaxCmdSN {}; the target will ignore it",
                cmd_sn.0, max.0
            );
            self.has_holes = true;
            return found.add(Finding::Window, Party::Initiator, what);
        }
        let next = self.next_cmd_sn.unwrap_or(cmd_sn);
        if cmd_sn.precedes(next) {
            if !may_retry && !self.has_holes {
                found.add(Finding::CmdSn, Party::Initiator, format_args!("sent a {opcode} with the used CmdSN {} where {} was due; the target will ignore it", cmd_sn.0, next.0));
            }
            return;
        }
        if cmd_sn != next && is_alone {
            self.has_holes = true;
            found.add(Finding::CmdSn, Party::Initiator, format_args!("sent a {opcode} with CmdSN {} where {} was due; the target will wait for the missing one", cmd_sn.0, next.0));
        }
        self.next_cmd_sn = Some(cmd_sn.plus(1));
    }

    fn check_status(&mut self, header: &Header, may_repeat: bool, found: &mut Findings) {
        if !header.takes_stat_sn() {
            return;
        }
        let stat_sn = header.stat_sn();
        let next = self.next_stat_sn.unwrap_or(stat_sn);
        if stat_sn.precedes(next) && may_repeat {
            return;
        }
        if stat_sn != next {
            found.add(
                Finding::StatSn,
                Party::Target,
                format_args!(
                    "sent a {} with StatSN {} where {} was due",
                    header.opcode(),
                    stat_sn.0,
                    next.0
                ),
            );
        }
        self.next_stat_sn = Some(stat_sn.plus(1));
    }

    fn check_window(&mut self, seen: &Seen<'_>, is_alone: bool, found: &mut Findings) {
        let (expected, max) = (seen.header.exp_cmd_sn(), seen.header.max_cmd_sn());
        if max.plus(1).precedes(expected) {
            if seen.is_logged_in {
                found.add(
                    Finding::Window,
                    Party::Target,
                    format_args!(
                        "sent MaxCmdSN {}, more than one below its ExpCmdSN {}",
                        max.0, expected.0
                    ),
                );
            }
            return;
        }
        if self.max_cmd_sn.is_none_or(|earlier| earlier.precedes(max)) {
            self.max_cmd_sn = Some(max);
        }
        match self.next_cmd_sn {
            // Initiators start from the target's number, even where that differs from their own.
            _ if !seen.is_logged_in => self.next_cmd_sn = Some(expected),
            // Some targets count an immediate request, and initiators take no notice.
            Some(next) if is_alone && !self.has_holes && next.plus(1).precedes(expected) => {
                found.add(Finding::CmdSn, Party::Target, format_args!("sent ExpCmdSN {}, which acknowledges commands that were never sent; the next is {}", expected.0, next.0));
            }
            _ => {}
        }
    }
}
