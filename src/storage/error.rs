//! The one error of the storage layer.

/// A failure of the disk or of what is stored on it. It can be cloned, because one failed flush
/// fails every commit in that flush.
#[derive(Clone, Debug, thiserror::Error)]
pub enum StorageError {
    #[error("the disk is full: free some space")]
    DiskFull,
    #[error("storage failed: {0}")]
    Failed(String),
    #[error("stored data is damaged: {0}")]
    Damaged(String),
    #[error(
        "stored data is damaged in both of its copies: {0}. Restore a backup into a new folder, \
         or run bonafide repair to keep what can be saved"
    )]
    BeyondMending(String),
    #[error("it was deleted while it was being read")]
    Erased,
    #[error("this would take more work than the setting search_cost_millions allows: narrow it")]
    TooCostly,
    #[error("Bonafide is shutting down")]
    Closed,
}

impl StorageError {
    pub(super) fn beyond_mending(cause: impl std::fmt::Display) -> Self {
        Self::BeyondMending(cause.to_string())
    }

    /// Returns the error for an entry that neither copy gives.
    pub(super) fn lost(seq: super::log::Seq) -> Self {
        Self::beyond_mending(format_args!("log entry {seq} cannot be read"))
    }

    /// Returns what went wrong, as a part of another sentence.
    pub(super) fn cause(&self) -> String {
        match self {
            // sled puts the places in its source code first, and the cause last.
            Self::Failed(cause) => cause.rsplit("-> ").next().unwrap_or(cause).into(),
            Self::Damaged(cause) | Self::BeyondMending(cause) => cause.clone(),
            other => other.to_string(),
        }
    }
}

impl From<std::io::Error> for StorageError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::StorageFull | std::io::ErrorKind::QuotaExceeded => Self::DiskFull,
            // A `StorageError` that had to pass through an `io::Result` is unwrapped again.
            _ => error
                .downcast()
                .unwrap_or_else(|other| Self::Failed(other.to_string())),
        }
    }
}

/// Reports unreadable JSON as damage, since this program wrote it. The message leaves out serde's
/// text, which can quote stored values.
impl From<serde_json::Error> for StorageError {
    fn from(error: serde_json::Error) -> Self {
        Self::Damaged(format!(
            "a record's JSON is unreadable at byte {}",
            error.column()
        ))
    }
}

pub type Result<T> = std::result::Result<T, StorageError>;
