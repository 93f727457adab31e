//! The configuration model. The same types serve TOML files, the API, the CLI and the store.

pub mod consequences;
mod diff;
pub mod file;
mod forms;
mod index;
mod lun;
mod next_hop;
mod pattern;
mod route;
mod rule;
mod secrets;
mod sink;
mod site;
mod snapshot;
mod target;

use std::collections::{HashMap, HashSet};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::net::Fingerprint;

pub use crate::net::AddressPattern;
pub use crate::size::Size;
pub use diff::{Change, difference};
pub use forms::Scalar;
pub use forms::{EntryName, Period, parse_target_name, parse_upstream_name};
pub use lun::{Format, Lun, LunType};
pub use next_hop::{HopAddress, NextHop};
pub use pattern::{HostPattern, NamePattern};
pub use route::{AS_ASKED, Arrival, Requirement, Route};
pub use rule::{Action, DigestKind, Expiry, Per, Rule};
pub use sink::{Destination, Framing, Sink, SyslogFormat};
pub use site::{Peer, Trunk};
pub use snapshot::{Explanation, Snapshot};
pub use target::{Credentials, Target};

const MAX_ROUTES: usize = 50_000;
const MAX_TARGETS: usize = 4096;
const MAX_RULES: usize = 1024;
const MAX_SINKS: usize = 32;
const MAX_TRUNKS: usize = 1024;
const MAX_PEERS: usize = 64;
/// The largest table file or API body. It has room for the most routes, with over 1 KiB each.
pub const MAX_DOCUMENT: usize = 64 << 20;

/// A switch's whole configuration: routes, targets, rules, sinks, trunks and peers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Table {
    #[serde(default, rename = "route", deserialize_with = "forms::any_number")]
    pub routes: Vec<Route>,
    #[serde(default, rename = "target", deserialize_with = "forms::any_number")]
    pub targets: Vec<Target>,
    #[serde(default, rename = "rule", deserialize_with = "forms::any_number")]
    pub rules: Vec<Rule>,
    #[serde(default, rename = "sink", deserialize_with = "forms::any_number")]
    pub sinks: Vec<Sink>,
    #[serde(default, rename = "trunk", deserialize_with = "forms::any_number")]
    pub trunks: Vec<Trunk>,
    #[serde(default, rename = "peer", deserialize_with = "forms::any_number")]
    pub peers: Vec<Peer>,
}

/// What is wrong with a table, and at which key, such as `route[2].via`.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{key}{}{message}", if key.is_empty() { "" } else { ": " })]
pub struct Invalid {
    pub key: String,
    pub message: String,
}

impl Invalid {
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into() }
    }

    fn at_path(path: &serde_path_to_error::Path, message: &str) -> Self {
        Self::new(path.to_string().trim_matches(['.', '?']), forms::in_plain_words(message))
    }

    /// The same error, seen from the entry that holds the wrong one.
    pub fn inside(self, parent: &str) -> Self {
        Self::new(format!("{parent}.{}", self.key), self.message)
    }
}

/// Reads any part of the model from JSON.
pub fn from_json<T: DeserializeOwned>(json: &[u8]) -> Result<T, Invalid> {
    // serde would take `[]` for a struct of defaults, and so empty the table.
    if !json.trim_ascii_start().starts_with(b"{") {
        return Err(Invalid::new("", "expected a JSON object"));
    }
    let mut reader = serde_json::Deserializer::from_slice(json);
    let value = serde_path_to_error::deserialize(&mut reader)
        .map_err(|error| Invalid::at_path(error.path(), &error.inner().to_string()))?;
    reader.end().map_err(|error| Invalid::new("", error.to_string()))?;
    Ok(value)
}

