//! Sessions as the API shows them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::sessions::Known;
use crate::login::Key;

#[derive(Debug, Serialize, Deserialize)]
pub struct SessionView {
    pub id: u64,
    /// `normal` or `discovery`.
    #[serde(rename = "type")]
    pub kind: String,
    /// `login` or `active`.
    pub state: String,
    pub initiator: String,
    pub alias: Option<String>,
    pub target: Option<String>,
    pub isid: String,
    pub tsih: u16,
    pub from: SocketAddr,
    pub route: Option<String>,
    pub next_hop: Option<SocketAddr>,
    pub started: String,
    pub commands: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    pub connections: Vec<ConnectionView>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ConnectionView {
    pub id: u64,
    pub cid: u16,
    pub from: SocketAddr,
    pub portal: SocketAddr,
    pub pdus_from_initiator: u64,
    pub pdus_to_initiator: u64,
    /// As agreed at login.
    pub keys: BTreeMap<String, String>,
}

impl SessionView {
    pub(super) fn of(first: &Known) -> Self {
        let Known { labels, identity, negotiated, .. } = first;
        Self {
            id: labels.session,
            kind: if identity.target.is_some() { "normal" } else { "discovery" }.to_owned(),
            state: if negotiated.is_some() { "active" } else { "login" }.to_owned(),
            initiator: identity.initiator.to_string(),
            alias: negotiated.as_ref().and_then(|heard| heard.initiator_alias.clone()),
            target: identity.target.as_ref().map(ToString::to_string),
            isid: identity.isid.to_string(),
            tsih: identity.tsih,
            from: labels.from,
            route: labels.route.clone(),
            next_hop: first.path.as_ref().map(|path| path.address),
            started: humantime::format_rfc3339_seconds(first.started).to_string(),
            commands: 0,
            bytes_read: 0,
            bytes_written: 0,
            connections: Vec::new(),
        }
    }

    pub(super) fn add(&mut self, connection: &Known) {
        let Known { labels, counters, .. } = connection;
        let mut keys = BTreeMap::new();
        if let Some(agreed) = connection.negotiated.as_ref().map(|heard| &heard.parameters) {
            keys.extend(
                Key::ALL.iter().map(|key| (key.name().to_owned(), key.format(agreed[*key]))),
            );
            keys.insert(
                "TargetMaxRecvDataSegmentLength".to_owned(),
                agreed.target_segment.to_string(),
            );
        }
        self.commands += counters.commands.load(Relaxed);
        self.bytes_read += counters.bytes_read.load(Relaxed);
        self.bytes_written += counters.bytes_written.load(Relaxed);
        self.connections.push(ConnectionView {
            id: labels.connection,
            cid: connection.identity.cid,
            from: labels.from,
            portal: labels.portal,
            pdus_from_initiator: counters.pdus_from_initiator.load(Relaxed),
            pdus_to_initiator: counters.pdus_to_initiator.load(Relaxed),
            keys,
        });
    }
}
