//! A target that the switch serves itself.

use std::collections::{BTreeMap, HashSet};

use serde::{Deserialize, Serialize};

use super::forms::{self, Period, Scalar, any_number, is_default, one_or_more};
use super::{AddressPattern, Arrival, Invalid, Lun, NamePattern};
use crate::login::chap::{Account, Accounts, Secret};
use crate::login::{Key, Wishes};
use crate::pdu::IscsiName;
use crate::printable::is_hidden;

const MAX_LUNS: usize = 1024;
const MAX_QUEUE_DEPTH: u32 = 1024;
const MAX_TEXT_VALUE: usize = 255;

/// A target that the switch serves itself, from its own disks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Target {
    #[serde(with = "forms::target_name")]
    pub name: IscsiName,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub alias: Option<String>,
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub from: Vec<AddressPattern>,
    #[serde(default, deserialize_with = "one_or_more", skip_serializing_if = "Vec::is_empty")]
    pub initiator: Vec<NamePattern>,
    /// One account, or a list of them.
    #[serde(default, with = "accounts", skip_serializing_if = "Vec::is_empty")]
    #[schema(schema_with = accounts::schema)]
    pub chap: Vec<Credentials>,
    /// List the target only to a discovery session that has logged in with one of its accounts.
    #[serde(default, skip_serializing_if = "is_default")]
    pub discovery_chap: bool,
    /// What the target proves itself with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mutual_chap: Option<Credentials>,
    /// Login keys, by their names in the RFC.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub keys: BTreeMap<String, Scalar>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub queue_depth: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ping_interval: Option<Period>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ping_timeout: Option<Period>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub text_timeout: Option<Period>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub esxi: bool,
    #[serde(
        default,
        rename = "lun",
        deserialize_with = "any_number",
        skip_serializing_if = "Vec::is_empty"
    )]
    pub luns: Vec<Lun>,
}

/// A CHAP account. A table that leaves the secret out keeps the stored one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Credentials {
    #[serde(deserialize_with = "forms::trimmed")]
    pub user: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<Secret>,
}

/// A single account is written without a list around it, as programs expect of earlier releases.
mod accounts {
    use serde::de::{Deserializer, Error, Visitor};
    use serde::{Serialize, Serializer};
    use utoipa::openapi::schema::{ArrayBuilder, OneOfBuilder, Type};
    use utoipa::openapi::{ObjectBuilder, Ref, RefOr, Schema};

    use super::{Credentials, one_or_more};

    pub fn serialize<S: Serializer>(
        list: &[Credentials],
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        match list {
            [only] => only.serialize(serializer),
            _ => list.serialize(serializer),
        }
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(reader: D) -> Result<Vec<Credentials>, D::Error> {
        struct OrNull;

        impl<'de> Visitor<'de> for OrNull {
            type Value = Vec<Credentials>;

            fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str("an account or a list of them")
            }

            fn visit_none<E: Error>(self) -> Result<Self::Value, E> {
                Ok(Vec::new())
            }

            fn visit_some<D: Deserializer<'de>>(self, reader: D) -> Result<Self::Value, D::Error> {
                one_or_more(reader)
            }
        }

        reader.deserialize_option(OrNull)
    }

    pub fn schema() -> RefOr<Schema> {
        let account = || Ref::from_schema_name("Credentials");
        let forms = OneOfBuilder::new()
            .item(ObjectBuilder::new().schema_type(Type::Null))
            .item(account())
            .item(ArrayBuilder::new().items(account()));
        Schema::OneOf(forms.build()).into()
    }
}

impl Credentials {
    pub fn account(&self) -> Option<Account> {
        Some(Account { user: self.user.clone(), secret: self.secret.clone()? })
    }

    pub(super) fn validate(&self) -> Result<(), Invalid> {
        if !is_text_value(&self.user) {
            return Err(Invalid::new("user", "give 1 to 255 bytes without control characters"));
        }
        match &self.secret {
            Some(secret) if !(1..=MAX_TEXT_VALUE).contains(&secret.0.len()) => {
                Err(Invalid::new("secret", "give 1 to 255 bytes"))
            }
            _ => Ok(()),
        }
    }
}