impl Table {
    /// Checks what the types cannot: how values and entries fit together.
    pub fn validate(&self) -> Result<(), Invalid> {
        validate_entries("route", &self.routes, MAX_ROUTES, Route::validate, |route| {
            route.name.folded()
        })?;
        validate_entries("target", &self.targets, MAX_TARGETS, Target::validate, |target| {
            target.name.folded().to_owned()
        })?;
        validate_entries("rule", &self.rules, MAX_RULES, Rule::validate, |rule| {
            rule.name.folded()
        })?;
        validate_entries("sink", &self.sinks, MAX_SINKS, Sink::validate, |sink| {
            sink.name.folded()
        })?;
        validate_entries("trunk", &self.trunks, MAX_TRUNKS, Trunk::validate, |trunk| {
            trunk.name.folded()
        })?;
        validate_entries("peer", &self.peers, MAX_PEERS, Peer::validate, |peer| {
            peer.name.folded()
        })?;
        self.validate_trunk_use()?;
        // Identifiers must be unique, since multipath software treats disks with the same one as
        // one disk.
        let mut seen = HashSet::new();
        for (index, target) in self.targets.iter().enumerate() {
            for (lun_index, lun) in target.luns.iter().enumerate() {
                for (key, value) in [("serial", &lun.serial), ("naa", &lun.naa)] {
                    if value.as_ref().is_some_and(|value| !seen.insert((key, value.to_lowercase())))
                    {
                        let key = format!("target[{index}].lun[{lun_index}].{key}");
                        return Err(Invalid::new(
                            key,
                            "another LUN has it too; leave it out to get a new one",
                        ));
                    }
                }
            }
        }
        Ok(())
    }

    /// Refuses a table whose export could not be applied, unless it is no larger than `old`.
    pub fn check_size(&self, old: &Self, limit: usize) -> Result<(), Invalid> {
        let size = self.size_over(limit);
        if size.is_some() && size > old.size_over(limit) {
            return Err(Invalid::new(
                "",
                format!(
                    "the table would be over the limit of {} MiB, so its export could not be \
                     applied; remove entries, or join some with wildcards",
                    limit >> 20
                ),
            ));
        }
        Ok(())
    }

    /// Its size as a file or as an API body, if one of them is over `limit`.
    fn size_over(&self, limit: usize) -> Option<usize> {
        // TOML is slow to write. At worst it has a six-byte escape where JSON has one byte.
        let json = serde_json::to_vec(self).map_or(0, |json| json.len());
        (json > limit / 6).then(|| json.max(file::render(self).len())).filter(|size| *size > limit)
    }

    /// For an earlier table: a disk is never shrunk, so those that have grown since keep their size.
    /// Returns a warning for each.
    pub fn keep_growth(&mut self, current: &Self, with_ram: bool) -> Vec<String> {
        let luns = current.targets.iter().flat_map(|target| &target.luns);
        let sizes: HashMap<_, _> =
            luns.filter_map(|lun| Some(((&lun.naa, lun.path.clone()), lun.size?))).collect();
        let mut warnings = Vec::new();
        for Target { name, luns, .. } in &mut self.targets {
            for lun in luns.iter_mut().filter(|lun| with_ram || !lun.ram) {
                if let Some(&now) = sizes.get(&(&lun.naa, lun.path.clone()))
                    && let Some(then) = lun.size.filter(|then| then.0 < now.0)
                {
                    let id = lun.id;
                    warnings.push(format!(
                        "{name} LUN {id} stays at {now}, not {then}: a disk is never shrunk"
                    ));
                    lun.size = Some(now);
                }
            }
        }
        warnings
    }

    pub fn trunk(&self, name: &str) -> Option<&Trunk> {
        self.trunks.iter().find(|trunk| trunk.name.is(name))
    }

    pub fn trunk_with_key(&self, key: &Fingerprint) -> Option<&Trunk> {
        self.trunks.iter().find(|trunk| trunk.key.contains(key))
    }

    /// What switches that share a database have in common: all but their disks.
    pub fn shared_part(&self) -> Self {
        Self { targets: Vec::new(), ..self.clone() }
    }

