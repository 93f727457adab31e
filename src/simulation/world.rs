//! One run: random steps, then quiet, then the checks at the end.

use std::time::Duration;

use super::context::{Broken, Checked, Context, check};
use super::hop::Hop;
use super::initiator::Initiator;
use super::ledger::BLOCKS;
use super::network::Network;
use crate::pdu::Direction;

/// Longer than anything that a rule of the run can hold back.
const TIME_TO_FINISH: Duration = Duration::from_secs(600);
/// Longer than the target waits for an initiator before it answers task management.
const TIME_TO_GIVE_UP: Duration = Duration::from_secs(10);
/// Longer than the relay and its monitor remember a task that has ended.
const TIME_TO_FORGET: Duration = Duration::from_secs(400);

/// The initiators and all that lies behind them.
pub struct World {
    initiators: Vec<Initiator>,
    network: Network,
    has_rules: bool,
    has_cuts: bool,
}

impl World {
    pub fn new(cx: &mut Context) -> Self {
        let network = Network::new(cx);
        let share = BLOCKS / 2;
        let count = 1 + u32::from(cx.choices.one_in(4));
        let initiator = |number| Initiator::new(number, number * share..(number + 1) * share, cx);
        let initiators = (0..count).map(initiator).collect();
        Self {
            initiators,
            network,
            has_rules: !cx.choices.one_in(8),
            has_cuts: cx.choices.one_in(4),
        }
    }

    pub fn run(&mut self, cx: &mut Context) -> Checked {
        for _ in 0..cx.choices.within(0..=3) {
            self.change_rules(cx);
        }
        for _ in 0..cx.choices.within(5..=60) * 5 {
            self.step(cx)?;
            check_ledger(cx)?;
        }
        self.finish(cx)
    }

    fn change_rules(&mut self, cx: &mut Context) {
        if self.has_rules {
            let index = cx.choices.below(self.network.switches.len());
            let what = self.network.switches[index].change(cx);
            cx.transcript.note(format!("switch {index} {what}"));
            self.network.publish_rules(cx);
        }
    }

    fn step(&mut self, cx: &mut Context) -> Checked {
        let Self { initiators, network, .. } = self;
        let index = cx.choices.below(initiators.len());
        let initiator = &mut initiators[index];
        let live: Vec<_> =
            (0..network.paths.len()).filter(|index| !network.paths[*index].is_gone()).collect();
        let kind = cx.choices.below(100);
        if live.is_empty() || kind < 8 {
            return initiator.connect(network, cx).map(drop);
        }
        let number = cx.choices.pick(&live);
        let (path, direction) = (&mut network.paths[number], cx.choices.pick(&Direction::BOTH));
        let (hop, wire) = (cx.choices.below(path.hops.len()), cx.choices.below(path.wires.len()));
        match kind {
            ..30 => initiator.begin_task(network, cx)?,
            30..55 => drop(path.step_hop(hop, direction, cx)?),
            55..65 => drop(path.step_target(cx)?),
            65..77 => {
                initiator.receive(cx.choices.pick(&[0, 0, 1, 1, 2, 3]), network, cx)?;
                initiator.carry_on(network, cx)?;
            }
            77..81 if network.pool.waiting() > 0 => {
                network.pool.run(cx.choices.below(network.pool.waiting()))
            }
            77..86 => drop(self.step_all(cx)?),
            86..92 => {
                let time = Duration::from_millis(cx.choices.pick(&[1, 1, 10, 10, 100, 700]));
                cx.advance(time)
            }
            92..95 => path.wires[wire].streams[direction].is_paused = cx.choices.one_in(2),
            95..98 => self.change_rules(cx),
            98 if self.has_rules => {
                cx.is_untouched = false;
                match (&path.hops[hop], cx.choices.one_in(6)) {
                    (Some(hop), true) => hop.relay.control.ask_logout(),
                    (Some(hop), false) => hop.relay.control.ping(Duration::ZERO),
                    (None, _) => {}
                }
            }
            99 if self.has_cuts => {
                cx.transcript.note(format!("#{number} is cut at wire {wire}"));
                path.wires[wire].reset();
            }
            _ => {}
        }
        Ok(())
    }

