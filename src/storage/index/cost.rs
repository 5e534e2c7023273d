//! Counts the work that a thread does in the index and the log, and ends it at a limit. A unit is about ten
//! nanoseconds, but what is counted is steps, not time.

use std::{cell::Cell, io};

use crate::storage::StorageError;

/// Finding a term, or passing one in a scan.
pub const TERM: usize = 15;
/// Keeping a match.
pub const HIT: usize = 10;
/// Giving a match its place in an order. This is high for the memory that it takes.
pub const RANK: usize = 200;
pub const ENTRY: usize = 200;

thread_local!(static LEFT: Cell<usize> = const { Cell::new(usize::MAX) });

/// Gives `None` if the work reached the limit.
pub fn within<T>(limit: usize, work: impl FnOnce() -> T) -> Option<T> {
    struct Lift;
    impl Drop for Lift {
        fn drop(&mut self) {
            LEFT.set(usize::MAX);
        }
    }
    let _lift = Lift;
    LEFT.set(limit);
    Some(work()).filter(|_| LEFT.get() > 0)
}

/// Tells whether any is left.
pub(super) fn afford(units: usize) -> bool {
    LEFT.set(LEFT.get().saturating_sub(units));
    LEFT.get() > 0
}

pub fn spend(units: usize) -> io::Result<()> {
    if afford(units) {
        Ok(())
    } else {
        Err(io::Error::other(StorageError::TooCostly))
    }
}