fn is_text_value(text: &str) -> bool {
    (1..=MAX_TEXT_VALUE).contains(&text.len()) && !text.contains(is_hidden)
}

impl Target {
    pub fn admits(&self, arrival: &Arrival) -> bool {
        (self.from.is_empty() || self.from.iter().any(|pattern| pattern.matches(arrival.from)))
            && (self.initiator.is_empty()
                || self.initiator.iter().any(|pattern| pattern.matches(&arrival.initiator)))
    }

    pub fn accounts(&self) -> Vec<Accounts> {
        let with_proof = |account: &Credentials| Accounts {
            initiator: account.account().expect("a stored account has its secret"),
            target: self.mutual_chap.as_ref().and_then(Credentials::account),
        };
        self.chap.iter().map(with_proof).collect()
    }

    pub fn has_account(&self, user: Option<&str>) -> bool {
        self.chap.iter().any(|account| Some(account.user.as_str()) == user)
    }

    /// The key of one account, as it is written.
    pub(super) fn chap_key(&self, index: usize) -> String {
        if self.chap.len() == 1 { "chap".to_owned() } else { format!("chap[{index}]") }
    }

    pub fn wishes(&self) -> Result<Wishes, Invalid> {
        let mut wishes = Wishes::fast();
        for (name, value) in &self.keys {
            let unknown = || {
                format!(
                    "the keys are {}",
                    Key::ALL.iter().map(|key| key.name()).collect::<Vec<_>>().join(", ")
                )
            };
            let key = Key::as_written(name).ok_or_else(unknown);
            key.and_then(|key| wishes.set(key, &value.0).map_err(|why| why.to_string()))
                .map_err(|why| Invalid::new(format!("keys.{name}"), why))?;
        }
        Ok(wishes)
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        let problem = match self {
            Self { alias: Some(alias), .. } if !is_text_value(alias) => {
                Some(("alias", "give 1 to 255 bytes without control characters"))
            }
            Self { mutual_chap: Some(_), .. } if self.chap.is_empty() => {
                Some(("mutual_chap", "it needs chap too"))
            }
            Self { discovery_chap: true, .. } if self.chap.is_empty() => {
                Some(("discovery_chap", "it needs chap too"))
            }
            _ if !(1..=MAX_QUEUE_DEPTH).contains(&self.queue_depth.unwrap_or(1)) => {
                Some(("queue_depth", "give 1 to 1024"))
            }
            _ if self.luns.len() > MAX_LUNS => Some(("lun", "the limit is 1024 LUNs a target")),
            _ => None,
        };
        problem.map_or(Ok(()), |(key, message)| Err(Invalid::new(key, message)))?;
        self.wishes()?;
        let mut users = HashSet::new();
        for (index, account) in self.chap.iter().enumerate() {
            let twice = || Invalid::new("user", "the target has an account of this name already");
            let unique = users.insert(account.user.as_str()).then_some(()).ok_or_else(twice);
            account.validate().and(unique).map_err(|why| why.inside(&self.chap_key(index)))?;
        }
        let mutual = self.mutual_chap.iter().try_for_each(Credentials::validate);
        mutual.map_err(|invalid| invalid.inside("mutual_chap"))?;
        let mut ids = HashSet::new();
        self.luns.iter().enumerate().try_for_each(|(index, lun)| {
            let unique = ids
                .insert(lun.id)
                .then_some(())
                .ok_or_else(|| Invalid::new("id", format!("there is already a LUN {}", lun.id)));
            let known = match lun.chap_user.iter().find(|user| !users.contains(user.as_str())) {
                Some(user) => {
                    Err(Invalid::new("chap_user", format!("the target has no account \"{user}\"")))
                }
                None => Ok(()),
            };
            lun.validate()
                .and(unique)
                .and(known)
                .map_err(|invalid| invalid.inside(&format!("lun[{index}]")))
        })
    }
}