    /// Gives every part one turn. Returns whether anything moved.
    fn step_all(&mut self, cx: &mut Context) -> Checked<bool> {
        let Self { initiators, network, .. } = self;
        let mut has_moved = network.pool.waiting() > 0;
        while network.pool.waiting() > 0 {
            network.pool.run(0);
        }
        for path in network.paths.iter_mut().filter(|path| !path.is_gone()) {
            for hop in 0..path.hops.len() {
                has_moved |= path.step_hop(hop, Direction::ToTarget, cx)?;
            }
            has_moved |= path.step_target(cx)?;
            for hop in (0..path.hops.len()).rev() {
                has_moved |= path.step_hop(hop, Direction::ToInitiator, cx)?;
            }
        }
        for initiator in initiators {
            for cid in initiator.connections.keys().copied().collect::<Vec<_>>() {
                has_moved |= initiator.receive(cid, network, cx)?;
            }
            has_moved |= initiator.carry_on(network, cx)?;
        }
        check_ledger(cx)?;
        Ok(has_moved || network.pool.waiting() > 0)
    }

    /// Runs until nothing moves without time passing.
    fn settle(&mut self, cx: &mut Context) -> Checked {
        // One connection's turn can give another something to do, so it takes two quiet rounds.
        let mut quiet_rounds = 0;
        for _ in 0..10_000 {
            quiet_rounds = if self.step_all(cx)? { 0 } else { quiet_rounds + 1 };
            if quiet_rounds == 2 {
                return Ok(());
            }
        }
        Err(Broken("PDUs go back and forth for ever".to_owned()))
    }

    /// Lets time pass until every task has ended and, `until_free`, no rule holds anything.
    fn run_out(&mut self, until_free: bool, cx: &mut Context) -> Checked {
        let deadline = cx.now.instant + TIME_TO_FINISH;
        loop {
            self.settle(cx)?;
            let hops = || self.network.paths.iter().flat_map(|path| &path.hops).flatten();
            let task = self.initiators.iter().flat_map(|initiator| initiator.tasks.values()).next();
            if task.is_none() && !(until_free && hops().any(|hop| hop.relay.is_holding())) {
                return Ok(());
            }
            check!(
                cx.now.instant < deadline,
                "{}",
                task.map_or("a relay holds something for ever".to_owned(), |task| {
                    format!(
                        "the {} with tag {:#x} never ends",
                        task.request.header.opcode(),
                        task.request.header.itt().0
                    )
                })
            );
            let due = hops().map(|hop| hop.relay.poll_timeout()).fold(deadline, Ord::min);
            cx.advance(due.saturating_duration_since(cx.now.instant).max(Duration::from_millis(1)));
        }
    }

    fn finish(&mut self, cx: &mut Context) -> Checked {
        cx.transcript.note("no more tasks begin".to_owned());
        for wire in self.network.paths.iter_mut().flat_map(|path| &mut path.wires) {
            Direction::BOTH
                .into_iter()
                .for_each(|direction| wire.streams[direction].is_paused = false);
        }
        // With the rules left in force, a task that only their removal would free is found.
        if cx.choices.one_in(2) {
            self.run_out(false, cx)?;
        }
        cx.transcript.note("all rules are removed".to_owned());
        self.network.switches.iter_mut().for_each(|switch| switch.clear(cx));
        self.network.publish_rules(cx);
        self.run_out(true, cx)?;
        for initiator in &mut self.initiators {
            // A new session ends the writes of a lost one.
            if initiator.session.is_none() {
                initiator.connect(&mut self.network, cx)?;
            }
        }
        self.settle(cx)?;
        self.check_hops("a task is still awaited", |hop| !hop.monitor.journal.lock().is_waiting)?;
        for path in self.network.paths.iter().filter(|path| cx.is_untouched && !path.is_gone()) {
            check!(
                path.at_initiator.requests == path.at_target.requests,
                "some bytes never reached the target"
            );
        }
        // One review notices that a stand-in was skipped, and a later one forgets it.
        for time in [TIME_TO_GIVE_UP, TIME_TO_FORGET, TIME_TO_FORGET] {
            cx.advance(time);
            self.settle(cx)?;
        }
        self.check_hops("a task is still remembered", |hop| hop.relay.has_no_tasks())?;
        cx.accelerated_writes = self.network.savings.view().accelerated_writes;
        self.network.paths.clear();
        check!(self.network.credit() == 0, "credit has outlived its connection");
        Ok(())
    }

    fn check_hops(&self, otherwise: &str, is_well: impl Fn(&Hop) -> bool) -> Checked {
        for (number, path) in self.network.paths.iter().enumerate() {
            for (index, hop) in path.hops.iter().enumerate() {
                check!(
                    hop.as_ref().is_none_or(&is_well),
                    "all is idle, but on #{number} at switch {index} {otherwise}"
                );
            }
        }
        Ok(())
    }
}

fn check_ledger(cx: &Context) -> Checked {
    cx.ledger.lock().broken.take().map_or(Ok(()), |why| Err(Broken(why)))
}
