//! Secrets are write-only: they leave the switch only when asked for by name, and a table that comes
//! back without them keeps the stored ones.

use std::collections::HashMap;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Credentials, Invalid, Table};
use crate::login::chap::Secret;

/// Where a secret is in a table.
struct Slot<'a> {
    /// Such as `target[1].chap.secret`.
    key: String,
    /// The same in another revision: the entry, the account's key and its user.
    id: (String, &'static str, String),
    secret: &'a mut Option<Secret>,
    /// Whether discovery shows something only to this account.
    guards_discovery: bool,
}

impl<'a> Slot<'a> {
    fn of_account(
        place: String,
        entry: String,
        name: &'static str,
        account: &'a mut Credentials,
    ) -> Self {
        Self {
            key: format!("{place}.secret"),
            id: (entry, name, account.user.clone()),
            secret: &mut account.secret,
            guards_discovery: name == "chap",
        }
    }
}

impl Table {
    fn slots(&mut self) -> Vec<Slot<'_>> {
        let mut slots = Vec::new();
        for (index, target) in self.targets.iter_mut().enumerate() {
            let entry = target.name.folded().to_owned();
            let keys: Vec<_> =
                (0..target.chap.len()).map(|number| target.chap_key(number)).collect();
            for (key, account) in keys.into_iter().zip(&mut target.chap) {
                let slot = Slot::of_account(
                    format!("target[{index}].{key}"),
                    entry.clone(),
                    "chap",
                    account,
                );
                slots.push(Slot { guards_discovery: target.discovery_chap, ..slot });
            }
            slots.extend(target.mutual_chap.as_mut().map(|account| {
                Slot::of_account(
                    format!("target[{index}].mutual_chap"),
                    entry,
                    "mutual_chap",
                    account,
                )
            }));
        }
        for (index, route) in
            self.routes.iter_mut().enumerate().filter(|(_, route)| route.terminates())
        {
            let entry = format!("route {}", route.name.folded());
            for (number, account) in route.chap.iter_mut().enumerate() {
                slots.push(Slot::of_account(
                    format!("route[{index}].chap[{number}]"),
                    entry.clone(),
                    "chap",
                    account,
                ));
            }
            for (name, account) in [
                ("mutual_chap", &mut route.mutual_chap),
                ("upstream_chap", &mut route.upstream_chap),
                ("upstream_mutual_chap", &mut route.upstream_mutual_chap),
            ] {
                slots.extend(account.as_mut().map(|account| {
                    Slot::of_account(format!("route[{index}].{name}"), entry.clone(), name, account)
                }));
            }
        }
        for (index, peer) in self.peers.iter_mut().enumerate() {
            let id = (peer.name.folded(), "token", peer.url.clone());
            slots.push(Slot {
                key: format!("peer[{index}].token"),
                id,
                secret: &mut peer.token,
                guards_discovery: false,
            });
        }
        slots
    }

    fn secrets(&self) -> HashMap<(String, &'static str, String), Secret> {
        self.clone()
            .slots()
            .into_iter()
            .filter_map(|slot| Some((slot.id, slot.secret.take()?)))
            .collect()
    }

    pub fn without_secrets(&self) -> Self {
        let mut table = self.clone();
        table.slots().into_iter().for_each(|slot| *slot.secret = None);
        table
    }

    /// A copy that shows only whether each secret differs from that in `old`.
    pub(super) fn masked_against(&self, old: &Self) -> Self {
        let (mut table, known) = (self.clone(), old.secrets());
        for slot in table.slots() {
            let mask =
                if known.get(&slot.id) == slot.secret.as_ref() { "***" } else { "*** (new)" };
            *slot.secret = Some(Secret(mask.to_owned()));
        }
        table
    }

    /// Fills in the secrets that are left out, and returns warnings about the new ones.
    pub(super) fn complete_secrets(&mut self, old: &Self) -> Result<Vec<String>, Invalid> {
        let (known, mut warnings) = (old.secrets(), Vec::new());
        let mut by_role = [HashMap::new(), HashMap::new()];
        let mut by_user = HashMap::new();
        for Slot { key, id, secret, guards_discovery } in self.slots() {
            let wrong = |message| Invalid::new(&key, message);
            *secret = secret.take().or_else(|| known.get(&id).cloned());
            let secret = secret.as_ref().ok_or_else(|| {
                wrong("it is missing, and none is stored under these names; give it, or use `export --secrets`")
            })?;
            if id.1 == "token" {
                continue;
            }
            // Discovery knows an initiator by its user name alone, so an account that guards it
            // must not share its name with another secret. A route's and a plain target's may.
            let is_of_target = key.starts_with("target");
            let namesakes: &mut Vec<(Secret, bool, bool)> =
                by_user.entry(id.2.clone()).or_default();
            let clashes = |(other, other_guards, other_is_of_target): &(Secret, bool, bool)| {
                other != secret
                    && ((guards_discovery && (*other_guards || is_of_target))
                        || (*other_guards && *other_is_of_target))
            };
            if id.1 == "chap" {
                if let Some((.., other_is_of_target)) =
                    namesakes.iter().find(|other| clashes(other))
                {
                    return Err(wrong(match other_is_of_target {
                        true => {
                            "an earlier target gives this user another secret, and discovery_chap could not tell them apart; choose another name"
                        }
                        false => {
                            "an earlier route gives this user another secret; choose another name"
                        }
                    }));
                }
                let own = (secret.clone(), guards_discovery, is_of_target);
                if !namesakes.contains(&own) {
                    namesakes.push(own);
                }
            }
            let of_target = id.1.ends_with("mutual_chap");
            // A clash that came with a shared table must not hold up other changes.
            let is_new = known.get(&id) != Some(secret);
            if by_role[usize::from(!of_target)]
                .get(secret)
                .is_some_and(|other_is_new| is_new || *other_is_new)
            {
                return Err(wrong(
                    "a secret must not serve both to check initiators and to prove a target (RFC 7143, 9.2.1)",
                ));
            }
            *by_role[usize::from(of_target)].entry(secret.clone()).or_default() |= is_new;
            if is_new && !id.1.starts_with("upstream") && !(12..=16).contains(&secret.0.len()) {
                let weak = if secret.0.len() < 12 { "it is easy to guess, and " } else { "" };
                warnings.push(format!(
                    "the {} secret of {}: {weak}Windows takes only secrets of 12 to 16 characters",
                    id.1, id.0
                ));
            }
        }
        Ok(warnings)
    }
}

impl Serialize for Secret {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own message would quote the value.
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| serde::de::Error::custom("write the secret in quotes"))
    }
}
