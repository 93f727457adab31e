//! Keeps the archive equal to the findings and ended connections in memory, and brings them back
//! after a restart.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::state::Switch;
use crate::archive::{ArchiveError, Changes, Document, DocumentKind, Stored};
use crate::trace::stored::{StoredLabels, StoredRecord};
use crate::trace::{Event, Record, Severity};

/// With a step of 3 s, a crash then loses under five seconds of anything.
const SAVE_EVERY: Duration = Duration::from_secs(1);
/// The longest that the archive holds up a start or a stop.
const PATIENCE: Duration = Duration::from_secs(2);

/// The thread that writes the archive.
pub struct Archiving {
    stop: CancellationToken,
    has_stopped: CancellationToken,
}

#[derive(Serialize, Deserialize)]
struct StoredFinding {
    labels: Option<StoredLabels>,
    record: StoredRecord,
}

/// The size of each document.
type Keys = HashMap<(DocumentKind, u64), u64>;

struct Writer {
    switch: Arc<Switch>,
    has_restored: bool,
    /// What the file holds. None until the first save after opening it, which writes all anew.
    saved: Option<Keys>,
}

impl Archiving {
    /// Returns once what was stored is back in memory, unless the file cannot be read or is slow.
    pub async fn start(switch: Arc<Switch>) -> io::Result<Self> {
        let [stop, has_tried, has_stopped] = [(); 3].map(|()| CancellationToken::new());
        let writer = Writer { switch, has_restored: false, saved: None };
        let (ending, tried, told) =
            (has_stopped.clone().drop_guard(), has_tried.clone(), stop.clone());
        std::thread::Builder::new().name("archive".into()).spawn(move || {
            let _ending = ending;
            let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build();
            runtime.map(|runtime| runtime.block_on(writer.run(tried, told)))
        })?;
        let _ = timeout(PATIENCE, has_tried.cancelled()).await;
        Ok(Self { stop, has_stopped })
    }

    /// Saves once more.
    pub async fn stop(self) {
        self.stop.cancel();
        let _ = timeout(PATIENCE, self.has_stopped.cancelled()).await;
    }
}

impl Writer {
    async fn run(mut self, has_tried: CancellationToken, stop: CancellationToken) {
        if !self.switch.archive.is_on() {
            return has_tried.cancel();
        }
        if let Err(error) = self.open().await {
            self.report(Err(error));
        }
        has_tried.cancel();
        loop {
            let is_last = timeout(SAVE_EVERY, stop.cancelled()).await.is_ok();
            let saved = self.save(is_last).await;
            self.report(saved);
            if is_last {
                return;
            }
        }
    }

    fn report(&self, outcome: Result<(), ArchiveError>) {
        let Switch { archive, tracer, .. } = &*self.switch;
        let trouble = outcome.as_ref().err().map(ToString::to_string);
        let had_trouble = std::mem::replace(&mut *archive.trouble.lock(), trouble).is_some();
        let (severity, message) = match outcome {
            Ok(()) if had_trouble => (Severity::Info, "archive.db is being written".to_owned()),
            Err(error @ ArchiveError::PutAside(..)) => {
                (Severity::Warning, format!("archive.db: {error}"))
            }
            Err(error) if !had_trouble => (
                Severity::Warning,
                format!("archive.db: {error}; until that ends, a restart loses what happens now"),
            ),
            _ => return,
        };
        tracer.tell(None, Event::new("archive", severity, message));
    }

    async fn open(&mut self) -> Result<(), ArchiveError> {
        let stored = self.switch.archive.open().await?;
        self.saved = None;
        if !std::mem::replace(&mut self.has_restored, true) {
            self.switch.restore(&stored);
        }
        Ok(())
    }

    async fn save(&mut self, is_last: bool) -> Result<(), ArchiveError> {
        if !self.switch.archive.is_open().await {
            self.open().await?;
        }
        let archive = &self.switch.archive;
        let room = archive.room_for_documents().await;
        let (changes, keys) = self.switch.changes_since(self.saved.as_ref(), room);
        let is_owed = is_last || archive.needs_save() || archive.trouble.lock().is_some();
        if is_owed || self.saved.as_ref() != Some(&keys) {
            archive.save(&changes).await?;
        }
        self.saved = Some(keys);
        Ok(())
    }
}

impl Switch {
    fn restore(&self, Stored { last_connection, documents }: &Stored) {
        let of_kind = |kind| documents.iter().filter(move |document| document.kind == kind);
        let connections = of_kind(DocumentKind::Connection).filter_map(Document::content);
        let renumber = self.sessions.restore(*last_connection, connections.collect());
        let findings = of_kind(DocumentKind::Finding).filter_map(Document::content);
        for StoredFinding { labels, record } in findings {
            if let Some((time, body)) = record.restore() {
                let labels = labels.map(|labels| labels.restore(&renumber));
                self.tracer.findings.lock().add(Record { time, labels, body });
            }
        }
    }

    /// Also returns what the file holds once they are made: of each kind, the newest that fit in half
    /// of `room`.
    fn changes_since(&self, saved: Option<&Keys>, room: u64) -> (Changes, Keys) {
        let mut changes = Changes { removes_all: saved.is_none(), ..Changes::default() };
        let (mut keys, mut used) = (Keys::new(), HashMap::<_, u64>::new());
        let mut keep = |kind, number, make: &dyn Fn() -> Option<Document>| {
            let known = saved.and_then(|saved| saved.get(&(kind, number))).copied();
            let new = known.is_none().then(make).flatten();
            let bytes = known.or(new.as_ref().map(Document::bytes))?;
            let used = used.entry(kind).or_default();
            *used += bytes;
            (*used <= room / 2).then(|| {
                keys.insert((kind, number), bytes);
                changes.added.extend(new);
            })
        };
        let findings = self.tracer.findings.lock().all();
        findings.iter().try_for_each(|(number, finding)| {
            keep(DocumentKind::Finding, *number, &|| {
                let labels = finding.labels.as_deref().map(StoredLabels::of);
                let stored = StoredFinding { labels, record: StoredRecord::of(finding) };
                Document::new(DocumentKind::Finding, *number, &stored)
            })
        });
        self.sessions.ended_connections().iter().try_for_each(|ended| {
            let (kind, number) = (DocumentKind::Connection, ended.number());
            keep(kind, number, &|| Document::new(kind, number, &ended.stored()))
        });
        let stored = saved.into_iter().flat_map(Keys::keys);
        changes.removed = stored.filter(|key| !keys.contains_key(key)).copied().collect();
        changes.last_connection = self.sessions.last_number();
        (changes, keys)
    }
}
