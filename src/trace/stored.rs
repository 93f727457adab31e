//! Records as the archive stores them. This is a stored format: keys may be added, and none may change.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::record::Kept;
use super::{Body, Command, Event, Intake, Labels, Party, PduRecord, Record, Severity, Trunked};
use crate::pdu::{Digests, Direction, Header, IscsiName};
use crate::scsi::{Cdb, DataOut, Device, Lun};

/// Far more names of events and clauses than there are.
const MAX_WORDS: usize = 1024;
const MAX_WORD_LEN: usize = 64;
/// The year 9000, in microseconds. A later time could not be printed.
const LATEST_TIME: u64 = 221_845_392_000_000_000;

/// A connection's [`Labels`].
#[derive(Serialize, Deserialize)]
pub struct StoredLabels {
    connection: u64,
    session: u64,
    from: SocketAddr,
    portal: SocketAddr,
    initiator: Option<String>,
    target: Option<String>,
    route: Option<String>,
    trunk: Option<StoredTrunk>,
    #[serde(default)]
    intake: Intake,
}

#[derive(Serialize, Deserialize)]
struct StoredTrunk {
    name: String,
    key: String,
    path: Vec<String>,
}

/// A [`Record`] without its labels.
#[derive(Serialize, Deserialize)]
pub struct StoredRecord {
    /// In microseconds since 1970.
    time: u64,
    pdu: Option<StoredPdu>,
    event: Option<StoredEvent>,
}

#[derive(Serialize, Deserialize)]
struct StoredEvent {
    name: String,
    severity: String,
    message: String,
    party: Option<String>,
    clause: Option<String>,
}

/// Bytes are in hex. Pairs are of the header and the data.
#[derive(Serialize, Deserialize)]
struct StoredPdu {
    from_target: bool,
    number: u32,
    header: String,
    intact: [bool; 2],
    has_digests: [bool; 2],
    sent_digests: [Option<u32>; 2],
    command: Option<StoredCommand>,
    latency: Option<Duration>,
    /// The AHS, the data and the keys.
    kept: Option<[String; 3]>,
    rules: Option<Vec<String>>,
    at_switch: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredCommand {
    lun: u64,
    cdb: String,
    device: Option<String>,
    /// Null without data, and else whether it is known to be harmless.
    harmless_data: Option<bool>,
}

/// An event's name lives as long as the program, so each one that is read is kept for good.
fn lasting(word: String) -> Option<&'static str> {
    static WORDS: LazyLock<Mutex<HashSet<&'static str>>> = LazyLock::new(Mutex::default);
    let mut words = WORDS.lock();
    if !words.contains(word.as_str()) && words.len() < MAX_WORDS && word.len() <= MAX_WORD_LEN {
        words.insert(word.clone().leak());
    }
    words.get(word.as_str()).copied()
}

impl StoredLabels {
    pub fn of(labels: &Labels) -> Self {
        let Labels { connection, session, from, portal, .. } = *labels;
        let trunk = |it: &Arc<Trunked>| StoredTrunk {
            name: it.name.clone(),
            key: it.key.to_string(),
            path: it.path.clone(),
        };
        Self {
            connection,
            session,
            from,
            portal,
            initiator: labels.initiator.as_ref().map(ToString::to_string),
            target: labels.target.as_ref().map(ToString::to_string),
            route: labels.route.clone(),
            trunk: labels.trunk.as_ref().map(trunk),
            intake: labels.intake,
        }
    }

    pub fn restore(self, renumber: impl Fn(u64) -> u64) -> Arc<Labels> {
        let Self { from, portal, route, intake, .. } = self;
        let [connection, session] = [self.connection, self.session].map(renumber);
        let [initiator, target] = [self.initiator, self.target].map(|it| IscsiName::new(&it?).ok());
        let trunk = self.trunk.and_then(|StoredTrunk { name, key, path }| {
            let key = key.parse().ok()?;
            Some(
                Trunked {
                    name,
                    key,
                    path,
                    origin: None,
                    patience: None,
                    has_backup: false,
                    is_accelerated: false,
                }
                .into(),
            )
        });
        Arc::new(Labels {
            connection,
            session,
            from,
            portal,
            initiator,
            target,
            route,
            trunk,
            intake,
        })
    }
}

