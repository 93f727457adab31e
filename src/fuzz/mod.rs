//! A target for each parser of our own. `tests/tools/fuzz` runs them under libFuzzer, and the test
//! below on seeded mutations. Any panic is a finding; add its input to `tests/fuzz/NAME/`.

mod parsers;
mod seeds;
mod session;

struct Target {
    name: &'static str,
    run: fn(&[u8]),
    seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: [Target; 9] = [
    Target { name: "framing", run: parsers::framing, seeds: seeds::framing },
    Target { name: "login", run: parsers::login, seeds: seeds::login },
    Target { name: "session", run: session::pdus, seeds: seeds::session },
    Target { name: "scsi", run: session::commands, seeds: seeds::scsi },
    Target { name: "filter", run: parsers::filter, seeds: seeds::filter },
    Target { name: "capture", run: parsers::capture, seeds: seeds::capture },
    Target { name: "greeting", run: parsers::greeting, seeds: seeds::greeting },
    Target { name: "table", run: parsers::table, seeds: seeds::table },
    Target { name: "relay", run: crate::simulation::run_script, seeds: seeds::relay },
];

/// The target that `FUZZ_TARGET` names, whose seeds go into the directory `FUZZ_CORPUS`.
#[cfg(all(feature = "fuzz", not(test)))]
static CHOSEN: std::sync::LazyLock<fn(&[u8])> = std::sync::LazyLock::new(|| {
    let [name, corpus] =
        ["FUZZ_TARGET", "FUZZ_CORPUS"].map(|name| std::env::var(name).expect(name));
    let target = TARGETS.iter().find(|target| target.name == name).expect("a known target");
    for (index, seed) in (target.seeds)().iter().enumerate() {
        std::fs::write(format!("{corpus}/seed-{index}"), seed).expect("a corpus directory");
    }
    target.run
});

#[cfg(all(feature = "fuzz", not(test)))]
libfuzzer_sys::fuzz_target!(init: std::sync::LazyLock::force(&CHOSEN), |input: &[u8]| CHOSEN(input));

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::seq::IndexedRandom;
    use rand::{RngExt, SeedableRng};

    use super::TARGETS;

    fn mutate(input: &mut Vec<u8>, rng: &mut Xoshiro256PlusPlus) {
        let [at, other] = [(); 2].map(|()| rng.random_range(0..input.len()));
        match rng.random_range(0..8) {
            0 => input.truncate(at + 1),
            1 => drop(input.splice(at..at, input[other..input.len().min(other + 64)].to_vec())),
            2..=4 => input[at] = [0, 1, 0x7f, 0x80, 0xff][other % 5],
            _ => input[at] = rng.random(),
        }
    }

    #[test]
    fn no_mutation_and_no_earlier_finding_upsets_a_parser() {
        for target in TARGETS {
            let findings = std::fs::read_dir(format!(
                "{}/tests/fuzz/{}",
                env!("CARGO_MANIFEST_DIR"),
                target.name
            ));
            findings
                .into_iter()
                .flatten()
                .for_each(|file| (target.run)(&std::fs::read(file.unwrap().path()).unwrap()));
            let (seeds, mut rng) = ((target.seeds)(), Xoshiro256PlusPlus::seed_from_u64(7143));
            for _ in 0..1500 {
                let mut input = seeds.choose(&mut rng).unwrap().clone();
                (0..rng.random_range(0..6)).for_each(|_| mutate(&mut input, &mut rng));
                let outcome = std::panic::catch_unwind(|| (target.run)(&input));
                assert!(outcome.is_ok(), "{}: {}", target.name, hex::encode(&input));
            }
        }
    }
}
