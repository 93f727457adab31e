//! JSON Lines files. `trace.jsonl` is the newest, and `trace.jsonl.3` the oldest.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use tracing_appender::rolling::RollingFileAppender;

use super::Shipment;
use super::cpu_throttle::CpuThrottle;
use crate::data_dir::ResolvedPath;
use crate::size::Size;
use crate::trace::Format;

const USUAL_MAX_SIZE: u64 = 256 << 20;
const FILES: u64 = 4;

struct Log {
    appender: RollingFileAppender,
    inode: u64,
    len: u64,
}

impl Log {
    fn open(path: &Path) -> io::Result<Self> {
        // Opened here first, to refuse a symbolic link and to keep it from other users.
        let file = ResolvedPath { path: path.to_owned(), existing: None }
            .open(OFlags::CREATE | OFlags::RDWR | OFlags::NONBLOCK)?;
        let (directory, name) =
            (path.parent().unwrap_or(path), path.file_name().unwrap_or_default());
        let appender = RollingFileAppender::builder()
            .filename_prefix(name.to_string_lossy())
            .build(directory)
            .map_err(io::Error::other)?;
        let metadata = file.metadata()?;
        let mut log = Self { appender, inode: metadata.ino(), len: metadata.len() };
        // A crash or a full disk may have left half a line.
        let mut last = [b'\n'];
        log.len.checked_sub(1).map_or(Ok(()), |end| file.read_exact_at(&mut last, end))?;
        if last != [b'\n'] {
            log.append(b"\n")?;
        }
        Ok(log)
    }

    fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        self.len += lines.len() as u64;
        self.appender.write_all(lines)
    }
}

fn rotate(path: &Path) -> io::Result<()> {
    let aged = |age| {
        if age == 0 { path.to_owned() } else { PathBuf::from(format!("{}.{age}", path.display())) }
    };
    (1..FILES).rev().try_for_each(|age| match fs::rename(aged(age - 1), aged(age)) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        other => other,
    })
}

fn write(open: Option<Log>, path: &Path, mut lines: &[u8], file_size: u64) -> io::Result<Log> {
    // Somebody may have moved, emptied or deleted it.
    let is_there = |log: &Log| {
        fs::metadata(path).is_ok_and(|now| (now.ino(), now.len()) == (log.inode, log.len))
    };
    let mut log = open.filter(is_there).map_or_else(|| Log::open(path), Ok)?;
    while !lines.is_empty() {
        let room = usize::try_from(file_size.saturating_sub(log.len)).unwrap_or(usize::MAX);
        let is_end = |byte: &u8| *byte == b'\n';
        let last_that_fits = lines[..room.min(lines.len())].iter().rposition(is_end);
        match last_that_fits.or_else(|| lines.iter().position(is_end).filter(|_| log.len == 0)) {
            Some(end) => {
                log.append(&lines[..=end])?;
                lines = &lines[end + 1..];
            }
            None => log = rotate(path).and_then(|()| Log::open(path))?,
        }
    }
    Ok(log)
}

pub async fn ship(path: &Path, max_size: Option<Size>, shipment: &Shipment) {
    let file_size = max_size.map_or(USUAL_MAX_SIZE, |size| size.0) / FILES;
    let (mut log, mut lines, mut cpu_throttle) =
        (Log::open(path).ok(), Vec::new(), CpuThrottle::default());
    while let Some(batch) = shipment.records.next().await {
        lines.clear();
        cpu_throttle
            .work(batch.len(), || {
                batch.iter().for_each(|record| Format::Json.write_line(record, &mut lines))
            })
            .await;
        match write(log.take(), path, &lines, file_size) {
            Ok(open) => {
                log = Some(open);
                shipment.count_sent(batch.len());
                shipment.succeed();
                tokio::task::yield_now().await;
            }
            Err(error) => {
                shipment.records.give_up(&batch);
                shipment.fail(format!("cannot write {}: {error}", path.display())).await;
            }
        }
    }
}
