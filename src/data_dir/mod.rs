//! The directory that holds a switch's database, disks, token and console address.

mod allowed_paths;

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::net::tls::TlsError;
use crate::net::trunk::TrunkKey;
pub use allowed_paths::{AllowedPaths, Existing, PathError, ResolvedPath};

const OF_SYSTEM: &str = "/var/lib/iscsi-switch";
const PRIVATE_FILE: u32 = 0o600;
const PRIVATE_DIRECTORY: u32 = 0o700;

/// Why the data directory, or a file in it, cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DataDirError {
    #[error("cannot {action} {path}: {source}")]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error(
        "another iscsi-switch (process {process}) is already running on the data directory \
         {directory}; stop it, or choose another with --data-dir"
    )]
    InUse { process: String, directory: PathBuf },
    #[error(
        "no switch is running on the data directory {0}; start one with `iscsi-switch run`, or \
         name it with --data-dir or --url"
    )]
    NotRunning(PathBuf),
    #[error(
        "the switch's data directory {0} is closed to this user; use sudo, or give --url and a \
         token in ISCSI_SWITCH_TOKEN"
    )]
    Closed(PathBuf),
    #[error("{0} is not a certificate with its key; remove it to get a new one")]
    BadTrunkKey(PathBuf),
    #[error(transparent)]
    Tls(#[from] TlsError),
}

/// The path of a data directory, with access to the files in it. A switch calls [`DataDir::lock`]
/// before it writes there. Other commands only read the token and the console's address.
pub struct DataDir(PathBuf);

/// Proof that no other switch uses the directory. The kernel releases it however the process ends.
pub struct Lock {
    _file: File,
    console_file: PathBuf,
}

impl Drop for Lock {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.console_file);
    }
}

impl DataDir {
    pub fn new(chosen: Option<PathBuf>) -> Self {
        Self(chosen.unwrap_or_else(|| {
            let variable =
                |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
            let of_user =
                variable("XDG_DATA_HOME").or_else(|| Some(variable("HOME")?.join(".local/share")));
            let base = of_user.filter(|_| !rustix::process::geteuid().is_root());
            base.map_or(OF_SYSTEM.into(), |base| base.join("iscsi-switch"))
        }))
    }

