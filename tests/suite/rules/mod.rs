//! Every action on the wire. Each case runs with the rules in front of a local disk and in front of
//! a relayed one; `peers/rules.rs` runs them in front of tgt. The recipes come from `docs/rules.md`.

mod admission;
mod connections;
mod faults;
mod framing;
mod holding;
mod lifetimes;
mod matching;
mod policies;
mod routes;

use crate::support::*;

pub type Case = fn(&Bench);

pub fn cases() -> impl Iterator<Item = &'static Case> {
    policies::CASES.iter().chain(faults::CASES)
}

/// LUNs 1 and 2 behind a switch with rules.
pub struct Bench {
    pub front: Switch,
    /// The switch at the other end of its upstream leg, whose health checker watches that leg.
    witness: Option<Switch>,
    base_table: String,
}

fn disks() -> String {
    let lun = |id| format!("[[target.lun]]\nid = {id}\nram = true\nsize = '8MiB'\n");
    format!("[[target]]\nname = '{DISK}'\n{}{}", lun(1), lun(2))
}

/// The documented entries with these names.
pub fn recipes(names: &str) -> String {
    let entries = include_str!("../../../docs/rules.md")
        .split("```toml")
        .skip(1)
        .flat_map(|block| block.split("```").next().unwrap().split("\n\n"));
    let find = |name| {
        entries
            .clone()
            .find(|entry| entry.contains(&format!("name = \"{name}\"")))
            .unwrap()
            .to_owned()
            + "\n"
    };
    names.split(' ').map(find).collect()
}

pub fn rule(condition: &str, action: &str, keys: &str) -> String {
    format!("[[rule]]\nname = '{action}'\nmatch = '{condition}'\naction = '{action}'\n{keys}\n")
}

/// Checks that nothing arrives for a while.
#[track_caller]
fn assert_silent(wire: &Wire) {
    wire.stream.set_read_timeout(Some(std::time::Duration::from_millis(300))).unwrap();
    assert_eq!(
        wire.stream.peek(&mut [0]).map_err(|error| error.kind()),
        Err(std::io::ErrorKind::WouldBlock)
    );
    wire.stream.set_read_timeout(Some(PATIENCE)).unwrap();
}

impl Bench {
    pub fn local() -> Self {
        Self {
            front: Switch::with_table_and(&disks(), "--allow-faults"),
            witness: None,
            base_table: disks(),
        }
    }

    pub fn relayed(witness: Switch) -> Self {
        let front = Switch::start(&format!("--allow-faults --upstream {}", witness.portal()));
        Self { front, witness: Some(witness), base_table: String::new() }
    }

    pub fn set(&self, rules: &str) {
        let table = format!("{}\n{rules}", self.base_table);
        self.front.apply(if table.trim().is_empty() { "rule = []" } else { &table }).ok();
    }

    pub fn host(&self, name: &str, keys: &str) -> Host {
        // tgt would offer these itself, which takes another round.
        let unsaid = ["HeaderDigest=None", "DataDigest=None", "InitialR2T=Yes"]
            .into_iter()
            .filter(|pair| !keys.contains(&pair[..10]));
        let keys = &unsaid.fold(keys.to_owned(), |keys, pair| keys + " " + pair);
        let mut host = Host::log_in(self.front.portal(), &format!("iqn.2026-12.test:{name}"), keys);
        for lun in [2, 1] {
            host.lun = lun;
            (0..4).find(|_| !host.test_unit_ready().starts_with("06"));
        }
        host
    }

    pub fn hits(&self) -> Vec<u64> {
        self.front
            .get("rules")
            .as_array()
            .unwrap()
            .iter()
            .map(|rule| rule["hits"].as_u64().unwrap())
            .collect()
    }

    /// Runs the cases, and checks that neither leg saw anything wrong but the digests that were spoiled.
    pub fn run_all(&self) {
        for case in cases() {
            self.set("");
            case(self);
            for switch in [Some(&self.front), self.witness.as_ref()].into_iter().flatten() {
                let violations: Vec<_> = switch
                    .violations()
                    .into_iter()
                    .filter(|message| !message.contains("digest is wrong"))
                    .collect();
                assert_eq!(violations, [""; 0]);
            }
        }
    }
}

#[test]
fn every_action_works_for_a_local_disk() {
    Bench::local().run_all();
}

#[test]
fn every_action_works_for_a_relayed_disk() {
    Bench::relayed(Switch::with_table(&disks())).run_all();
}

#[test]
fn a_wrong_rule_is_refused_and_faults_need_their_flag() {
    let switch = Switch::start("--allow-faults");
    for (rules, message) in [
        (rule("lun == 1", "delay", ""), "rule[0].delay"),
        (rule("lun == 1", "deny", "probability = 0.5"), "only for faults"),
        (rule("lun == 1", "split", "probability = 2"), "from 0 to 1"),
        (rule("lun == 1", "error", "sense = '3/11'"), "such as 03/11/00"),
        (rule("scsi.modifies", "hide", ""), "hidden from every command"),
        (rule("latency > 1s", "deny", ""), "no latency"),
        (rule("scsi.op == \"WRTE(10)\"", "deny", ""), "did you mean"),
        (rule("meaning == \"ABORT TSAK\"", "deny", ""), "did you mean"),
        (rule("pdu == NOP-Out", "deny", ""), "leaves alone"),
        (rule("iscsi.lun == 1", "deny", ""), "several encodings"),
        (rule("lun == 1", "split", "expires = 2026-12-31"), "neither a time"),
        (rule("lun == 1", "explode", ""), "unknown variant"),
    ] {
        switch.apply(&rules).fails(2, message);
    }
    switch.apply(&recipes("mask-lun-2 slow-writes slow-disk")).ok();
    let exported = switch.cli("export").ok();
    assert!(switch.cli("rule list").ok().contains("FAULT"));

    let switch = switch.restart("");
    assert_eq!(switch.get("rules")[1]["state"], "off");
    assert!(switch.apply(&exported).ok().contains("No changes"));
    switch.cli("rule add cut --action disconnect").fails(2, "--allow-faults");
    switch.cli("rule reset").ok();
    assert_eq!(switch.get("rules").as_array().unwrap().len(), 2);
}
