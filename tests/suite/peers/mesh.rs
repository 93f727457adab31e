//! The four sites of `docs/sites.md`, each in a network namespace, with QEMU writing through them.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::{Tgt, run};
use crate::support::*;

const TARGET: &str = "iqn.2003-01.com.example:data";
/// Site A is 10.0.AB.A on its link with site B.
const LINKS: [(usize, usize); 4] = [(1, 2), (1, 3), (2, 4), (3, 4)];
const BLOCKS: usize = 32;
const BLOCK: usize = 64 * 1024;

struct Mesh(TempDir);

impl Mesh {
    fn new() -> Self {
        let mesh = Self(TempDir::new().unwrap());
        for site in 1..=4 {
            run(&format!("ip netns add {}", mesh.namespace(site))).ok();
            mesh.ip(site, "link set lo up");
        }
        mesh.ip(1, "address add 10.0.1.1/24 dev lo");
        for (a, b) in LINKS {
            mesh.ip(
                a,
                &format!("link add to{b} type veth peer name to{a} netns {}", mesh.namespace(b)),
            );
            for (here, there) in [(a, b), (b, a)] {
                mesh.ip(here, &format!("address add 10.0.{a}{b}.{here}/24 dev to{there}"));
                mesh.ip(here, &format!("link set to{there} up"));
            }
        }
        mesh
    }

    fn namespace(&self, site: usize) -> String {
        format!("site{site}{}", self.0.path().file_name().unwrap().display())
    }

    fn ip(&self, site: usize, words: &str) {
        run(&format!("ip -n {} {words}", self.namespace(site))).ok();
    }

    fn at(&self, site: usize, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.current_dir(&self.0).args(["netns", "exec", &self.namespace(site), program]);
        command
    }

    fn switch(&self, site: usize, words: &str) -> Command {
        let mut command = self.at(site, &binary());
        command.args(["--data-dir", &format!("site{site}")]).args(words.split(' '));
        command
    }

    fn start(&self, site: usize) -> Process {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.0.path().join(format!("{site}.log")))
            .unwrap();
        let process = Process::spawn(
            self.switch(site, &format!("run --name site{site} --listen 0.0.0.0")).stderr(log),
        );
        wait_for("a switch", || {
            (Ran::of(&mut self.switch(site, "sessions")).code == 0).then_some(())
        });
        process
    }

    fn ask(&self, site: usize, words: &str) -> String {
        Ran::of(&mut self.switch(site, words)).ok()
    }

    fn apply_the_documented_tables(&self) {
        let keys: Vec<_> = (1..=4).map(|site| self.ask(site, "trunk key")).collect();
        for site in 1..=4 {
            let after_title = include_str!("../../../docs/sites.md")
                .split(&format!("# site{site}.toml"))
                .nth(1)
                .unwrap();
            let table = after_title.split("```").next().unwrap().to_owned();
            let table = keys.iter().zip(1..).fold(table, |table, (key, site)| {
                table.replace(&format!("KEY OF SITE {site}"), key.trim())
            });
            fs::write(self.0.path().join("table.toml"), table).unwrap();
            self.ask(site, "apply table.toml");
        }
    }

    /// Frames to an address that nobody has vanish without a word.
    fn black_hole_site_2(&self, is_on: bool) {
        for (here, there, link) in [(1, 2, 12), (2, 1, 12), (2, 4, 24), (4, 2, 24)] {
            let neighbour = format!("10.0.{link}.{there} dev to{there}");
            self.ip(
                here,
                &if is_on {
                    format!("neighbour replace {neighbour} lladdr 02:00:00:00:00:99")
                } else {
                    format!("neighbour delete {neighbour}")
                },
            );
        }
    }

    fn wait_for_the_primary(&self) {
        wait_for("site 2", || {
            self.ask(1, "route hops")
                .lines()
                .any(|line| line.contains("site2") && line.contains("  up"))
                .then_some(())
        });
    }
}

impl Drop for Mesh {
    fn drop(&mut self) {
        for site in 1..=4 {
            run(&format!("ip netns delete {}", self.namespace(site)));
            if std::thread::panicking() {
                eprintln!(
                    "--- site {site}\n{}",
                    fs::read_to_string(self.0.path().join(format!("{site}.log")))
                        .unwrap_or_default()
                );
            }
        }
    }
}

/// qemu-io, which writes each round's number over the same blocks.
struct Writer {
    qemu: Process,
    output: BufReader<std::process::ChildStdout>,
    round: u8,
}

