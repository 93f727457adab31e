//! The binary under test, as a daemon and as a command.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Lines};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;

use super::{Process, Ran, Wire, wait_for};

/// `ISCSI_SWITCH_BINARY` points the tests at another build, such as the release one.
pub fn binary() -> String {
    std::env::var("ISCSI_SWITCH_BINARY").unwrap_or(env!("CARGO_BIN_EXE_iscsi-switch").to_owned())
}

pub const FILE_LUN: &str = "path = 'disk.img'\nsize = '64MiB'";

pub fn disk_table(target_keys: &str, lun_keys: &str) -> String {
    format!(
        "[[target]]\nname = '{}'\n{target_keys}\n[[target.lun]]\nid = 0\n{lun_keys}\n",
        super::DISK
    )
}

pub struct Switch {
    pub process: Process,
    pub portals: Vec<SocketAddr>,
    pub console: String,
    pub dir: TempDir,
}

impl Switch {
    /// `arguments` are separated by spaces. Without `--listen`, it takes a free port on loopback.
    pub fn start(arguments: &str) -> Self {
        Self::start_in(TempDir::new().unwrap(), arguments)
    }

    pub fn to(upstream: SocketAddr) -> Self {
        Self::start(&format!("--upstream {upstream}"))
    }

    pub fn with_table(table: &str) -> Self {
        Self::with_table_and(table, "")
    }

    pub fn with_table_and(table: &str, arguments: &str) -> Self {
        let dir = TempDir::new().unwrap();
        fs::write(dir.path().join("first.toml"), table).unwrap();
        Self::start_in(dir, &format!("--config first.toml {arguments}"))
    }

    /// A target named `DISK` with these keys, and a LUN 0 with those.
    pub fn with_disk(target_keys: &str, lun_keys: &str) -> Self {
        Self::with_table(&disk_table(target_keys, lun_keys))
    }

    pub fn start_in(dir: TempDir, arguments: &str) -> Self {
        Self::start_by(Command::new(binary()), dir, arguments)
    }

    /// `command` runs the binary, perhaps under another program that then becomes it.
    pub fn start_by(mut command: Command, dir: TempDir, arguments: &str) -> Self {
        command.current_dir(&dir).args(["run", "--data-dir", "data", "--console", "127.0.0.1:0"]);
        if !arguments.contains("--listen") {
            command.args(["--listen", "127.0.0.1:0"]);
        }
        // A mock takes each connection for the test's own, so there are no probes unless asked for.
        if !arguments.contains("--path-timeout") {
            command.args(["--path-timeout", "1h"]);
        }
        let _ = fs::remove_file(dir.path().join("data/console"));
        let log = File::options().create(true).append(true).open(dir.path().join("log")).unwrap();
        command.args(arguments.split_whitespace()).stdout(log.try_clone().unwrap()).stderr(log);
        let mut switch = Self {
            process: Process::spawn(&mut command),
            portals: vec![],
            console: String::new(),
            dir,
        };
        switch.console = wait_for("the console", || {
            assert!(switch.process.0.try_wait().unwrap().is_none(), "{}", switch.log());
            Some(fs::read_to_string(switch.path("data/console")).ok()?.trim().to_owned())
        });
        let portals = switch.get("status")["portals"].as_array().unwrap().clone();
        switch.portals =
            portals.iter().map(|p| p["listen"].as_str().unwrap().parse().unwrap()).collect();
        switch
    }

    /// Kills the daemon with SIGKILL, and starts another on the same data directory.
    pub fn restart(mut self, arguments: &str) -> Self {
        self.process.kill();
        let dir = std::mem::replace(&mut self.dir, TempDir::new().unwrap());
        Self::start_in(dir, arguments)
    }

    /// Stops the daemon cleanly, lets `meanwhile` work in its directory, and starts another.
    pub fn stop_and_start(mut self, meanwhile: impl FnOnce(&Path)) -> Self {
        self.process.signal(rustix::process::Signal::TERM);
        assert_eq!(self.process.exit_code(), Some(0));
        meanwhile(self.dir.path());
        self.restart("")
    }

    /// What the API lists for a LUN of the first target.
    pub fn lun(&self, index: usize) -> Value {
        self.get("targets")[0]["lun"][index].clone()
    }

    pub fn portal(&self) -> SocketAddr {
        self.portals[0]
    }

