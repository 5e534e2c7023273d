//! The ordered log on disk, and the folder that holds it. The only user of sled.

mod backup;
mod entry;
mod folder;
mod frozen;
mod handle;
mod marks;
mod opening;
mod ordered_log;
mod read_cache;

pub use backup::{BackupSummary, is_backup, read_backup};
pub use entry::{Basis, Entry, Header, Key, Origin, Seq, Space};
pub use folder::{DataFolder, FolderLock};
pub use frozen::Frozen;
pub use marks::ExpiringKey;
pub use opening::keep_sled_from_running_programs;
pub use ordered_log::{Log, StateUpdate};
