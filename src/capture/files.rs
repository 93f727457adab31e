//! The captures that a user names: files, standard input, and the members of zip archives.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use indicatif::ProgressBar;
use zip::ZipArchive;

use super::packets::{self, CaptureError};

/// An archive with more members is no bundle of captures.
const MAX_MEMBERS: usize = 10_000;

/// Why a capture cannot be read, with its name.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {name}: {why}")]
pub struct FileError {
    name: String,
    why: CaptureError,
}

/// One capture.
pub struct CaptureFile {
    name: String,
    place: Place,
    /// In bytes, before it is decompressed. None for a stream.
    pub size: Option<u64>,
    /// The time of its first TCP segment, if it is one of several and no stream.
    pub(super) start: Option<SystemTime>,
    /// Advances by each of those bytes that is read.
    pub progress: ProgressBar,
}

enum Place {
    /// It can be read only once, as a pipe can.
    Stream(Box<dyn Read + Send>),
    File(PathBuf),
    Member(ZipArchive<SharedFile>, usize),
}

/// Lets each member read the archive at a place of its own, without a descriptor of its own.
#[derive(Clone)]
struct SharedFile {
    file: Arc<File>,
    position: u64,
}

impl Read for SharedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read_at(buffer, self.position).inspect(|count| self.position += *count as u64)
    }
}

impl Seek for SharedFile {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.file.metadata()?.len().checked_add_signed(step),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

fn failed(error: impl Into<io::Error>) -> CaptureError {
    CaptureError::Read(error.into())
}

impl CaptureFile {
    fn new(name: String, place: Place, size: Option<u64>) -> Self {
        Self { name, place, size, start: None, progress: ProgressBar::hidden() }
    }

    /// In order of their first packets, since a ring's files are numbered round and round.
    pub fn all_in(paths: &[PathBuf]) -> Result<Vec<Self>, FileError> {
        let mut all = Vec::new();
        for path in paths {
            let name = path.display().to_string();
            all.extend(Self::in_one(path, &name).map_err(|why| FileError { name, why })?);
        }
        if all.len() > 1 {
            // The newest file of a ring is empty until its writer has filled a buffer.
            all.retain(|file| file.size != Some(0));
            all.iter_mut().for_each(|file| file.start = file.first_time().ok().flatten());
            all.sort_by_key(|file| (file.start.is_none(), file.start));
        }
        Ok(all)
    }

    fn in_one(path: &Path, name: &str) -> Result<Vec<Self>, CaptureError> {
        let opened = match name {
            "-" => rustix::io::dup(io::stdin()).map(File::from).map_err(Into::into),
            _ => File::open(path),
        };
        let (mut file, mut start) = (opened.map_err(failed)?, Vec::new());
        (&file).take(4).read_to_end(&mut start).map_err(failed)?;
        let metadata = file.metadata().map_err(failed)?;
        let is_plain = metadata.is_file() && name != "-";
        if start != b"PK\x03\x04" {
            let place = match is_plain {
                true => Place::File(path.to_owned()),
                false => Place::Stream(Box::new(io::Cursor::new(start).chain(file))),
            };
            return Ok(vec![Self::new(name.to_owned(), place, is_plain.then_some(metadata.len()))]);
        }
        // An archive's list of members is at its end, so a stream is kept in a file first.
        if !is_plain {
            let mut kept = tempfile::tempfile().map_err(failed)?;
            io::copy(&mut start.chain(file), &mut kept).map_err(failed)?;
            file = kept;
        }
        Self::members(
            ZipArchive::new(SharedFile { file: file.into(), position: 0 }).map_err(failed)?,
            name,
        )
    }

    /// Those that are not captures, such as notes and folders, are passed over.
    fn members(archive: ZipArchive<SharedFile>, name: &str) -> Result<Vec<Self>, CaptureError> {
        if archive.len() > MAX_MEMBERS {
            return Err(failed(io::Error::other(format!("it has over {MAX_MEMBERS} members"))));
        }
        let mut captures = Vec::new();
        for index in 0..archive.len() {
            let own = archive.name_for_index(index).and_then(Result::ok).unwrap_or_default();
            let (name, place) = (format!("{own} in {name}"), Place::Member(archive.clone(), index));
            let mut member = Self::new(
                name,
                place,
                archive.clone().by_index_raw(index).ok().map(|it| it.size()),
            );
            if !matches!(member.first_time(), Err(CaptureError::UnknownFormat)) {
                captures.push(member);
            }
        }
        Some(captures).filter(|all| !all.is_empty()).ok_or(CaptureError::NoneInArchive)
    }

    /// The time of its first TCP segment. None for a stream.
    fn first_time(&mut self) -> Result<Option<SystemTime>, CaptureError> {
        let mut start = None;
        if !matches!(self.place, Place::Stream(_)) {
            packets::read(self.open()?, |segment| start.replace(segment.time).is_some())?;
        }
        Ok(start)
    }

    fn open(&mut self) -> Result<Box<dyn Read + '_>, CaptureError> {
        Ok(match &mut self.place {
            Place::Stream(stream) => Box::new(stream),
            Place::File(path) => Box::new(File::open(path).map_err(failed)?),
            Place::Member(archive, index) => Box::new(archive.by_index(*index).map_err(failed)?),
        })
    }

    /// See [`packets::read`].
    pub(super) fn read(
        &mut self,
        take: impl FnMut(packets::Segment<'_>) -> bool,
    ) -> Result<(u64, bool), FileError> {
        let progress = self.progress.clone();
        let read = self.open().and_then(|source| packets::read(progress.wrap_read(source), take));
        read.map_err(|why| FileError { name: self.name.clone(), why })
    }

    #[cfg(any(test, feature = "fuzz"))]
    pub fn of_bytes(bytes: &[u8]) -> Self {
        let stream = Box::new(io::Cursor::new(bytes.to_vec()));
        Self::new(String::new(), Place::Stream(stream), None)
    }
}
