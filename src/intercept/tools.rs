//! Runs `ip` and `nft`.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, ChildStdout, Command, Stdio};

use serde::de::DeserializeOwned;

use super::InterceptError;

/// `nft` has no prompt on a pipe, so the answer to this question marks the end of a command's output.
const QUESTION: &str = "describe meta mark";
const ANSWER: &str = "meta expression";

/// An ordinary user's PATH lacks the last two places.
pub fn find(program: &'static str) -> Result<PathBuf, InterceptError> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let places = std::env::split_paths(&path).chain(["/usr/sbin".into(), "/sbin".into()]);
    let mut candidates = places.map(|place| place.join(program));
    candidates.find(|file| file.is_file()).ok_or(InterceptError::NoTool(program))
}

/// Returns what it prints.
pub fn run(program: &'static str, arguments: &[&str]) -> Result<String, InterceptError> {
    let output = Command::new(find(program)?).args(arguments).process_group(0).output()?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    match output.status.success() {
        true => Ok(text(&output.stdout)),
        false => Err(failure(program, arguments, text(&output.stderr))),
    }
}

fn failure(program: &str, arguments: &[&str], said: String) -> InterceptError {
    InterceptError::Tool { command: format!("{program} {}", arguments.join(" ")), said }
}

pub fn ask_ip<T: DeserializeOwned>(arguments: &[&str]) -> Result<T, InterceptError> {
    let arguments = [&["-j"], arguments].concat();
    serde_json::from_str(&run("ip", &arguments)?)
        .map_err(|error| failure("ip", &arguments, error.to_string()))
}

/// An `nft` that keeps running, as the owner of the tables that it makes. It ends when its input closes,
/// so also when the switch is killed. It turns readable when it has ended.
pub struct TableOwner {
    process: Child,
    output: BufReader<ChildStdout>,
}

impl TableOwner {
    pub fn start() -> Result<Self, InterceptError> {
        // systemd signals all of a service's processes, but the tables must outlast the sessions.
        let mut process = Command::new("/bin/sh")
            .args(["-c", "trap '' TERM INT HUP; exec \"$0\" --interactive 2>&1"])
            .arg(find("nft")?)
            // It would write a history file there.
            .env("HOME", "/dev/null")
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()?;
        let output = process.stdout.take().ok_or(std::io::Error::other("nft has no output"))?;
        Ok(Self { process, output: BufReader::new(output) })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Runs the commands as one transaction.
    pub fn load(&mut self, commands: &[String]) -> Result<(), InterceptError> {
        // If it has ended, its output says why.
        let _ = (self.process.stdin.as_mut())
            .map(|input| writeln!(input, "{}\n{QUESTION}", commands.join("; ")));
        let (mut error, mut last) = (None, String::new());
        for line in (&mut self.output).lines() {
            last = line?;
            if last.starts_with(ANSWER) {
                return error.map_or(Ok(()), |error| Err(InterceptError::Refused(error)));
            }
            error = error.or_else(|| Some(last.split_once("Error: ")?.1.to_owned()));
        }
        Err(InterceptError::Refused(format!("nft has ended ({})", error.unwrap_or(last))))
    }
}

impl AsFd for TableOwner {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.output.get_ref().as_fd()
    }
}

/// Returns once the tables are gone.
impl Drop for TableOwner {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}
