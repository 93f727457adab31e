//! Why a switch does not start.

/// The variant decides the exit status.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// An option or a file that the user gave is wrong.
    #[error("{0}")]
    BadInput(String),
    #[error("{0}")]
    Failed(String),
}

impl From<String> for StartError {
    fn from(message: String) -> Self {
        Self::Failed(message)
    }
}
