//! What a change of the table does beyond its difference. This part needs only the two tables; the
//! switch adds what depends on its sessions and its disks.

mod cautions;
mod exposure;
mod unused_routes;
mod unused_rules;

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::Snapshot;
use crate::net::Fingerprint;

pub use exposure::open_entries;

/// Past these, things are only counted: the names in one sentence, and the sentences of one sort.
const MOST_NAMED: usize = 10;
const MOST_TOLD: usize = 20;

/// One thing that a change does, and that its author may not expect.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
pub struct Consequence {
    /// `sessions`, `data`, `unused`, `open`, `config` or `caution`. Later releases may add more.
    pub kind: String,
    pub message: String,
}

/// What a [`Consequence`] is about.
#[derive(Clone, Copy)]
pub enum Concern {
    /// Live sessions end, or lose something.
    Sessions,
    /// Data is lost, or is found where a new disk was expected.
    Data,
    /// An entry can never apply.
    Unused,
    /// Something loses its guard.
    Open,
    /// `--config` will undo the change.
    Config,
    /// It is allowed, but seldom meant.
    Caution,
}

impl Concern {
    pub fn tell(self, messages: impl IntoIterator<Item = String>) -> Vec<Consequence> {
        let kind = match self {
            Self::Sessions => "sessions",
            Self::Data => "data",
            Self::Unused => "unused",
            Self::Open => "open",
            Self::Config => "config",
            Self::Caution => "caution",
        };
        let mut messages = messages.into_iter();
        let mut told: Vec<_> = messages.by_ref().take(MOST_TOLD).collect();
        let more = messages.count();
        told.extend((more > 0).then(|| format!("there are {more} more warnings like the last")));
        told.into_iter().map(|message| Consequence { kind: kind.to_owned(), message }).collect()
    }
}

/// Such as "a, b and 3 more".
pub fn in_a_sentence(names: impl IntoIterator<Item = impl ToString>) -> String {
    let mut names = names.into_iter();
    let named: Vec<_> = names.by_ref().take(MOST_NAMED).map(|name| name.to_string()).collect();
    match names.count() {
        0 => named.join(", "),
        more => format!("{} and {more} more", named.join(", ")),
    }
}

/// What the consequences depend on in the switch itself.
pub struct Surroundings {
    pub portals: Vec<SocketAddr>,
    /// Whether a new route or target is expected to have a guard.
    pub expects_guards: bool,
    pub trunk_key: Fingerprint,
    /// Other switches use the table too, with portals and keys of their own.
    pub is_shared: bool,
    /// Logins then come for any address and any target.
    pub intercepts: bool,
}

/// Leaves out what was true of `old` already.
pub fn of_tables(old: &Snapshot, new: &Snapshot, here: &Surroundings) -> Vec<Consequence> {
    [
        Concern::Open.tell(exposure::of(old, new, here)),
        Concern::Unused.tell(unused_routes::of(old, new, here)),
        Concern::Unused.tell(unused_rules::of(old, new, here)),
        Concern::Caution.tell(cautions::of(old, new, here)),
    ]
    .concat()
}
