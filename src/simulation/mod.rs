//! Model initiators, one to three relays and the embedded target, joined in memory on a fake clock.
//!
//! A seed chooses the login keys, the connections, the I/O, how bytes are cut into reads, aborts and
//! resets, cuts, accelerated trunks, and rules that come and go. The same seed gives the same run. Each run checks that:
//!
//! - a health checker at each end of every connection finds no violation;
//! - an acknowledged write is on the disk, and a read returns what is there;
//! - no write lands that was refused, after it was aborted, or under a read-only rule;
//! - every task ends, and no connection ends without a cause;
//! - once all is idle, no relay awaits or holds anything, and no credit outlives its connection;
//! - without any rule or acceleration, the target receives the bytes that the initiator sent.
//!
//! `SIMULATION_SEEDS=0..100000 cargo test --lib simulation` runs other seeds than the usual ones.

mod choices;
mod context;
mod hop;
mod initiator;
mod ledger;
mod network;
mod path;
mod requests;
mod responses;
mod rule_list;
mod transcript;
mod wire;
mod world;

use choices::Choices;
use context::{Checked, Context};
use transcript::Transcript;
use world::World;

fn run(seed: u64, script: &[u8]) -> (Checked, Transcript) {
    let mut cx = Context::new(Choices::new(seed, script));
    let outcome = World::new(&mut cx).run(&mut cx);
    (outcome, cx.transcript)
}

/// For the fuzzer, whose input makes the run's choices.
pub fn run_script(script: &[u8]) {
    if let (Err(broken), transcript) = run(0, script) {
        panic!("{}\n{broken}", transcript.tail());
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    const USUAL_SEEDS: &str = "0..4000";

    #[test]
    fn every_seed_keeps_the_promises() {
        let seeds = std::env::var("SIMULATION_SEEDS").unwrap_or(USUAL_SEEDS.to_owned());
        let (first, end) = seeds.split_once("..").unwrap_or(("0", &seeds));
        let (first, end): (u64, u64) = (first.parse().unwrap(), end.parse().unwrap());
        let threads = std::thread::available_parallelism().unwrap().get();
        let failures_of = |thread| {
            let seeds = (first..end).skip(thread).step_by(threads);
            seeds.filter_map(|seed| Some((seed, run(seed, &[]).0.err()?))).collect::<Vec<_>>()
        };
        let mut failures: Vec<_> = std::thread::scope(|scope| {
            let running: Vec<_> =
                (0..threads).map(|thread| scope.spawn(move || failures_of(thread))).collect();
            running.into_iter().flat_map(|thread| thread.join().unwrap()).collect()
        });
        failures.sort_by_key(|(seed, _)| *seed);
        if let Some((seed, _)) = failures.first() {
            let mut kinds = BTreeMap::new();
            for (seed, broken) in &failures {
                let kind: String =
                    broken.0.chars().filter(|letter| !letter.is_ascii_digit()).collect();
                kinds.entry(kind).or_insert((0, format!("seed {seed}: {broken}"))).0 += 1;
            }
            let kinds: Vec<_> =
                kinds.values().map(|(count, first)| format!("{count} like {first}")).collect();
            panic!("seed {seed}: {}\n{}", run(*seed, &[]).1.tail(), kinds.join("\n"));
        }
    }

    #[test]
    fn many_runs_accelerate_writes() {
        let accelerates = |seed: &u64| {
            let mut cx = Context::new(Choices::new(*seed, &[]));
            World::new(&mut cx).run(&mut cx).is_ok() && cx.accelerated_writes > 0
        };
        assert!((0..200).filter(accelerates).count() > 20);
    }

    #[test]
    fn the_same_seed_gives_the_same_run() {
        for seed in 0..100 {
            assert!(run(seed, &[]).1 == run(seed, &[]).1, "seed {seed}");
        }
        assert!(run(0, &[]).1 != run(1, &[]).1);
    }
}