    pub fn connect(&self) -> Wire {
        Wire::connect(self.portal())
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    pub fn token(&self) -> String {
        fs::read_to_string(self.path("data/token")).unwrap().trim().to_owned()
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(binary());
        command.current_dir(&self.dir).args(["--data-dir", "data"]);
        command
    }

    #[track_caller]
    pub fn cli(&self, arguments: &str) -> Ran {
        Ran::of(self.command().args(arguments.split_whitespace()))
    }

    #[track_caller]
    pub fn apply(&self, table: &str) -> Ran {
        fs::write(self.path("table.toml"), table).unwrap();
        self.cli("apply table.toml")
    }

    /// The status and body of a request to the console.
    pub fn http(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &str,
    ) -> (u16, String) {
        let config = ureq::Agent::config_builder().http_status_as_error(false).proxy(None).build();
        let request = ureq::http::Request::builder()
            .method(method)
            .uri(format!("http://{}{path}", self.console));
        let request =
            headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let mut response = config.new_agent().run(request.body(body).unwrap()).unwrap();
        (response.status().as_u16(), response.body_mut().with_config().read_to_string().unwrap())
    }

    /// The status and JSON answer of a request to the API with this token.
    pub fn ask(&self, token: &str, request: &str, body: &str) -> (u16, Value) {
        let (method, path) = request.split_once(' ').unwrap();
        let authorization = format!("Bearer {token}");
        let (status, body) = self.http(
            method,
            &format!("/api/v1/{path}"),
            &[("Authorization", &authorization)],
            body,
        );
        (status, serde_json::from_str(&body).unwrap_or(Value::Null))
    }

    pub fn new_token(&self, name: &str, role: &str) -> String {
        let (status, made) = self.ask(
            &self.token(),
            "POST tokens",
            &format!(r#"{{"name":"{name}","role":"{role}"}}"#),
        );
        assert_eq!(status, 201, "{made}");
        made["token"].as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let authorization = format!("Bearer {}", self.token());
        let (status, body) =
            self.http("GET", &format!("/api/v1/{path}"), &[("Authorization", &authorization)], "");
        assert_eq!(status, 200, "{body}");
        serde_json::from_str(&body).unwrap()
    }

    #[track_caller]
    pub fn wait_for_sessions(&self, count: usize) -> Vec<Value> {
        wait_for("the number of sessions", || {
            self.get("sessions").as_array().filter(|all| all.len() == count).cloned()
        })
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// The first log line that holds `text`.
    #[track_caller]
    pub fn wait_for_log(&self, text: &str) -> String {
        wait_for(text, || self.log().lines().find(|line| line.contains(text)).map(str::to_owned))
    }

    pub fn resident_bytes(&self) -> usize {
        let pages = fs::read_to_string(format!("/proc/{}/statm", self.process.0.id())).unwrap();
        pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
    }

    /// Returns once the trace has begun.
    pub fn trace(&self, arguments: &[&str]) -> Trace {
        let mut command = self.command();
        let mut process = Process::spawn(
            command.arg("trace").args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()),
        );
        let mut banner = String::new();
        BufReader::new(process.0.stderr.as_mut().unwrap()).read_line(&mut banner).unwrap();
        assert!(banner.starts_with("Tracing"), "{banner}");
        Trace { lines: BufReader::new(process.0.stdout.take().unwrap()).lines(), process }
    }

    /// The body of a successful request to any path of the console.
    #[track_caller]
    pub fn text(&self, path: &str) -> String {
        let (status, body) =
            self.http("GET", path, &[("Authorization", &format!("Bearer {}", self.token()))], "");
        assert_eq!(status, 200, "{body}");
        body
    }

    /// The recent findings that blame a side for breaking the protocol.
    pub fn violations(&self) -> Vec<String> {
        let findings = self.get("findings");
        let violations =
            findings.as_array().unwrap().iter().filter(|finding| finding["violation"] == true);
        violations.map(|finding| finding["message"].as_str().unwrap().to_owned()).collect()
    }

    pub fn metric(&self, parts: &[&str]) -> f64 {
        sum_of_samples(&self.text("/metrics"), parts)
    }
}

/// Of the samples whose lines have all of `parts`.
pub fn sum_of_samples(metrics: &str, parts: &[&str]) -> f64 {
    let samples = metrics
        .lines()
        .filter(|line| !line.starts_with('#') && parts.iter().all(|part| line.contains(part)));
    samples.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

pub fn json_lines(text: &str) -> Vec<Value> {
    text.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// The records that `iscsi-switch dissect --json` prints.
#[track_caller]
pub fn dissect(capture: &Path, arguments: &[&str]) -> Vec<Value> {
    json_lines(
        &Ran::of(Command::new(binary()).args(["dissect", "--json"]).arg(capture).args(arguments))
            .ok(),
    )
}

impl Drop for Switch {
    fn drop(&mut self) {
        self.process.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- the end of the switch's log ---\n{}",
                lines[lines.len().saturating_sub(8)..].join("\n")
            );
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}

pub struct Trace {
    pub process: Process,
    lines: Lines<BufReader<ChildStdout>>,
}

impl Trace {
    /// Every line, until the command ends.
    pub fn lines(&mut self) -> Vec<String> {
        self.lines.by_ref().map(Result::unwrap).collect()
    }

    pub fn records(&mut self) -> Vec<Value> {
        self.lines().iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
