//! Other switches: trunks, which carry sessions, and peers, whose consoles this one reaches.

use std::path::PathBuf;

use reqwest::Url;
use serde::{Deserialize, Serialize};

use super::forms::{any_number, one_or_more};
use super::{EntryName, HopAddress, Invalid};
use crate::login::chap::Secret;
use crate::net::{Fingerprint, Host, HostPort};

const MAX_DIALLED: usize = 8;
const MAX_URL: usize = 1024;
const MAX_TOKEN: usize = 256;

/// Another switch that sessions may cross to and from over TLS.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Trunk {
    pub name: EntryName,
    /// Several for a site of several switches, or while a key is being replaced.
    #[serde(deserialize_with = "one_or_more")]
    pub key: Vec<Fingerprint>,
    /// Its portal, or one for each of its switches, if it cannot connect to this switch.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[serde(deserialize_with = "any_number", serialize_with = "one_or_list")]
    #[schema(value_type = Option<Value>)]
    pub dial: Vec<HostPort>,
}

/// Another switch whose API this one can reach.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, utoipa::ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub name: EntryName,
    /// `trunk:NAME` for a switch that dials this one.
    pub url: String,
    /// A table that leaves it out keeps the stored one, while the URL stays.
    #[serde(default, deserialize_with = "trimmed_token", skip_serializing_if = "Option::is_none")]
    pub token: Option<Secret>,
    /// A PEM file of the authorities to trust, in place of the system's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>)]
    pub ca: Option<PathBuf>,
}

fn trimmed_token<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<Secret>, D::Error> {
    Ok(Option::<Secret>::deserialize(deserializer)?.map(|token| Secret(token.0.trim().to_owned())))
}

fn one_or_list<S: serde::Serializer>(list: &[HostPort], serializer: S) -> Result<S::Ok, S::Error> {
    if let [one] = list { one.serialize(serializer) } else { list.serialize(serializer) }
}

impl Trunk {
    pub fn validate(&self) -> Result<(), Invalid> {
        let is_no_host = |portal: &&HostPort| matches!(portal.host, Host::Ip(ip) if ip.is_unspecified() || ip.is_multicast());
        match self.dial.iter().find(is_no_host) {
            _ if self.dial.len() > MAX_DIALLED => {
                Err(Invalid::new("dial", format!("give at most {MAX_DIALLED} addresses")))
            }
            Some(portal) => {
                Err(Invalid::new("dial", format!("{} is not the address of one host", portal.host)))
            }
            None => Ok(()),
        }
    }
}

impl Peer {
    /// The trunk over whose dialled connections it is reached.
    pub fn trunk(&self) -> Option<EntryName> {
        if let HopAddress::Dialled(name) = self.url.parse().ok()? { Some(name) } else { None }
    }

    /// Without a scheme, it is plain HTTP at the console's usual port.
    pub fn base(&self) -> Result<Url, Invalid> {
        // A console always answers to this name.
        let text = if self.trunk().is_some() { "localhost" } else { self.url.trim() };
        let has_port = text.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
        let whole = match text.contains("://") {
            true => text.to_owned(),
            false => format!("http://{text}{}", if has_port { "" } else { ":8326" }),
        };
        let is_plain = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url.username().is_empty()
                && url.password().or(url.query()).or(url.fragment()).is_none()
        };
        // It is not quoted, since a pasted link holds a token.
        Url::parse(&whole).ok().filter(|url| is_plain(url) && text.len() <= MAX_URL).ok_or_else(|| {
            Invalid::new("url", "give an address such as https://site2.example.com:8326, and the token by itself")
        })
    }

    pub fn validate(&self) -> Result<(), Invalid> {
        let is_token = |token: &Secret| {
            (1..=MAX_TOKEN).contains(&token.0.len())
                && token.0.bytes().all(|byte| byte.is_ascii_graphic())
        };
        if self.base()?.scheme() != "https" && self.ca.is_some() {
            return Err(Invalid::new("ca", "only an https:// peer takes it"));
        }
        self.token
            .iter()
            .all(is_token)
            .then_some(())
            .ok_or_else(|| Invalid::new("token", "give the token as `token add` printed it"))
    }
}