    /// The service's, if this machine has one.
    pub fn of_system() -> Option<Self> {
        Path::new(OF_SYSTEM).is_dir().then(|| Self(OF_SYSTEM.into()))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// Whether its owner, such as the service's user, could not use the files that this process makes.
    pub fn belongs_to_another_user(&self) -> bool {
        let own = rustix::process::geteuid().as_raw();
        fs::metadata(&self.0).is_ok_and(|directory| ![own, 0].contains(&directory.uid()))
    }

    fn failed(&self, action: &'static str, name: &str) -> impl FnOnce(io::Error) -> DataDirError {
        let path = self.0.join(name);
        move |source| DataDirError::Io { action, path, source }
    }

    /// Creates the directory if need be, and takes it for this process.
    pub fn lock(&self) -> Result<Lock, DataDirError> {
        for name in ["disks", "identities", "reservations"] {
            DirBuilder::new()
                .recursive(true)
                .mode(PRIVATE_DIRECTORY)
                .create(self.0.join(name))
                .map_err(self.failed("create", name))?;
        }
        let mut file =
            private().read(true).open(self.0.join("lock")).map_err(self.failed("open", "lock"))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::Error(error)) => return Err(self.failed("lock", "lock")(error)),
            Err(TryLockError::WouldBlock) => {
                return Err(DataDirError::InUse {
                    process: io::read_to_string(file).unwrap_or_default().trim().to_owned(),
                    directory: self.0.clone(),
                });
            }
        }
        // The process ID is only for the error message above, so a failure to write it is ignored.
        let _ = file.set_len(0).and_then(|()| writeln!(file, "{}", std::process::id()));
        Ok(Lock { _file: file, console_file: self.0.join("console") })
    }

    /// The database's path, created private since it holds secrets.
    pub fn database(&self) -> Result<PathBuf, DataDirError> {
        let path = self.0.join("switch.db");
        private().open(&path).map_err(self.failed("open", "switch.db"))?;
        self.protect("switch.db").map(|()| path)
    }

    /// The archive's path. A failure here shows when the file is opened, and stops nothing.
    pub fn archive(&self) -> PathBuf {
        let _ = self.protect("archive.db");
        self.0.join("archive.db")
    }

    /// Makes a file private again. A copy or a restore may have made it readable by other users.
    fn protect(&self, name: &str) -> Result<(), DataDirError> {
        let path = self.0.join(name);
        match fs::metadata(&path).is_ok_and(|metadata| metadata.permissions().mode() & 0o077 != 0) {
            true => fs::set_permissions(path, fs::Permissions::from_mode(PRIVATE_FILE))
                .map_err(self.failed("protect", name)),
            false => Ok(()),
        }
    }

    pub fn token(&self) -> Result<String, DataDirError> {
        Ok(fs::read_to_string(self.0.join("token"))
            .map_err(self.failed("read", "token"))?
            .trim()
            .to_owned())
    }

    /// The stored token, or a new one the first time.
    pub fn ensure_token(&self) -> Result<String, DataDirError> {
        let path = self.0.join("token");
        if path.exists()
            && let token = self.token()?
            && !token.is_empty()
        {
            return self.protect("token").map(|()| token);
        }
        let token = hex::encode(rand::random::<[u8; 32]>());
        self.replace("token", &token)?;
        Ok(token)
    }

    /// The stored key for trunks, or a new one the first time.
    pub fn ensure_trunk_key(&self) -> Result<TrunkKey, DataDirError> {
        let path = self.0.join("trunk.pem");
        if !path.exists() {
            self.replace("trunk.pem", TrunkKey::generate()?.trim_end())?;
        }
        self.protect("trunk.pem")?;
        let pem = fs::read_to_string(&path).map_err(self.failed("read", "trunk.pem"))?;
        TrunkKey::from_pem(&pem).ok_or(DataDirError::BadTrunkKey(path))
    }

    /// Records the console's address for other commands. With HTTPS it adds the certificate for
    /// them to pin, since a certificate seldom names the local address.
    pub fn write_console(
        &self,
        address: SocketAddr,
        certificate: Option<&[u8]>,
    ) -> Result<(), DataDirError> {
        let with_tls = |certificate| format!("https://{address} {}", hex::encode(certificate));
        // Remove a file left by a crash first. Its address is stale, and on a full disk its block
        // is needed for the new file.
        let _ = fs::remove_file(self.0.join("console"));
        self.replace("console", &certificate.map_or(address.to_string(), with_tls))
    }

    /// The console's address and certificate, if a switch is running here.
    pub fn console(&self) -> Result<(String, Vec<u8>), DataDirError> {
        match fs::read_to_string(self.0.join("console")) {
            Ok(line) => {
                let (address, certificate) =
                    line.trim().split_once(' ').unwrap_or((line.trim(), ""));
                Ok((address.to_owned(), hex::decode(certificate).unwrap_or_default()))
            }
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                Err(DataDirError::Closed(self.0.clone()))
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Err(DataDirError::NotRunning(self.0.clone()))
            }
            Err(error) => Err(self.failed("read", "console")(error)),
        }
    }

    /// Replaces a file by renaming, so that a reader sees the old content or the new, never a part.
    fn replace(&self, name: &str, line: &str) -> Result<(), DataDirError> {
        let draft = self.0.join(format!("{name}.new"));
        let write = || {
            let mut file = private().truncate(true).open(&draft)?;
            writeln!(file, "{line}")?;
            file.sync_all()?;
            fs::rename(&draft, self.0.join(name))
        };
        write().map_err(self.failed("write", name))
    }
}

fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options.write(true).create(true).mode(PRIVATE_FILE);
    options
}
