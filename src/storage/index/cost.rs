//! Counts the work that a thread does in the index and the log, and ends that work at a limit. A
//! unit stands for about ten nanoseconds, but what is counted is steps, not time.

use std::{cell::Cell, io};

use crate::storage::StorageError;

/// The cost of finding a term, or of passing one in a scan.
pub const TERM: usize = 15;
/// The cost of keeping a match.
pub const HIT: usize = 10;
/// The cost of giving a match its place in an order. It is high because of the memory needed.
pub const RANK: usize = 200;
/// The cost of reading an entry from the log, apart from its size.
pub const ENTRY: usize = 200;
/// Reading an entry costs one more unit for this many of its bytes.
pub const ENTRY_BYTES_PER_UNIT: usize = 8;
/// The cost, for each record, of sorting a batch's terms.
pub(super) const SORTED_RECORD: usize = 100;
/// The cost of searching one segment's terms for similar words.
pub(super) const SIMILAR_SCAN: usize = 1_000 * TERM;
/// The cost of putting a query without terms to one candidate.
pub(super) const CHECK: usize = 2;

thread_local!(static UNITS_LEFT: Cell<usize> = const { Cell::new(usize::MAX) });

/// Runs `work` with a limit on this thread, and returns `None` if it reached the limit. Its work also
/// counts against any limit that was already in force.
pub fn within<T>(limit: usize, work: impl FnOnce() -> T) -> Option<T> {
    /// Holds what the outer limit has beyond the inner one.
    struct RestoreOnDrop(usize);
    impl Drop for RestoreOnDrop {
        fn drop(&mut self) {
            UNITS_LEFT.set(UNITS_LEFT.get() + self.0);
        }
    }
    let limit = limit.min(UNITS_LEFT.get());
    let _guard = RestoreOnDrop(UNITS_LEFT.get() - limit);
    UNITS_LEFT.set(limit);
    let result = work();
    if UNITS_LEFT.get() > 0 {
        Some(result)
    } else {
        None
    }
}

/// Counts work, and tells whether the thread is still below its limit.
pub(super) fn try_spend(units: usize) -> bool {
    UNITS_LEFT.set(UNITS_LEFT.get().saturating_sub(units));
    UNITS_LEFT.get() > 0
}

/// Counts work, and fails at the limit with an error that converts to [`StorageError::TooCostly`].
pub fn spend(units: usize) -> io::Result<()> {
    if try_spend(units) {
        Ok(())
    } else {
        Err(io::Error::other(StorageError::TooCostly))
    }
}