impl StoredRecord {
    pub fn of(record: &Record) -> Self {
        let time = record.time.duration_since(UNIX_EPOCH).unwrap_or_default();
        Self {
            time: time.as_micros().try_into().unwrap_or(LATEST_TIME),
            pdu: record.pdu().map(StoredPdu::of),
            event: record.event().map(StoredEvent::of),
        }
    }

    /// None if it is damaged.
    pub fn restore(self) -> Option<(SystemTime, Body)> {
        let body = match self.pdu {
            Some(pdu) => Body::Pdu(pdu.restore()?),
            None => Body::Event(self.event?.restore()?),
        };
        Some((UNIX_EPOCH + Duration::from_micros(self.time.min(LATEST_TIME)), body))
    }
}

impl StoredEvent {
    fn of(event: &Event) -> Self {
        Self {
            name: event.name.to_owned(),
            severity: event.severity.name().to_owned(),
            message: event.message.clone(),
            party: event.party.map(|party| party.name().to_owned()),
            clause: event.clause.map(str::to_owned),
        }
    }

    fn restore(self) -> Option<Event> {
        let severity = Severity::ALL.into_iter().find(|it| it.name() == self.severity)?;
        Some(Event {
            party: Party::ALL.into_iter().find(|it| Some(it.name()) == self.party.as_deref()),
            clause: self.clause.and_then(lasting),
            ..Event::new(lasting(self.name)?, severity, self.message)
        })
    }
}

impl StoredPdu {
    fn of(pdu: &PduRecord) -> Self {
        let command = |command: Command| StoredCommand {
            lun: command.lun.0,
            cdb: hex::encode(command.cdb.0),
            device: command.device.map(|device| device.name().to_owned()),
            harmless_data: (command.data_out != DataOut::Nothing)
                .then_some(command.data_out == DataOut::Harmless),
        };
        Self {
            from_target: pdu.direction.is_from_target(),
            number: pdu.number,
            header: hex::encode(pdu.header.0),
            intact: [pdu.header_intact, pdu.data_intact],
            has_digests: [pdu.digests.header, pdu.digests.data],
            sent_digests: pdu.sent_digests,
            command: pdu.command.map(command),
            latency: pdu.latency,
            kept: pdu.kept.as_ref().map(|it| [&it.ahs, &it.data, &it.keys].map(hex::encode)),
            rules: pdu.rules.as_deref().cloned(),
            at_switch: pdu.is_at_switch,
        }
    }

    fn restore(self) -> Option<PduRecord> {
        let command = |StoredCommand { lun, cdb, device, harmless_data }| {
            Some(Command {
                lun: Lun(lun),
                cdb: Cdb(hex::decode(cdb).ok()?.try_into().ok()?),
                device: Device::ALL.into_iter().find(|it| Some(it.name()) == device.as_deref()),
                data_out: match harmless_data {
                    None => DataOut::Nothing,
                    Some(false) => DataOut::Unread,
                    Some(true) => DataOut::Harmless,
                },
            })
        };
        let kept = |parts: [String; 3]| {
            let [ahs, data, keys] = parts.map(|part| hex::decode(part).unwrap_or_default());
            Arc::new(Kept { ahs, data, keys })
        };
        Some(PduRecord {
            direction: if self.from_target { Direction::ToInitiator } else { Direction::ToTarget },
            number: self.number,
            header: Header(hex::decode(self.header).ok()?.try_into().ok()?),
            header_intact: self.intact[0],
            data_intact: self.intact[1],
            digests: Digests { header: self.has_digests[0], data: self.has_digests[1] },
            sent_digests: self.sent_digests,
            command: self.command.and_then(command),
            latency: self.latency,
            kept: self.kept.map(kept),
            user_data: None,
            rules: self.rules.map(Arc::new),
            is_at_switch: self.at_switch,
        })
    }
}
