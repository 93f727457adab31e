//! Why a switch does not start, or does not reload its table.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::capture::tap::TapError;
use crate::data_dir::DataDirError;
use crate::intercept::InterceptError;
use crate::store::StoreError;
use crate::switch::ChangeError;
use crate::table::file::LoadError;

/// Why a switch does not start. `BadInput` gives exit status 2, and the others 1.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// An option or a file that the user gave is wrong.
    #[error("{0}")]
    BadInput(String),
    #[error(transparent)]
    DataDir(#[from] DataDirError),
    #[error("cannot listen on {address}: {source}{}", listen_advice(flag, source))]
    Listen { flag: &'static str, address: SocketAddr, source: io::Error },
    #[error("{path}: {source}")]
    Database { path: PathBuf, source: StoreError },
    #[error("--database: {0}")]
    SharedDatabase(#[source] StoreError),
    #[error(transparent)]
    Table(ChangeError),
    #[error("--intercept: {0}")]
    Intercept(#[source] InterceptError),
    #[error("--tap: {0}")]
    Tap(#[source] TapError),
    #[error("cannot start: {0}")]
    Workers(#[source] io::Error),
    #[error("cannot handle signals: {0}")]
    Signals(#[source] io::Error),
}

impl From<InterceptError> for StartError {
    fn from(error: InterceptError) -> Self {
        use InterceptError::{Loopback, Member, NoInterface};
        match error {
            NoInterface { .. } | Loopback(_) | Member { .. } => {
                Self::BadInput(Self::Intercept(error).to_string())
            }
            other => Self::Intercept(other),
        }
    }
}

impl From<TapError> for StartError {
    fn from(error: TapError) -> Self {
        match error {
            TapError::NoInterface(_) => Self::BadInput(Self::Tap(error).to_string()),
            other => Self::Tap(other),
        }
    }
}

impl StartError {
    pub(super) fn bad_input(error: impl std::error::Error) -> Self {
        Self::BadInput(error.to_string())
    }
}

fn listen_advice(flag: &str, error: &io::Error) -> String {
    match error.kind() {
        io::ErrorKind::AddrInUse => {
            format!("; stop what uses the port, or choose another with {flag}")
        }
        _ => String::new(),
    }
}

/// Why `--config` could not be applied again.
#[derive(Debug, thiserror::Error)]
pub enum ReloadError {
    #[error(transparent)]
    File(#[from] LoadError),
    #[error(transparent)]
    Table(ChangeError),
}
