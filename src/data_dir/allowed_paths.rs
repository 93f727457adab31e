//! Where disk images and trace files may be, and opening them without being led elsewhere.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

/// Why a path cannot be used for a disk image or a log.
#[derive(Debug, thiserror::Error)]
pub enum PathError {
    #[error("cannot use {path}: {source}")]
    Unusable { path: PathBuf, source: io::Error },
    #[error("{written} leads outside {disks}; to allow another directory, give `run` --allow-dir")]
    ImageOutside { written: PathBuf, disks: PathBuf },
    #[error("{0} is neither a file nor a block device")]
    NotAnImage(PathBuf),
    #[error("{0} is a symbolic link to nothing")]
    DanglingLink(PathBuf),
    #[error("the directory of {0} does not exist")]
    NoDirectory(PathBuf),
    #[error("the file's name must end in .jsonl, .ndjson, .json or .log")]
    LogExtension,
    #[error(
        "{written} is not in an existing directory under {data_dir}; to allow another, give `run` \
         --allow-dir"
    )]
    LogOutside { written: PathBuf, data_dir: PathBuf },
    #[error("{0} is not a plain file")]
    NotAPlainFile(PathBuf),
}

/// Decides which files a table may name, so that an API caller cannot reach any file on the host.
/// Allowed are the data directory's own places, each `--allow-dir`, and the files in `--config`.
pub struct AllowedPaths {
    data_dir: PathBuf,
    disks: PathBuf,
    directories: Vec<PathBuf>,
    /// The files in `--config`, which whoever started the switch has chosen.
    pub trusted: Mutex<Vec<PathBuf>>,
}

/// An image's path without symbolic links, inside an allowed directory.
pub struct ResolvedPath {
    pub path: PathBuf,
    /// None if there is no such file yet.
    pub existing: Option<Existing>,
}

/// Identifies a file or a block device, whichever path led to it.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Existing {
    File { filesystem: u64, inode: u64 },
    Device(u64),
}

impl Existing {
    pub fn of(metadata: &fs::Metadata) -> Option<Self> {
        match metadata.file_type() {
            kind if kind.is_block_device() => Some(Self::Device(metadata.rdev())),
            kind => kind
                .is_file()
                .then(|| Self::File { filesystem: metadata.dev(), inode: metadata.ino() }),
        }
    }
}

impl AllowedPaths {
    pub fn new(
        data_dir: &Path,
        directories: &[PathBuf],
        trusted: Vec<PathBuf>,
    ) -> Result<Self, PathError> {
        let real = |path: &Path| {
            path.canonicalize()
                .map_err(|source| PathError::Unusable { path: path.to_owned(), source })
        };
        let directories =
            directories.iter().map(|directory| real(directory)).collect::<Result<_, _>>()?;
        Ok(Self {
            data_dir: real(data_dir)?,
            disks: real(&data_dir.join("disks"))?,
            directories,
            trusted: trusted.into(),
        })
    }

    pub fn reservation_file(&self, naa: &[u8]) -> PathBuf {
        self.data_dir.join("reservations").join(format!("{}.json", hex::encode(naa)))
    }

    pub fn identities(&self) -> PathBuf {
        self.data_dir.join("identities")
    }

    pub fn identity_file(&self, naa: &[u8]) -> PathBuf {
        self.identities().join(format!("{}.json", hex::encode(naa)))
    }

    /// An overlay names a trusted base by its real path, which may differ from the table's.
    fn is_trusted(&self, written: &Path, real: &Path) -> bool {
        let trusted = self.trusted.lock().clone();
        let leads_there =
            |path: &PathBuf| self.disks.join(path).canonicalize().is_ok_and(|to| to == real);
        trusted.iter().any(|path| path == written) || trusted.iter().any(leads_there)
    }

    pub fn resolve(&self, written: &Path) -> Result<ResolvedPath, PathError> {
        let joined = self.disks.join(written);
        // Check the longest part of the path that exists first, so that an error does not reveal
        // which files exist outside the allowed directories.
        let resolved = joined
            .ancestors()
            .find_map(|head| Some((head.canonicalize().ok()?, joined.strip_prefix(head).ok()?)));
        let (head, missing) = resolved.unwrap_or((PathBuf::new(), &joined));
        let is_allowed = || {
            self.directories.iter().any(|allowed| head.starts_with(allowed))
                || self.is_trusted(written, &head)
        };
        if !head.starts_with(&self.disks) && (!is_allowed() || head.starts_with(&self.data_dir)) {
            return Err(PathError::ImageOutside {
                written: written.to_owned(),
                disks: self.disks.clone(),
            });
        }
        match missing.components().count() {
            0 => {
                let existing = fs::metadata(&head).ok().as_ref().and_then(Existing::of);
                existing.ok_or_else(|| PathError::NotAnImage(head.clone()))?;
                Ok(ResolvedPath { path: head, existing })
            }
            1 if head.join(missing).is_symlink() => Err(PathError::DanglingLink(joined)),
            1 => Ok(ResolvedPath { path: head.join(missing), existing: None }),
            _ => Err(PathError::NoDirectory(joined)),
        }
    }

    /// Resolves the file of a sink. It must have a log's extension, so that a sink cannot write to
    /// the database, an image or a program.
    pub fn resolve_log(&self, written: &Path) -> Result<PathBuf, PathError> {
        let joined = self.data_dir.join(written);
        let is_log = |name: &&std::ffi::OsStr| {
            [".jsonl", ".ndjson", ".json", ".log"]
                .iter()
                .any(|ending| name.to_string_lossy().ends_with(ending))
        };
        let name = joined.file_name().filter(is_log).ok_or(PathError::LogExtension)?;
        let is_allowed = |directory: &PathBuf| match directory.strip_prefix(&self.data_dir) {
            Ok(inside) => {
                !["disks", "identities", "reservations"].iter().any(|own| inside.starts_with(own))
            }
            Err(_) => {
                self.trusted.lock().iter().any(|path| path == written)
                    || self.directories.iter().any(|allowed| directory.starts_with(allowed))
            }
        };
        let directory = joined
            .parent()
            .and_then(|parent| parent.canonicalize().ok())
            .filter(is_allowed)
            .ok_or_else(|| PathError::LogOutside {
                written: written.to_owned(),
                data_dir: self.data_dir.clone(),
            })?;
        let path = directory.join(name);
        match path.symlink_metadata() {
            Ok(metadata) if !metadata.is_file() => Err(PathError::NotAPlainFile(path)),
            _ => Ok(path),
        }
    }
}

impl ResolvedPath {
    /// Fails if a symbolic link has been put into the path since it was resolved.
    pub fn open(&self, flags: OFlags) -> io::Result<File> {
        let flags = flags | OFlags::CLOEXEC | OFlags::NOCTTY | OFlags::NOFOLLOW;
        let mode =
            if flags.contains(OFlags::CREATE) { Mode::RUSR | Mode::WUSR } else { Mode::empty() };
        let opened =
            match rustix::fs::openat2(CWD, &self.path, flags, mode, ResolveFlags::NO_SYMLINKS) {
                Err(Errno::NOSYS) => rustix::fs::open(&self.path, flags, mode),
                other => other,
            };
        Ok(opened?.into())
    }
}