    fn validate_trunk_use(&self) -> Result<(), Invalid> {
        let mut keys = HashSet::new();
        if let Some(index) = self
            .trunks
            .iter()
            .position(|trunk| !trunk.key.iter().all(|key| keys.insert(key.to_string())))
        {
            return Err(Invalid::new(format!("trunk[{index}].key"), "that key is listed already"));
        }
        for (index, route) in self.routes.iter().enumerate() {
            let outgoing = route.via.iter().filter_map(|hop| Some(("via", hop.trunk.as_ref()?)));
            let mut named =
                outgoing.chain(route.from_trunk.iter().map(|name| ("from_trunk", name)));
            if let Some((key, name)) = named.find(|(_, name)| self.trunk(name.as_str()).is_none()) {
                let message = format!(
                    "route {} needs a trunk named \"{name}\"; add a trunk before its routes, and \
                     remove it after them",
                    route.name
                );
                return Err(Invalid::new(format!("route[{index}].{key}"), message));
            }
        }
        for (index, peer) in self.peers.iter().enumerate() {
            if let Some(name) = peer.trunk().filter(|name| self.trunk(name.as_str()).is_none()) {
                let message = format!(
                    "peer {} needs a trunk named \"{name}\"; add a trunk before its peer, and remove \
                     it afterwards",
                    peer.name
                );
                return Err(Invalid::new(format!("peer[{index}].url"), message));
            }
        }
        Ok(())
    }

    /// Fills in what a new table may leave to the `old` one: secrets and disk identifiers. Returns warnings.
    pub fn complete(&mut self, old: &Self) -> Result<Vec<String>, Invalid> {
        let old_luns = || {
            old.targets
                .iter()
                .flat_map(|target| target.luns.iter().map(move |lun| (&target.name, lun)))
        };
        let by_place: HashMap<_, _> = old_luns().map(|(name, lun)| ((name, lun.id), lun)).collect();
        // An image that moves to another target or LUN keeps its identifiers.
        let mut stays: HashSet<_> = HashSet::new();
        for target in &self.targets {
            stays.extend(
                target.luns.iter().map(|lun| (target.name.clone(), lun.id, lun.path.clone())),
            );
        }
        let left = old_luns()
            .filter(|(_, lun)| lun.kind == LunType::Disk)
            .filter(|(name, lun)| !stays.contains(&((*name).clone(), lun.id, lun.path.clone())));
        let mut moved: HashMap<_, _> =
            left.filter_map(|(_, lun)| Some((lun.path.as_ref()?, lun))).collect();
        for Target { name, luns, .. } in &mut self.targets {
            for lun in luns {
                // A drive stays the same drive with another disc in it.
                let is_drive = |lun: &Lun| lun.kind == LunType::Dvd;
                let same_place = (by_place.get(&(&*name, lun.id)).copied())
                    .filter(|old| old.path == lun.path || (is_drive(old) && is_drive(lun)));
                let earlier = same_place.or_else(|| moved.remove(lun.path.as_ref()?));
                lun.identify(earlier);
            }
        }
        self.complete_secrets(old)
    }
}

fn validate_entries<T>(
    kind: &str,
    entries: &[T],
    most: usize,
    validate: fn(&T) -> Result<(), Invalid>,
    name: fn(&T) -> String,
) -> Result<(), Invalid> {
    if entries.len() > most {
        return Err(Invalid::new(kind, format!("the limit is {most} {kind}s")));
    }
    let mut names = HashSet::new();
    entries.iter().enumerate().try_for_each(|(index, entry)| {
        let taken =
            || Invalid::new("name", format!("there is already a {kind} named \"{}\"", name(entry)));
        let unique = names.insert(name(entry)).then_some(()).ok_or_else(taken);
        validate(entry).and(unique).map_err(|invalid| invalid.inside(&format!("{kind}[{index}]")))
    })
}
