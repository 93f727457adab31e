//! Which rules a PDU meets. Nothing here has a side effect but [`Matcher::verdict`].

use std::cell::RefCell;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use super::active::ActiveRule;
use super::answer::{Refusal, is_target_reset};
use super::throttle::SessionLimiters;
use super::unknown_device::weigh_for_any_type;
use super::{Now, RuleSet, Verdict};
use crate::filter::{Given, Truth};
use crate::pdu::{Direction, Header, Opcode, Pdu, flag};
use crate::scsi::{Device, Extent, Lun, Reach, Sense};
use crate::table::{Action, DigestKind, Rule};
use crate::trace::{Command, Labels, PduRecord, Scope, View};

/// The rules that can concern one connection, in order.
#[derive(Default)]
pub struct Matcher {
    rules: Vec<Arc<ActiveRule>>,
    /// Each block at which some rule's answer may change.
    edges: Vec<u64>,
    /// The rule that denies the session for who it is.
    pub denied_by: Option<Arc<ActiveRule>>,
    /// Whether anything can be refused on this connection, be it only a copy.
    pub has_policy: bool,
    /// Whether a rule that refuses can match this very connection.
    pub has_own_policy: bool,
    pub hides: bool,
    pub protects: bool,
    pub holds: bool,
    /// Whether any rule looks at PDUs other than requests.
    watches_all: bool,
    /// Whether such a rule also holds or changes them.
    alters_any_pdu: bool,
    guards_luns: bool,
    /// The first rule that keeps this initiator from some blocks, on any target.
    bars_copies: Option<Arc<ActiveRule>>,
    /// The rules that each sort of PDU can meet at all, so that the others cost it nothing.
    shortlists: RefCell<foldhash::HashMap<Sort, Vec<usize>>>,
}

/// A PDU's opcode, with its command's LUN and all that decides the fields of [`Scope::Operation`].
type Sort = (u8, Option<(Lun, Option<Device>, u8, Option<u16>, bool)>, Case);
const MAX_SHORTLISTS: usize = 1024;
/// No disk has this block. Its byte offset can wrap in a target, as it does in tgt's UNMAP.
const WRAPPING_LBA: u64 = 1 << 48;

/// One LUN and one block that a PDU touches.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Case {
    lun: Given,
    lba: Given,
}

const AS_IT_IS: Case = Case { lun: Given::Read, lba: Given::Read };

fn weigh(active: &ActiveRule, view: &View<'_>, given: impl Fn(Scope) -> Given) -> Truth {
    match &active.rule.condition {
        None => Truth::TRUE,
        Some(filter) if active.names.device => {
            weigh_for_any_type(view, |view| filter.weigh(view, &given))
        }
        Some(filter) => filter.weigh(view, &given),
    }
}

fn view_of<'a>(labels: &'a Labels, pdu: Option<&'a PduRecord>) -> View<'a> {
    View { time: SystemTime::UNIX_EPOCH, labels: Some(labels), pdu, event: None }
}

/// A command that nobody sent, to ask what the rules would do with it.
fn imagined(cdb: &[u8], flags: u8, lun: Lun) -> PduRecord {
    let pdu: Pdu = Header::new(Opcode::SCSI_COMMAND).with_flag(flags, true).with_cdb(cdb).into();
    PduRecord {
        command: Some(Command { lun, ..Command::of(&pdu) }),
        ..PduRecord::bare(Direction::ToTarget, &pdu)
    }
}

/// The rule that denies a session for who it is.
pub fn session_denial<'a>(rule_set: &'a RuleSet, labels: &Labels) -> Option<&'a Arc<ActiveRule>> {
    let view = view_of(labels, None);
    // An allow that looks at the login itself may be what let the session in.
    let decides = |active: &&Arc<ActiveRule>| match active.rule.action {
        Action::Deny => {
            active.names.only_the_session() && weigh(active, &view, |_| Given::Read).can_hold
        }
        Action::Allow => {
            !active.names.lun
                && !active.names.command
                && weigh(active, &view, Given::only_the_session).can_hold
        }
        _ => false,
    };
    rule_set.iter().find(decides).filter(|active| active.rule.action == Action::Deny)
}

