//! Gets a thread out of sled's endless loops.
//!
//! When sled has lost the end of its metadata, it looks for a page where another now is, and tries
//! again forever. It has no limit and cannot be canceled, but it logs each try. So a logger counts
//! the tries, and unwinds the thread once there are too many.

use std::{cell::Cell, sync::Once};

/// A sound store needs no second try, since only one thread uses it.
const MOST_TRIES: u32 = 10_000;
/// One of these is in each of sled's messages about another try.
const SIGNS_OF_A_TRY: [&str; 3] = ["retry", "shoot", "mismatch"];

thread_local! {
    static TRIES: Cell<u32> = const { Cell::new(0) };
}

struct TryCounter;

impl log::Log for TryCounter {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target() == "sled::tree"
    }

    fn log(&self, record: &log::Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let message = record.args().as_str().unwrap_or_default();
        if SIGNS_OF_A_TRY.iter().any(|sign| message.contains(sign)) {
            TRIES.set(TRIES.get() + 1);
        }
        if TRIES.get() > MOST_TRIES && !std::thread::panicking() {
            TRIES.set(0);
            std::panic::resume_unwind(Box::new("sled is in an endless loop"));
        }
    }

    fn flush(&self) {}
}

/// Starts this thread's count again. Call it before each step of work in sled.
pub fn start_counting() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        if log::set_logger(&TryCounter).is_ok() {
            log::set_max_level(log::LevelFilter::Trace);
        }
    });
    TRIES.set(0);
}
