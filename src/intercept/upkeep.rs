//! Installs the rules, keeps them in place, and removes them.
//!
//! A network manager that restarts removes routing rules that it does not know, and the marked packets
//! would then be lost. A bridge gains ports. So each change of the network leads to another look.

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::netlink::{self, SocketAddrNetlink};
use rustix::net::{AddressFamily, Protocol, RecvFlags, SocketFlags, SocketType};
use serde_json::Value;

use super::ruleset::BLOCKING_TABLE;
use super::tools::{self, TableOwner};
use super::{InterceptError, Plan, interfaces, routing};
use crate::trace::{Event, Party, Severity, Tracer};

/// Changes come in bursts.
const SETTLE_TIME: Duration = Duration::from_millis(300);
const RETRY_TIME: Duration = Duration::from_secs(5);
/// The netlink groups of links, and of addresses and routing rules in both families.
const NETWORK_CHANGES: u32 = 1 | 1 << 4 | 1 << 7 | 1 << 8 | 1 << 18;
const NFTABLES_CHANGES: u32 = 1 << 6;

/// Rules that are in place. Dropping it removes them, so end every intercepted connection first.
pub struct Interception {
    stop: Option<PipeWriter>,
    thread: Option<JoinHandle<()>>,
}

struct Installed {
    plan: Plan,
    owner: Option<TableOwner>,
    /// What the owner was last given.
    loaded: Vec<String>,
    changes: [OwnedFd; 2],
    tracer: Arc<Tracer>,
}

fn subscribe(protocol: Option<Protocol>, groups: u32) -> io::Result<OwnedFd> {
    let (family, kind) = (AddressFamily::NETLINK, SocketType::RAW);
    let socket = rustix::net::socket_with(family, kind, SocketFlags::CLOEXEC, protocol)?;
    rustix::net::bind(&socket, &SocketAddrNetlink::new(0, groups))?;
    Ok(socket)
}

/// Whether the first is readable, once any is or the time is up.
fn wait(mut sources: Vec<PollFd<'_>>, time: Option<Duration>) -> bool {
    let time = time.and_then(|time| Timespec::try_from(time).ok());
    poll(&mut sources, time.as_ref()).is_ok() && !sources[0].revents().is_empty()
}

/// The nftables objects of one kind, such as `table`.
fn listed(kind: &str) -> Result<Vec<Value>, InterceptError> {
    let all: Value = tools::json("nft", &["list", &format!("{kind}s")])?;
    let objects = all["nftables"].as_array().into_iter().flatten();
    Ok(objects.filter_map(|object| object.get(kind).cloned()).collect())
}

impl Interception {
    pub(super) fn start(plan: Plan, tracer: Arc<Tracer>) -> Result<Self, InterceptError> {
        let changes = [
            subscribe(None, NETWORK_CHANGES)?,
            subscribe(Some(netlink::NETFILTER), NFTABLES_CHANGES)?,
        ];
        let mut installed = Installed { plan, owner: None, loaded: Vec::new(), changes, tracer };
        installed.restore()?;
        installed.warn_of_firewall();
        let (stopped, stop) = io::pipe()?;
        let thread = std::thread::Builder::new().name("intercept".into());
        let thread = thread.spawn(move || installed.keep(&stopped))?;
        Ok(Self { stop: Some(stop), thread: Some(thread) })
    }
}

impl Drop for Interception {
    fn drop(&mut self) {
        drop(self.stop.take());
        self.thread.take().map(JoinHandle::join);
    }
}

impl Installed {
    fn tell(&self, severity: Severity, message: String) {
        let event = Event::new("intercept", severity, format!("--intercept: {message}"));
        self.tracer.tell(None, event.by(Party::Switch));
    }

    /// Returns whether something had been removed.
    fn restore(&mut self) -> Result<bool, InterceptError> {
        let mut was_missing = routing::ensure()?;
        let (ruleset, fails_closed) = (self.plan.ruleset(), self.plan.fails_closed);
        let wanted = ruleset.intercepting();
        let is_new = wanted != self.loaded;
        if self.owner.take_if(TableOwner::has_ended).is_some() || self.owner.is_none() || is_new {
            was_missing |= self.owner.is_none();
            let owner = match &mut self.owner {
                Some(owner) => owner,
                none => none.insert(TableOwner::start()?),
            };
            self.loaded.clear();
            owner.load(&wanted)?;
            self.loaded = wanted;
        }
        let removal = |table: &Value| {
            let family = table["family"].as_str().filter(|_| table["name"] == BLOCKING_TABLE)?;
            Some(format!("delete table {family} {BLOCKING_TABLE}"))
        };
        let mut commands: Vec<_> = listed("table")?.iter().filter_map(removal).collect();
        let blocking = if fails_closed { ruleset.blocking() } else { Vec::new() };
        let is_incomplete =
            commands.len() != blocking.iter().filter(|it| it.starts_with("add table")).count();
        commands.extend(blocking);
        if (is_new || is_incomplete) && !commands.is_empty() {
            tools::run("nft", &[&commands.join("; ")])?;
        }
        Ok(was_missing || (is_incomplete && fails_closed))
    }

    /// Intercepted packets take the firewall's input chains, and no longer its forward chains.
    fn warn_of_firewall(&self) {
        for chain in listed("chain").unwrap_or_default().iter().filter(|it| it["policy"] == "drop")
        {
            let word = |key: &str| chain[key].as_str().unwrap_or_default();
            let effect = match word("hook") {
                "input" => {
                    format!("hosts cannot log in unless it accepts `meta mark {}`", routing::NUMBER)
                }
                "forward" => "it no longer decides who may reach an array".to_owned(),
                _ => continue,
            };
            let name = format!("{} {} {}", word("family"), word("table"), word("name"));
            let message = format!("the firewall's chain {name} drops by default; {effect}");
            self.tell(Severity::Warning, message);
        }
    }

    fn keep(mut self, stopped: &PipeReader) {
        let mut last_error = None;
        loop {
            let stop = || PollFd::new(stopped, PollFlags::IN);
            let others =
                self.changes.iter().map(AsFd::as_fd).chain(self.owner.iter().map(AsFd::as_fd));
            let others = others.map(|source| PollFd::from_borrowed_fd(source, PollFlags::IN));
            let patience = last_error.as_ref().map(|_| RETRY_TIME);
            if wait([stop()].into_iter().chain(others).collect(), patience)
                || wait(vec![stop()], Some(SETTLE_TIME))
            {
                return;
            }
            for socket in &self.changes {
                while rustix::net::recv(socket, &mut [0; 1], RecvFlags::DONTWAIT).is_ok() {}
            }
            // The rules go by name, so those for an interface that is gone serve when it is back.
            if let Ok(interfaces) = interfaces::survey(&self.plan.names) {
                self.plan.interfaces = interfaces;
            }
            let restored = self.restore().map_err(|error| error.to_string());
            match &restored {
                Ok(true) => {
                    let message = "something removed its rules, and they are in place again";
                    self.tell(Severity::Warning, message.to_owned());
                }
                Err(why) if last_error.as_ref() != Some(why) => {
                    self.tell(Severity::Error, format!("cannot keep its rules in place: {why}"));
                }
                _ => {}
            }
            last_error = restored.err();
        }
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        drop(self.owner.take());
        routing::remove();
    }
}