/// A copy names its disks by identifiers that the switch cannot tie to LUNs, and may name those of
/// another target. So it is refused if any read or write of this initiator could be.
fn copy_bar(rule_set: &RuleSet, labels: &Labels) -> Option<Arc<ActiveRule>> {
    let anywhere = |scope| match scope {
        Scope::Who | Scope::Operation | Scope::Command | Scope::Kind => Given::Read,
        _ => Given::Free,
    };
    let transfers = [0x08, 0x28, 0x88, 0xa8, 0x0a, 0x2a, 0x8a, 0xaa].map(|code| {
        imagined(&[code], if code & 2 == 0 { flag::READ } else { flag::WRITE }, Lun(0))
    });
    transfers.iter().find_map(|transfer| {
        let view = view_of(labels, Some(transfer));
        let decides = |active: &&Arc<ActiveRule>| match active.rule.action {
            Action::Allow => weigh(active, &view, anywhere) == Truth::TRUE,
            action => {
                action.refuses()
                    && suits(active, transfer)
                    && weigh(active, &view, anywhere).can_hold
            }
        };
        rule_set.iter().find(decides).filter(|active| active.rule.action.refuses()).cloned()
    })
}

/// The blocks that a command names, and any more that its length could cover: tgt lets the data of an
/// ORWRITE or a VERIFY run on. Plain reads and writes are trusted up to the largest block size.
fn blocks_at_risk(pdu: &PduRecord) -> Option<Extent> {
    let command = pdu.command?;
    let named = command.reach().extent()?;
    let bytes_per_block = match command.cdb.code() {
        _ if pdu.header.opcode() != Opcode::SCSI_COMMAND => return Some(named),
        0x08 | 0x28 | 0x88 | 0xa8 | 0x0a | 0x2a | 0x8a | 0xaa | 0xbe => 4096,
        // COMPARE AND WRITE carries each block twice.
        0x89 => 1024,
        _ => 512,
    };
    let covered = pdu.header.expected_length().div_ceil(bytes_per_block);
    Some(Extent { blocks: named.blocks.max(covered.into()), ..named })
}

/// Whether the PDU has the kinds of field that the rule names, and its action means anything for it.
fn suits(active: &ActiveRule, pdu: &PduRecord) -> bool {
    use Action::*;
    let (names, action, opcode) = (active.names, active.rule.action, pdu.header.opcode());
    // One deny may name commands and task management, joined by ||.
    let lacks_command = pdu.command.is_none() && (opcode, action) != (Opcode::TASK_REQUEST, Deny);
    if (names.command && lacks_command) || (names.lun && pdu.lun().is_none()) {
        return false;
    }
    let is_possible = match action {
        ReadOnly => pdu.command.is_some_and(|command| command.modifies()),
        Corrupt => {
            pdu.command.is_some_and(|command| command.is_read() || command.is_write())
                && matches!(opcode, Opcode::SCSI_COMMAND | Opcode::DATA_IN | Opcode::DATA_OUT)
        }
        BadDigest if active.rule.digest == Some(DigestKind::Header) || !pdu.digests.data => {
            pdu.digests.header && active.rule.digest != Some(DigestKind::Data)
        }
        BadDigest => {
            pdu.header.data_len() > 0
                || (opcode == Opcode::SCSI_COMMAND && pdu.header.expected_length() > 0)
        }
        _ => true,
    };
    is_possible
        && match (opcode, action) {
            (Opcode::SCSI_COMMAND, _) | (_, Allow) => true,
            (Opcode::LOGIN_REQUEST, _) => matches!(action, Deny | Alert),
            (Opcode::TASK_REQUEST, Deny | Alert | Hide) => true,
            (_, Deny | Hide | ReadOnly | Error) => false,
            (_, Stall) if names.only_the_session() => true,
            (_, Throttle) => names.kind && pdu.command.is_none() && !pdu.direction.is_from_target(),
            // Pings and task management keep a session alive, so they wait only if they are named.
            (_, Delay) if pdu.command.is_none() => names.kind,
            _ => names.pdu,
        }
}

/// Whether a rule that refuses names any PDU that can be refused.
pub fn can_refuse(rule: &Rule) -> bool {
    let Some(filter) = &rule.condition else { return true };
    let managing =
        (0..=0x7f).map(|function| Header::new(Opcode::TASK_REQUEST).with_flags(function));
    let others = managing
        .chain([Header::new(Opcode::LOGIN_REQUEST)])
        .filter(|_| rule.action == Action::Deny);
    others.chain([Header::new(Opcode::SCSI_COMMAND)]).any(|header| {
        let pdu = PduRecord::bare(Direction::ToTarget, &header.into());
        let view =
            View { time: SystemTime::UNIX_EPOCH, labels: None, pdu: Some(&pdu), event: None };
        filter
            .weigh(&view, &|scope| if scope == Scope::Kind { Given::Read } else { Given::Free })
            .can_hold
    })
}

