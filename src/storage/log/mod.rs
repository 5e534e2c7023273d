//! The ordered log on disk, and the folder that holds it. This is the only user of sled.
//!
//! The log is one sled tree, whose keys start with one of three bytes:
//!
//! - `L`: an [`Entry`], under its sequence number. Entries are only appended, except that an
//!   erasure overwrites them with blanks.
//! - `M`: an [`ExpiringKey`].
//! - `N`: working state, which a [`StateUpdate`] sets or removes.
//!
//! # Hazards of sled
//!
//! The pinned release of sled has faults that this module works around. Check each of them before
//! upgrading it.
//!
//! - It stays fast only while keys are written in ascending order (`ordered_log.rs`).
//! - It never frees a page written since it was opened, so it is reopened now and then, and no tree
//!   or iterator may be kept (`sled_handle.rs`).
//! - After a failed flush, the next flush waits forever, and dropping a tree flushes
//!   (`sled_handle.rs`).
//! - Opening runs a program, can meet the lock of a handle that was just closed, and can lose the
//!   whole store if it is interrupted (`opening.rs`).
//! - Recovery silently stops at the first damaged commit. `Ledger::open` detects that.
//! - Reading one entry unpacks a whole page (`read_cache.rs`).

mod backup;
mod entry;
mod expiring_keys;
mod folder;
mod frozen;
mod opening;
mod ordered_log;
mod read_cache;
mod sled_handle;

pub use backup::{BackupSummary, is_backup, read_backup};
pub use entry::{Basis, Entry, EntryHeader, Key, Origin, Seq, Space};
pub use expiring_keys::ExpiringKey;
pub use folder::{DataFolder, FolderLock};
pub use frozen::FrozenLog;
pub use opening::keep_sled_from_running_programs;
pub use ordered_log::{Log, StateUpdate};
