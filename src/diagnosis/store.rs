//! A capture's records, compressed in a temporary file and read again for each search.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::SystemTime;

use crate::trace::stored::{StoredLabels, StoredRecord};
use crate::trace::{Labels, Record};

/// A chunk is written when it has this many records, or their weight is this many bytes.
const CHUNK_RECORDS: usize = 4096;
const CHUNK_BYTES: usize = 4 << 20;
const FASTEST_COMPRESSION: i32 = 1;

/// Each record has the place of its labels among the chunk's.
type Contents = (Vec<StoredLabels>, Vec<(Option<usize>, StoredRecord)>);

struct Chunk {
    /// In the file.
    bytes: Range<u64>,
    numbers: Range<u64>,
    latest: SystemTime,
    sessions: Box<[u64]>,
}

/// Which way a search goes from a record's number.
#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    /// From that record on.
    Later,
    /// From the one before it.
    Earlier,
}

/// Which records to go through.
#[derive(Clone, Copy)]
pub struct Search {
    pub from: u64,
    pub direction: Direction,
    /// With one, the parts of the file that have nothing of it are not read.
    pub session: Option<u64>,
    /// About how many to read at most.
    pub reach: usize,
}

/// Records are numbered from 0. Call [`flush`](Self::flush) after the last [`add`](Self::add).
pub struct RecordStore {
    file: File,
    chunks: Vec<Chunk>,
    unwritten: Vec<Record>,
    unwritten_bytes: usize,
}

impl RecordStore {
    pub fn new() -> io::Result<Self> {
        let file = tempfile::tempfile()?;
        Ok(Self { file, chunks: Vec::new(), unwritten: Vec::new(), unwritten_bytes: 0 })
    }

    pub fn count(&self) -> u64 {
        self.chunks.last().map_or(0, |chunk| chunk.numbers.end)
    }

    pub fn add(&mut self, record: &Record) -> io::Result<()> {
        self.unwritten_bytes += record.weight();
        self.unwritten.push(record.clone());
        let is_full = self.unwritten.len() >= CHUNK_RECORDS || self.unwritten_bytes >= CHUNK_BYTES;
        if is_full { self.flush() } else { Ok(()) }
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let Some(latest) = self.unwritten.iter().map(|record| record.time).max() else {
            return Ok(());
        };
        let (mut places, mut sessions) = (HashMap::<*const Labels, usize>::new(), BTreeSet::new());
        let (mut labels, mut records): Contents = Default::default();
        for record in &self.unwritten {
            let place = record.labels.as_ref().map(|own| {
                *places.entry(Arc::as_ptr(own)).or_insert_with(|| {
                    sessions.insert(own.session);
                    labels.push(StoredLabels::of(own));
                    labels.len() - 1
                })
            });
            records.push((place, StoredRecord::of(record)));
        }
        let plain = postcard::to_stdvec(&(labels, records)).map_err(io::Error::other)?;
        let packed = zstd::bulk::compress(&plain, FASTEST_COMPRESSION)?;
        self.file.write_all(&packed)?;
        let (start, first) = (self.chunks.last().map_or(0, |chunk| chunk.bytes.end), self.count());
        self.chunks.push(Chunk {
            bytes: start..start + packed.len() as u64,
            numbers: first..first + self.unwritten.len() as u64,
            latest,
            sessions: sessions.into_iter().collect(),
        });
        self.unwritten.clear();
        self.unwritten_bytes = 0;
        Ok(())
    }

    /// Each record with its number.
    fn read(&self, chunk: &Chunk) -> io::Result<Vec<(u64, Record)>> {
        let len = usize::try_from(chunk.bytes.end - chunk.bytes.start).map_err(io::Error::other)?;
        let mut packed = vec![0; len];
        self.file.read_exact_at(&mut packed, chunk.bytes.start)?;
        let (labels, records): Contents =
            postcard::from_bytes(&zstd::decode_all(&packed[..])?).map_err(io::Error::other)?;
        let labels: Vec<_> = labels.into_iter().map(|it| it.restore(|number| number)).collect();
        let restore = |(number, (place, record)): (u64, (Option<usize>, StoredRecord))| {
            let (time, body) = record.restore()?;
            Some((
                number,
                Record { time, labels: place.and_then(|it| labels.get(it).cloned()), body },
            ))
        };
        Ok(chunk.numbers.clone().zip(records).filter_map(restore).collect())
    }

    /// Of the first record that is not older than `time`.
    pub fn number_at(&self, time: SystemTime) -> io::Result<u64> {
        let Some(chunk) = self.chunks.iter().find(|chunk| chunk.latest >= time) else {
            return Ok(self.count());
        };
        let found = self.read(chunk)?.into_iter().find(|(_, record)| record.time >= time);
        Ok(found.map_or(chunk.numbers.end, |(number, _)| number))
    }

    /// Passes each record and its number to `take`, until that returns false.
    pub fn search(
        &self,
        search: Search,
        mut take: impl FnMut(u64, Record) -> bool,
    ) -> io::Result<()> {
        let is_back = search.direction == Direction::Earlier;
        let is_wanted = |number: u64| (number < search.from) == is_back;
        let has_any = |chunk: &&Chunk| {
            (is_wanted(chunk.numbers.start) || is_wanted(chunk.numbers.end - 1))
                && search
                    .session
                    .is_none_or(|session| chunk.sessions.binary_search(&session).is_ok())
        };
        let mut chunks: Vec<_> = self.chunks.iter().filter(has_any).collect();
        if is_back {
            chunks.reverse();
        }
        for chunk in chunks.into_iter().take(search.reach.div_ceil(CHUNK_RECORDS)) {
            let mut records = self.read(chunk)?;
            records.retain(|(number, record)| {
                let session = record.labels.as_ref().map(|labels| labels.session);
                is_wanted(*number) && search.session.is_none_or(|wanted| session == Some(wanted))
            });
            if is_back {
                records.reverse();
            }
            if !records.into_iter().all(|(number, record)| take(number, record)) {
                break;
            }
        }
        Ok(())
    }
}
