//! The embedded iSCSI target, at ErrorRecoveryLevel 0 or 1 and with several connections a session.
//!
//! [`session::Session`] is a state machine: PDUs and the time go in, PDUs come out. Its parts:
//!
//! - `sequencing`: the command window, and delivery in CmdSN order
//! - `commands`: SCSI commands, from their data to their reply, with overlapping ones in order
//! - `write_data`, `reply`: Data-Out and R2T; Data-In and status
//! - `management`: task management and logout, which wait for the tasks that they end
//! - `snack`, `text`: retransmission; negotiation after login
//! - `connection`: one connection's queue, StatSN and pings
//!
//! [`LocalLink`] drives a session for one connection, as the relay's next hop.

mod commands;
mod connection;
mod link;
mod mailbox;
mod management;
mod polling;
mod reply;
mod sequencing;
mod session;
mod snack;
#[cfg(any(test, feature = "fuzz"))]
pub mod testing;
#[cfg(test)]
mod tests;
mod text;
mod write_data;

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub use link::LocalLink;

use crate::disk::{Device, Host};
use crate::login::{Identity, Parameters, Refusal};
use crate::pdu::{IscsiName, Isid, LoginStatus, Sn};
use mailbox::Mailbox;
use session::Session;

/// All portals form one group, so a session's connections may use any of them.
pub const PORTAL_GROUP_TAG: u16 = 1;

/// What a session does that login does not negotiate.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub queue_depth: u32,
    pub ping_interval: Duration,
    pub ping_timeout: Option<Duration>,
    pub text_timeout: Duration,
    /// Whether aborting a task that does not exist counts as done.
    pub esxi_aborts: bool,
}

/// One local target: its SCSI device and its sessions.
pub struct Target {
    name: IscsiName,
    pub device: Arc<Device>,
    sessions: Mutex<Registry>,
}

#[derive(Default)]
struct Registry {
    by_port: HashMap<(IscsiName, Isid), Vec<Entry>>,
    last_tsih: u16,
}

/// A session is listed until its last disk operation has ended, which may be after it is gone.
#[derive(Clone)]
struct Entry {
    tsih: u16,
    session: Weak<Mutex<Session>>,
    mailbox: Weak<Mailbox>,
}

/// What a completed login has settled.
pub struct Admitted<'a> {
    pub identity: &'a Identity,
    /// The CHAP user, if it has shown one.
    pub account: Option<&'a str>,
    pub agreed: Parameters,
    pub settings: Settings,
    pub cmd_sn: Sn,
    /// The StatSN of the first response after the login.
    pub stat_sn: Sn,
}

/// A live session, as a login that joins it must know it.
pub struct Joinable {
    pub agreed: Parameters,
    pub window: (Sn, Sn),
}

/// A new session with its TSIH, and the mailboxes of those that it replaces.
type Reinstated = (u16, Arc<Mutex<Session>>, Vec<Arc<Mailbox>>);

/// One host's account must not join or end another's session, whose LUNs and reservations it would get.
fn other_account() -> Refusal {
    let reason = "the session with its initiator name and ISID belongs to another CHAP account";
    Refusal::new(LoginStatus::AUTHORIZATION_FAILURE, reason)
}

fn no_such_session() -> Refusal {
    Refusal::new(LoginStatus::NO_SUCH_SESSION, "the session that it wants to join has ended")
}

impl Target {
    pub fn new(name: IscsiName) -> Arc<Self> {
        let device = Device::new(
            name.folded().to_owned(),
            format!("{},t,{PORTAL_GROUP_TAG:#06x}", name.folded()),
        );
        Arc::new(Self { name, device, sessions: Mutex::default() })
    }

    fn find(&self, identity: &Identity) -> Result<Arc<Mutex<Session>>, Refusal> {
        let registry = self.sessions.lock();
        let mut entries = registry
            .by_port
            .get(&(identity.initiator.clone(), identity.isid))
            .into_iter()
            .flatten();
        entries
            .find_map(|entry| entry.session.upgrade().filter(|_| entry.tsih == identity.tsih))
            .ok_or_else(no_such_session)
    }

    pub fn joinable(&self, identity: &Identity) -> Result<Joinable, Refusal> {
        self.find(identity)?.lock().joinable().ok_or_else(no_such_session)
    }

    /// Starts a session or joins one, and returns its TSIH with the connection.
    pub async fn connect(
        self: &Arc<Self>,
        login: Admitted<'_>,
    ) -> Result<(u16, LocalLink), Refusal> {
        let (tsih, session, replaced) = match login.identity.tsih {
            0 => self.reinstate(&login)?,
            tsih => (tsih, self.find(login.identity)?, Vec::new()),
        };
        let connection = session.lock().connect(&login, Instant::now())?;
        let link = LocalLink::new(self.clone(), session, connection);
        // A write of the old session must not land after one of the new.
        for mailbox in replaced {
            mailbox.drained().await;
        }
        Ok((tsih, link))
    }

    /// Ends this initiator port's earlier sessions (RFC 7143, 6.3.5) and makes a new one.
    fn reinstate(&self, login: &Admitted) -> Result<Reinstated, Refusal> {
        let Identity { initiator, isid, .. } = login.identity;
        let mut registry = self.sessions.lock();
        registry.last_tsih = registry.last_tsih.checked_add(1).unwrap_or(1);
        let tsih = registry.last_tsih;
        if tsih.is_multiple_of(256) {
            registry
                .by_port
                .retain(|_, entries| entries.iter().any(|entry| entry.mailbox.strong_count() > 0));
        }
        let entries = registry.by_port.entry((initiator.clone(), *isid)).or_default();
        entries.retain(|entry| entry.mailbox.strong_count() > 0);
        let earlier: Vec<_> = entries.iter().filter_map(|entry| entry.session.upgrade()).collect();
        if earlier.iter().any(|old| old.lock().is_closed_to(login.account)) {
            return Err(other_account());
        }
        for old in earlier {
            old.lock().end("the initiator logged in again");
        }
        let replaced = entries.iter().filter_map(|entry| entry.mailbox.upgrade()).collect();
        let mailbox = Arc::<Mailbox>::default();
        let host =
            Host { name: initiator.as_str().to_owned(), account: login.account.map(Into::into) };
        let nexus = self.device.join(&format!("{},i,0x{isid}", initiator.folded()), host);
        let session =
            Arc::new(Mutex::new(Session::new(self.name.clone(), nexus, mailbox.clone(), login)));
        entries.push(Entry {
            tsih,
            session: Arc::downgrade(&session),
            mailbox: Arc::downgrade(&mailbox),
        });
        Ok((tsih, session, replaced))
    }

    pub fn end_sessions(&self, reason: &'static str) {
        let registry = self.sessions.lock();
        for session in
            registry.by_port.values().flatten().filter_map(|entry| entry.session.upgrade())
        {
            session.lock().end(reason);
        }
    }
}