impl Matcher {
    /// The rules that can concern its connection.
    pub fn rules(&self) -> &[Arc<ActiveRule>] {
        &self.rules
    }

    pub fn new(rule_set: &RuleSet, labels: &Labels, now: Instant) -> Self {
        let view = view_of(labels, None);
        let may_apply = |active: &&Arc<ActiveRule>| {
            // A policy that a newer table has removed still holds for whoever has the older set.
            (!active.rule.action.is_fault() || active.is_active(now))
                && weigh(active, &view, Given::only_the_session).can_hold
        };
        let rules: Vec<_> = rule_set.iter().filter(may_apply).cloned().collect();
        let conditions = rules.iter().filter_map(|active| active.rule.condition.as_ref());
        let mut edges: Vec<_> = conditions.flat_map(|filter| filter.edges(Scope::Lba)).collect();
        edges.sort_unstable();
        edges.dedup();
        let has =
            |actions: &[Action]| rules.iter().any(|active| actions.contains(&active.rule.action));
        let bars_copies = copy_bar(rule_set, labels);
        let has_policy = rules.iter().any(|active| active.rule.action.refuses());
        Self {
            edges,
            denied_by: session_denial(rule_set, labels).cloned(),
            has_own_policy: has_policy,
            has_policy: has_policy || bars_copies.is_some(),
            hides: has(&[Action::Hide]),
            protects: has(&[Action::ReadOnly]),
            holds: has(&[Action::Delay, Action::Throttle]),
            watches_all: rules.iter().any(|active| {
                (active.names.pdu && !active.rule.action.refuses())
                    || active.rule.action == Action::Stall
            }),
            alters_any_pdu: rules.iter().any(|active| {
                let action = active.rule.action;
                active.names.pdu && (action.is_fault() || action == Action::Throttle)
            }),
            guards_luns: has_policy && rules.iter().any(|active| active.names.lun),
            bars_copies,
            rules,
            shortlists: RefCell::default(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty() && self.bars_copies.is_none()
    }

    /// Whether the verdict on this command must wait for its parameter list.
    pub fn needs_list(&self, command: &Command) -> bool {
        (!self.edges.is_empty() && command.reach() == Reach::InList)
            || (self.has_policy && command.may_have_harmless_list())
    }

    /// Adds the index of each rule that this case meets, up to an allow or a deny.
    fn walk(&self, view: &View<'_>, pdu: &PduRecord, case: Case, met: &mut Vec<usize>) {
        let (is_endless, flushes_all) = pdu
            .command
            .map_or((false, false), |command| (command.writes_to_the_end(), command.flushes_all()));
        let is_for_tape = pdu.command.as_ref().is_some_and(Command::is_for_tape);
        let given = |scope| match scope {
            Scope::Lun => case.lun,
            Scope::Command if is_endless => Given::Free,
            Scope::Operation | Scope::Command | Scope::Lba if pdu.command.is_none() => {
                Given::Meaningless
            }
            Scope::Lba => case.lba,
            _ => Given::Read,
        };
        let of_the_sort = |scope| match scope {
            Scope::Who | Scope::Where => Given::Read,
            Scope::Lba if case.lba == Given::Read => Given::Free,
            Scope::Lun | Scope::Lba | Scope::Operation | Scope::Kind if pdu.command.is_some() => {
                given(scope)
            }
            _ => Given::Free,
        };
        let mut shortlists = self.shortlists.borrow_mut();
        if shortlists.len() >= MAX_SHORTLISTS {
            shortlists.clear();
        }
        let command = pdu.command.map(|command @ Command { cdb, lun, device, .. }| {
            (lun, device, cdb.code(), cdb.service_action(), command.modifies())
        });
        let shortlist =
            shortlists.entry((pdu.header.opcode().0, command, case)).or_insert_with(|| {
                // The sort does not say what the command would do to other types of device.
                let may_meet = |active: &ActiveRule| {
                    active.names.device || weigh(active, view, of_the_sort).can_hold
                };
                (0..self.rules.len()).filter(|index| may_meet(&self.rules[*index])).collect()
            });
        for (index, active) in shortlist
            .iter()
            .map(|index| (*index, &self.rules[*index]))
            .filter(|(_, active)| suits(active, pdu))
        {
            let action = active.rule.action;
            // Guarding block 0 must not take flushes away from the rest of the disk.
            let truth = weigh(active, view, |scope| match scope {
                Scope::Lba if flushes_all && action.refuses() => Given::Meaningless,
                // A tape has no block addresses. Only a policy must assume the worst.
                Scope::Lba if is_for_tape && !action.refuses() && action != Action::Allow => {
                    Given::Meaningless
                }
                scope => given(scope),
            });
            if truth.can_hold && (action != Action::Allow || !truth.can_fail) {
                met.push(index);
                if matches!(action, Action::Allow | Action::Deny) {
                    return;
                }
            }
        }
    }

    /// The rules that any block and any reading of the LUN meet. `list` is an UNMAP's.
    fn met(&self, view: &View<'_>, pdu: &PduRecord, list: Option<&[Extent]>) -> Vec<usize> {
        let mut met = Vec::new();
        let is_request = matches!(pdu.header.opcode(), Opcode::SCSI_COMMAND | Opcode::TASK_REQUEST);
        if !is_request && !self.watches_all && pdu.header.opcode() != Opcode::LOGIN_REQUEST {
            return met;
        }
        let lun = if is_target_reset(&pdu.header) { Given::Free } else { Given::Read };
        let alias = Lun::without_bus(pdu.header.lun().0)
            .filter(|_| is_request && self.guards_luns)
            .map(|lun| Given::Number(lun.0));
        let reached = if self.edges.is_empty() { None } else { blocks_at_risk(pdu) };
        let list =
            list.filter(|_| pdu.command.is_some_and(|command| command.reach() == Reach::InList));
        let extents = match list.unwrap_or(reached.as_slice()) {
            [.., last] if last.lba >= WRAPPING_LBA => &[Extent { lba: 0, blocks: u64::MAX }],
            extents => extents,
        };
        for lun in std::iter::once(lun).chain(alias) {
            if extents.is_empty() {
                self.walk(view, pdu, Case { lun, ..AS_IT_IS }, &mut met);
            }
            // Between two edges every block fares alike, so one of them stands for all.
            let stretch = |lba: u64| self.edges.partition_point(|edge| *edge <= lba);
            let mut done = 0;
            for extent in extents {
                let last = stretch(extent.lba.saturating_add(extent.blocks.saturating_sub(1)));
                for index in stretch(extent.lba).max(done)..=last {
                    let lba =
                        Given::Number(index.checked_sub(1).map_or(0, |before| self.edges[before]));
                    self.walk(view, pdu, Case { lun, lba }, &mut met);
                }
                done = done.max(last + 1);
            }
        }
        met.sort_unstable();
        met.dedup();
        met
    }

    /// Whether a PDU of a read or a write is sure to pass without any rule acting on it.
    ///
    /// The view has the header alone. It lacks what only following the PDU tells, such as its latency,
    /// so no answer is sure under a rule that acts on single PDUs.
    pub fn ignores(&self, view: &View<'_>) -> bool {
        !self.alters_any_pdu
            && view.pdu.is_some_and(|pdu| {
                self.met(view, pdu, None).is_empty() && self.unreadable_lun(pdu).is_none()
            })
    }

    /// Targets differ in how they read unusual LUN fields, so no rule on `lun` could be sure of one.
    fn unreadable_lun(&self, pdu: &PduRecord) -> Option<&Arc<ActiveRule>> {
        let is_addressed =
            matches!(pdu.header.opcode(), Opcode::SCSI_COMMAND | Opcode::TASK_REQUEST)
                && !is_target_reset(&pdu.header);
        let is_unreadable =
            self.guards_luns && is_addressed && pdu.lun().is_some_and(|lun| !lun.is_single_level());
        self.rules.iter().take_while(|_| is_unreadable).find(|active| active.rule.action.refuses())
    }

    /// Judges the first request of a login.
    pub fn judge_login(&self, labels: &Labels, request: &PduRecord, now: Now) -> Verdict {
        let view = View { time: now.wall, ..view_of(labels, Some(request)) };
        self.verdict(&view, None, &SessionLimiters::default(), now.instant)
    }

    /// Counts hits, draws random numbers and books throttles. `list` must be in order of block.
    pub fn verdict(
        &self,
        view: &View<'_>,
        list: Option<&[Extent]>,
        limiters: &SessionLimiters,
        now: Instant,
    ) -> Verdict {
        self.verdict_without(view, list, &[], limiters, now)
    }

    /// The same, leaving out the rules that have touched the PDU's task already.
    pub fn verdict_without(
        &self,
        view: &View<'_>,
        list: Option<&[Extent]>,
        touched: &[String],
        limiters: &SessionLimiters,
        now: Instant,
    ) -> Verdict {
        let mut verdict = Verdict::default();
        let Some(pdu) = view.pdu else { return verdict };
        let met = self.met(view, pdu, list);
        let is_new = |active: &&Arc<ActiveRule>| {
            !touched.iter().any(|name| name == active.rule.name.as_str())
        };
        let met = met.iter().map(|index| &self.rules[*index]).filter(is_new);
        met.clone().for_each(|active| verdict.add(active, pdu, now));
        self.add_safeguards(pdu, &mut verdict);
        if verdict.refusal.is_none() {
            met.filter(|active| active.rule.action == Action::Throttle)
                .for_each(|active| verdict.throttle(active, pdu, limiters, now));
        }
        verdict
    }

    /// What the policies alone say of a command that other rules have let wait.
    pub fn second_verdict(
        &self,
        labels: &Labels,
        command: &PduRecord,
        list: Option<&[Extent]>,
        now: Instant,
    ) -> Verdict {
        let mut verdict = Verdict::default();
        let met = self.met(&view_of(labels, Some(command)), command, list);
        let policies = met
            .iter()
            .map(|index| &self.rules[*index])
            .filter(|active| active.rule.action.refuses());
        policies.for_each(|active| verdict.add(active, command, now));
        self.add_safeguards(command, &mut verdict);
        verdict
    }

    /// Refuses a command that some target would frame wrongly, in the name of the first policy.
    pub fn refuse_unsafe(&self, verdict: &mut Verdict) {
        let mut policies = self
            .rules
            .iter()
            .filter(|active| active.rule.action.refuses())
            .chain(&self.bars_copies);
        if let Some(active) = policies.next().filter(|_| verdict.refusal.is_none()) {
            verdict.mark(active);
            (verdict.refusal, verdict.holds) =
                (Some(Refusal::sense(Sense::INVALID_OPERATION)), Default::default());
        }
    }

    /// Refuses what no rule could be sure of.
    fn add_safeguards(&self, pdu: &PduRecord, verdict: &mut Verdict) {
        if let Some(active) = self.unreadable_lun(pdu) {
            verdict.hide(active);
        }
        let is_copy = pdu.header.opcode() == Opcode::SCSI_COMMAND
            && pdu.command.is_some_and(|command| command.cdb.is_copy());
        if let Some(active) = self.bars_copies.as_ref().filter(|_| is_copy) {
            verdict.bar_copy(active);
        }
    }

    /// The rule that hides a LUN.
    pub fn hiding(&self, labels: &Labels, lun: Lun) -> Option<&Arc<ActiveRule>> {
        let (probe, mut met) = (imagined(&[0], 0, lun), Vec::new());
        self.walk(&view_of(labels, Some(&probe)), &probe, AS_IT_IS, &mut met);
        met.iter()
            .map(|index| &self.rules[*index])
            .find(|active| active.rule.action == Action::Hide)
    }

    /// The read-only rule that refuses every write to a command's LUN.
    pub fn protecting(&self, labels: &Labels, command: &Command) -> Option<&Arc<ActiveRule>> {
        let code = if command.is_for_tape() { 0x0a } else { 0x2a };
        let mut write = imagined(&[code], flag::WRITE, command.lun);
        write.command = write.command.map(|write| Command { device: command.device, ..write });
        let view = view_of(labels, Some(&write));
        let truth = |active: &ActiveRule| {
            weigh(active, &view, |scope| {
                if matches!(scope, Scope::Lba | Scope::Pdu) { Given::Free } else { Given::Read }
            })
        };
        let decides = |active: &&Arc<ActiveRule>| match active.rule.action {
            Action::Allow => truth(active).can_hold,
            action => action == Action::ReadOnly && truth(active) == Truth::TRUE,
        };
        self.rules.iter().find(decides).filter(|active| active.rule.action == Action::ReadOnly)
    }
}