impl Writer {
    fn new(mesh: &Mesh, round: u8) -> Self {
        let mut command = mesh.at(1, "timeout");
        command.args([
            "100",
            "stdbuf",
            "-oL",
            "qemu-io",
            "-f",
            "raw",
            "-t",
            "none",
            &format!("iscsi://10.0.1.1/{TARGET}/1"),
        ]);
        let mut qemu = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        Self { output: BufReader::new(qemu.0.stdout.take().unwrap()), qemu, round }
    }

    fn expect(&mut self, command: &str, answer: &str, count: usize) {
        writeln!(self.qemu.0.stdin.as_mut().unwrap(), "{command}").unwrap();
        let lines = (&mut self.output)
            .lines()
            .map(Result::unwrap)
            .inspect(|line| assert!(!line.contains("fail"), "{line}"));
        assert_eq!(lines.filter(|line| line.contains(answer)).take(count).count(), count);
    }

    /// `upset` comes while the writes are in flight. Returns how long they took from then.
    fn write(&mut self, upset: impl FnOnce()) -> Duration {
        self.round += 1;
        let sizes = format!(" {BLOCK}").repeat(BLOCKS);
        self.expect(&format!("aio_write -P {} 0{sizes}", self.round), "", 0);
        upset();
        let start = Instant::now();
        self.expect("", "wrote", 1);
        self.round += 1;
        self.expect(&format!("writev -P {} 0{sizes}", self.round), "wrote", 1);
        let took = start.elapsed();
        self.verify();
        took
    }

    fn verify(&mut self) {
        self.expect(&format!("read -P {} 0 {}", self.round, BLOCKS * BLOCK), "read ", 1);
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        drop(self.qemu.0.stdin.take());
        if std::thread::panicking() {
            self.qemu.signal(rustix::process::Signal::TERM);
        }
        let _ = self.qemu.0.wait();
    }
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn writes_go_on_by_site_3_when_site_2_is_killed_or_black_holed() {
    let mesh = Mesh::new();
    let tgt = Tgt::start_by(mesh.at(4, "tgtd"), "127.0.0.1:3261".parse().unwrap(), TARGET, 8 << 20);
    let mut switches: Vec<_> = (1..=4).map(|site| mesh.start(site)).collect();
    mesh.apply_the_documented_tables();
    let listed = Ran::of(mesh.at(1, "iscsi-ls").arg("iscsi://10.0.1.1")).ok();
    assert_eq!(listed.trim(), format!("Target:{TARGET} Portal:10.0.1.1:3260,1"));
    let path_is = |middle: &str| {
        let sessions: serde_json::Value =
            serde_json::from_str(&mesh.ask(4, "sessions --json")).unwrap();
        assert_eq!(
            (sessions.as_array().unwrap().len(), &sessions[0]["path"]),
            (1, &serde_json::json!(["site1", middle]))
        );
    };

    let mut round = 0;
    for is_killed in [true, false] {
        let mut writer = Writer::new(&mesh, round);
        writer.write(|| ());
        path_is("site2");
        // Frozen first, so that site 2 is sure to hold old writes when its turn comes.
        switches[1].signal(rustix::process::Signal::STOP);
        let took = writer
            .write(|| if is_killed { switches[1].kill() } else { mesh.black_hole_site_2(true) });
        eprintln!(
            "Site 2 {}: writes went on after {took:.2?}",
            if is_killed { "killed" } else { "black-holed" }
        );
        path_is("site3");

        if is_killed {
            switches[1] = mesh.start(2);
        } else {
            switches[1].signal(rustix::process::Signal::CONT);
            mesh.black_hole_site_2(false);
        }
        mesh.wait_for_the_primary();
        wait_for("the old session's end", || {
            mesh.ask(2, "sessions").contains("No sessions").then_some(())
        });
        writer.verify();
        path_is("site3");
        round = writer.round;
        assert!(fs::read(&tgt.image).unwrap()[..BLOCKS * BLOCK].iter().all(|byte| *byte == round));
    }
}

#[test]
#[ignore = "needs root, tgt and QEMU"]
fn a_path_that_acknowledges_nothing_is_given_up_even_without_a_backup() {
    let mesh = Mesh::new();
    let _tgt =
        Tgt::start_by(mesh.at(4, "tgtd"), "127.0.0.1:3261".parse().unwrap(), TARGET, 8 << 20);
    let _switches: Vec<_> = (1..=4).map(|site| mesh.start(site)).collect();
    mesh.apply_the_documented_tables();
    mesh.ask(1, "route drain 10.0.13.3");
    let mut writer = Writer::new(&mesh, 0);
    writer.write(|| ());
    mesh.black_hole_site_2(true);
    writer.write(|| {
        let log = || fs::read_to_string(mesh.0.path().join("1.log")).unwrap();
        wait_for("the cut", || log().contains("(--path-timeout)").then_some(()));
        mesh.black_hole_site_2(false);
    });
}
