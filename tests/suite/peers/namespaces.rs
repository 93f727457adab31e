//! Four hosts, each a network namespace, and QEMU writing at the first.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

use super::run;
use crate::support::*;

pub const TARGET: &str = "iqn.2003-01.com.example:data";
const BLOCKS: usize = 32;
const BLOCK: usize = 64 * 1024;

pub struct Sites(TempDir);

impl Sites {
    pub fn new() -> Self {
        let sites = Self(TempDir::new().unwrap());
        for site in 1..=4 {
            run(&format!("ip netns add {}", sites.namespace(site))).ok();
            sites.ip(site, "link set lo up");
        }
        sites
    }

    /// Site A is 10.0.AB.A on its link with site B.
    pub fn link(&self, a: usize, b: usize) {
        self.ip(
            a,
            &format!("link add to{b} type veth peer name to{a} netns {}", self.namespace(b)),
        );
        for (here, there) in [(a, b), (b, a)] {
            self.ip(here, &format!("address add 10.0.{a}{b}.{here}/24 dev to{there}"));
            self.ip(here, &format!("link set to{there} up"));
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn namespace(&self, site: usize) -> String {
        format!("site{site}{}", self.0.path().file_name().unwrap().display())
    }

    pub fn ip(&self, site: usize, words: &str) {
        run(&format!("ip -n {} {words}", self.namespace(site))).ok();
    }

    pub fn at(&self, site: usize, program: &str) -> Command {
        let mut command = Command::new("ip");
        command.current_dir(&self.0).args(["netns", "exec", &self.namespace(site), program]);
        command
    }

    /// The words of `line` are separated by spaces.
    pub fn run(&self, site: usize, line: &str) -> Ran {
        Ran::of(self.at(site, "timeout").arg("120").args(line.split_whitespace()))
    }

    pub fn switch(&self, site: usize, words: &str) -> Command {
        let mut command = self.at(site, &binary());
        command.args(["--data-dir", &format!("site{site}")]).args(words.split_whitespace());
        command
    }

    pub fn start(&self, site: usize, flags: &str) -> Process {
        self.start_with(site, &format!("run --name site{site} --listen 0.0.0.0 {flags}"))
    }

    pub fn start_with(&self, site: usize, words: &str) -> Process {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.0.path().join(format!("{site}.log")))
            .unwrap();
        let process = Process::spawn(self.switch(site, words).stderr(log));
        wait_for("a switch", || {
            (Ran::of(&mut self.switch(site, "sessions")).code == 0).then_some(())
        });
        process
    }

    pub fn ask(&self, site: usize, words: &str) -> String {
        Ran::of(&mut self.switch(site, words)).ok()
    }
}

impl Drop for Sites {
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
pub struct Writer {
    qemu: Process,
    output: BufReader<std::process::ChildStdout>,
    pub round: u8,
}

impl Writer {
    /// It runs at site 1.
    pub fn new(sites: &Sites, portal: &str, round: u8) -> Self {
        let mut command = sites.at(1, "timeout");
        command.args([
            "100",
            "stdbuf",
            "-oL",
            "qemu-io",
            "-f",
            "raw",
            "-t",
            "none",
            &format!("iscsi://{portal}/{TARGET}/1"),
        ]);
        let mut qemu = Process::spawn(command.stdin(Stdio::piped()).stdout(Stdio::piped()));
        Self { output: BufReader::new(qemu.0.stdout.take().unwrap()), qemu, round }
    }

    fn expect(&mut self, command: &str, answer: &str, count: usize) {
        // qemu-io overlooks a line that arrives together with another.
        if !command.is_empty() {
            writeln!(self.qemu.0.stdin.as_mut().unwrap(), "{command}").unwrap();
        }
        let lines = (&mut self.output)
            .lines()
            .map(Result::unwrap)
            .inspect(|line| assert!(!line.contains("fail"), "{line}"));
        assert_eq!(lines.filter(|line| line.contains(answer)).take(count).count(), count);
    }

    /// `upset` comes while the writes are in flight. Returns how long they took from then.
    pub fn write(&mut self, upset: impl FnOnce()) -> Duration {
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

    /// Checks the array's own copy.
    pub fn assert_is_in(&self, image: &Path) {
        assert!(fs::read(image).unwrap()[..BLOCKS * BLOCK].iter().all(|byte| *byte == self.round));
    }

    pub fn verify(&mut self) {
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
