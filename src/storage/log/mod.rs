//! The ordered log on disk, and the folder that holds it.
//!
//! The log is a series of commits. Each adds entries ([`Entry`]), and changes the *state* that is
//! kept beside them (`state.rs`). It is stored twice, and a commit is answered only when both copies
//! have it on disk:
//!
//! - in sled (`sled_copy`), in the folder `log`;
//! - in the journal (`journal`), from which entries are read.
//!
//! Either copy makes the other again: at the start (`recovery.rs`), after a failed read or write
//! (`mending.rs`), or when a check finds damage (`checking.rs`). A third, small file says how far
//! both had come (`position.rs`), so that a copy that was cut short is never taken for whole. What
//! is damaged in both is left to `salvage.rs`, which only the operator starts.

mod backup;
mod checking;
mod entry;
mod expiring_key;
mod folder;
mod frozen;
mod health;
mod journal;
mod mending;
mod old_read_cache;
mod ordered_log;
mod position;
mod recovery;
mod salvage;
mod sled_copy;
mod state;

pub use backup::{BackupSummary, is_backup, read_backup};
pub use entry::{Basis, Entry, EntryHeader, Key, Origin, Seq, Space};
pub use expiring_key::ExpiringKey;
pub use folder::{DataFolder, FolderError, FolderLock};
pub use frozen::FrozenLog;
pub use health::Health;
pub use ordered_log::{Commit, Log};
pub use salvage::{Gap, SALVAGED_KEY, Salvage, salvage};
pub use sled_copy::{keep_sled_from_running_programs, silence_sled_panics};
pub use state::StateUpdate;
