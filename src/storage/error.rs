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
    #[error("it was deleted while it was being read")]
    Erased,
    #[error("this would take more work than the setting search_cost_millions allows: narrow it")]
    TooCostly,
    #[error("Bonafide is shutting down")]
    Closed,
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
