//! An initiator, a switch and a target under a seeded run of cuts, delays, aborts and rule changes.
//! Each write has a number of its own, so every block shows which one landed last.

use std::collections::HashMap;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::sites::RAM_LUN;
use crate::support::*;

const BLOCKS: usize = 8;
const STEPS: usize = 400;

struct Simulation<'a> {
    switch: &'a Switch,
    dice: Xoshiro256PlusPlus,
    host: Host,
    /// For each block, the writes that it may hold: the last acknowledged, and any of unknown fate since.
    possible: [Vec<u32>; BLOCKS],
    /// By tag: the block, and the write's number unless it is a read.
    open: HashMap<u32, (usize, Option<u32>)>,
    last_write: u32,
    acknowledged: usize,
}

impl Simulation<'_> {
    fn submit(&mut self, block: usize, is_write: bool) {
        while self.open.values().any(|(busy, _)| *busy == block) {
            self.take_one();
        }
        self.last_write += 1;
        let (data, start) = if is_write {
            (self.last_write.to_be_bytes().repeat(128), "8a00")
        } else {
            (Vec::new(), "8800")
        };
        let command =
            self.host.command(&cdb16(start, block as u64, 1), data.len(), 512 - data.len());
        let tag = self.host.send(command.with_data(&data));
        self.open.insert(tag, (block, is_write.then_some(self.last_write)));
        self.possible[block].extend(is_write.then_some(self.last_write));
    }

    fn take_one(&mut self) -> Pdu {
        let pdu = self.host.receive();
        if !matches!(pdu.opcode(), RESPONSE | DATA_IN) {
            return pdu;
        }
        let (block, write) =
            self.open.remove(&pdu.get(ITT)).expect("no answer comes after an abort");
        let possible = &mut self.possible[block];
        match (write, pdu.header[3]) {
            (Some(write), 0) => {
                (*possible, self.acknowledged) = (vec![write], self.acknowledged + 1)
            }
            (Some(refused), _) => possible.retain(|write| *write != refused),
            (None, 0) => {
                let found = u32::from_be_bytes(pdu.data[..4].try_into().unwrap());
                assert!(
                    possible.contains(&found),
                    "block {block} holds write {found}, not one of {possible:?}"
                );
                *possible = vec![found];
            }
            (None, _) => {}
        }
        pdu
    }

    fn abort(&mut self) {
        let mut request = Pdu::new(TASK | IMMEDIATE, 0x82).set(ITT, 1 << 30).set(TTT, RESERVED);
        let only = self.open.keys().min().copied().filter(|_| self.dice.random());
        if let Some(tag) = only {
            request = request.put(1, &[0x81]).set(TTT, tag).set(32, tag);
        }
        self.host.send(request);
        while self.take_one().opcode() != 0x22 {}
        self.open.retain(|tag, _| only.is_some_and(|only| only != *tag));
    }

    /// The old connection is reset, closed by the switch, or left for the new login to replace.
    fn reconnect(&mut self) {
        let how = self.dice.random_range(0..3);
        if how == 0 {
            let id = &self.switch.wait_for_sessions(1)[0]["id"];
            self.switch.ask(&self.switch.token(), &format!("POST sessions/{id}/close"), "");
        } else if how == 1 {
            self.host.wire.stream.shutdown(std::net::Shutdown::Both).unwrap();
        }
        std::mem::replace(&mut self.host, Host::of(self.switch)).wire.reset();
        self.open.clear();
    }

    fn change_rules(&mut self, count: usize) {
        let rule = |name: usize| {
            let choices = [
                json!({ "action": "delay", "delay": "1ms..30ms", "probability": 0.5, "seed": name }),
                json!({ "action": "stall", "delay": "20ms", "probability": 0.1, "seed": name }),
                json!({ "action": "error", "status": "BUSY", "probability": 0.2, "seed": name }),
                json!({ "action": "split" }),
                json!({ "action": "throttle", "iops": 200 }),
                json!({ "action": "read-only" }),
            ];
            let mut rule: Value = choices.choose(&mut self.dice).unwrap().clone();
            rule["name"] = name.to_string().into();
            rule["match"] = format!("scsi.lba >= {}", self.dice.random_range(0..BLOCKS)).into();
            rule
        };
        let table = json!({ "rule": (0..count).map(rule).collect::<Vec<_>>() }).to_string();
        assert_eq!(self.switch.ask(&self.switch.token(), "PUT table", &table).0, 200);
    }

    fn run(mut self) {
        for _ in 0..STEPS {
            let (block, count) = (self.dice.random_range(0..BLOCKS), self.dice.random_range(0..4));
            match self.dice.random_range(0..20) {
                0 => self.reconnect(),
                1 => self.change_rules(count),
                2 | 3 => self.abort(),
                step => self.submit(block, step % 2 == 0),
            }
        }
        self.change_rules(0);
        (0..2 * BLOCKS).for_each(|block| self.submit(block % BLOCKS, false));
        while !self.open.is_empty() {
            self.take_one();
        }
        assert!(self.acknowledged > 0 && self.possible.iter().all(|writes| writes.len() == 1));
    }
}

#[test]
fn no_acknowledged_write_is_lost_and_no_stale_one_lands() {
    let seeds = std::env::var("SIMULATION_SEEDS").map_or(6, |count| count.parse().unwrap());
    for seed in 0..seeds {
        eprintln!("seed {seed}");
        let disk = Switch::with_disk("", RAM_LUN);
        let switch = Switch::start(&format!("--allow-faults --upstream {}", disk.portal()));
        let (dice, possible) =
            (Xoshiro256PlusPlus::seed_from_u64(seed), [(); BLOCKS].map(|()| vec![0]));
        Simulation {
            switch: &switch,
            dice,
            host: Host::of(&switch),
            possible,
            open: HashMap::new(),
            last_write: 0,
            acknowledged: 0,
        }
        .run();
        assert_eq!([switch.violations(), disk.violations()].concat(), [""; 0]);
    }
}
