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

use super::ruleset::BLOCKING_TABLE;
use super::tools::{self, TableOwner};
use super::{InterceptError, Plan, interfaces, routing};
use crate::trace::{Event, Party, Severity, Tracer};

/// Changes come in bursts.
const SETTLE_TIME: Duration = Duration::from_millis(300);
const RETRY_TIME: Duration = Duration::from_secs(5);
/// The netlink groups of links, and of addresses, routes, rules and forwarding in both families.
const NETWORK_CHANGES: u32 = 1 | 1 << 4 | 1 << 6 | 1 << 7 | 1 << 8 | 1 << 10 | 1 << 18 | 3 << 23;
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
    trouble: Trouble,
}

/// Why the rules cannot be kept in place, for as long as that lasts.
pub type Trouble = Arc<parking_lot::Mutex<Option<String>>>;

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

/// Reads all that has come, and returns whether any of it matters. The routes of a routing daemon do not,
/// and a large router changes those all the time.
fn has_news(socket: &OwnedFd) -> bool {
    const ROUTE_MESSAGES: [u16; 2] = [24, 25];
    // Zebra, BIRD, Babel, BGP, IS-IS, OSPF and RIP.
    const DAEMONS: [u8; 7] = [11, 12, 42, 186, 187, 188, 189];
    // A netlink header, and a route's header up to its protocol.
    let (mut start, mut matters) = ([0; 22], false);
    loop {
        match rustix::net::recv(socket, &mut start, RecvFlags::DONTWAIT) {
            Ok(_) => {
                let kind = u16::from_ne_bytes([start[4], start[5]]);
                matters |= !(ROUTE_MESSAGES.contains(&kind) && DAEMONS.contains(&start[21]));
            }
            Err(error) => return matters || error != rustix::io::Errno::AGAIN,
        }
    }
}

impl Interception {
    pub(super) fn start(
        plan: Plan,
        tracer: Arc<Tracer>,
        trouble: Trouble,
    ) -> Result<Self, InterceptError> {
        let changes = [
            subscribe(None, NETWORK_CHANGES)?,
            subscribe(Some(netlink::NETFILTER), NFTABLES_CHANGES)?,
        ];
        let mut installed =
            Installed { plan, owner: None, loaded: Vec::new(), changes, tracer, trouble };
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
        // Not as JSON, since nftables before 1.1 crashes at writing that for a table with an owner.
        let tables = tools::run("nft", &["list", "tables"])?;
        let (mut commands, mut drops) = (Vec::new(), 0);
        for line in tables.lines() {
            let [_, family, BLOCKING_TABLE] = line.split(' ').collect::<Vec<_>>()[..] else {
                continue;
            };
            commands.push(format!("delete table {family} {BLOCKING_TABLE}"));
            let listing = tools::run("nft", &["list", "table", family, BLOCKING_TABLE])?;
            drops += listing.lines().filter(|line| line.ends_with(" drop")).count();
        }
        let blocking = if fails_closed { ruleset.blocking() } else { Vec::new() };
        let wanted_drops = blocking.iter().filter(|command| command.ends_with(" drop")).count();
        let is_incomplete = drops < wanted_drops;
        commands.extend(blocking);
        if (is_new || is_incomplete) && !commands.is_empty() {
            tools::run("nft", &[&commands.join("; ")])?;
        }
        Ok(was_missing || (is_incomplete && !is_new))
    }

    /// Intercepted packets take the firewall's input chains, and no longer its forward chains.
    fn warn_of_firewall(&self) {
        let (listing, mut names) =
            (tools::run("nft", &["list", "chains"]).unwrap_or_default(), [""; 3]);
        for line in listing.lines() {
            let hook = match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["table", family, table, ..] => {
                    names = [family, table, ""];
                    continue;
                }
                ["chain", chain, ..] => {
                    names[2] = chain;
                    continue;
                }
                ["type", _, "hook", hook, .., "policy", "drop;"] => hook,
                _ => continue,
            };
            let effect = match hook {
                "input" => {
                    format!("hosts cannot log in unless it accepts `meta mark {}`", routing::NUMBER)
                }
                "forward" => "it no longer decides who may reach an array".to_owned(),
                _ => continue,
            };
            let name = names.join(" ");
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
            let news = self.changes.each_ref().map(has_news);
            let has_owner = self.owner.as_mut().is_some_and(|owner| !owner.has_ended());
            if !news.contains(&true) && has_owner && last_error.is_none() {
                continue;
            }
            // The rules go by name, so those for an interface that is gone serve when it is back.
            let surveyed = interfaces::survey(&self.plan.names).unwrap_or_default();
            for (known, now) in self.plan.interfaces.iter_mut().zip(surveyed) {
                now.into_iter().for_each(|now| *known = now);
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
            self.trouble.lock().clone_from(&last_error);
        }
    }
}

impl Drop for Installed {
    fn drop(&mut self) {
        drop(self.owner.take());
        routing::remove();
    }
}
