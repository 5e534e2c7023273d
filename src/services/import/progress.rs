//! Tells the user how far an import has come.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::text::Meter;

const TELL_EVERY_BYTES: u64 = 1 << 20;

/// Which of the two passes over the files is under way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stage {
    Checking,
    Storing,
}

/// How much of its files one pass has read.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Progress {
    pub stage: Stage,
    pub bytes_done: u64,
    pub bytes_total: u64,
}

/// A function that is told of progress. An error from it stops the import.
pub type OnProgress<'a> = &'a mut dyn FnMut(Progress) -> Result<()>;

/// Tells the progress of one pass over all the files.
pub struct ProgressTicker<'a> {
    /// Files must be opened with this meter for their bytes to count.
    pub(super) meter: Meter,
    last_told: Progress,
    tell: OnProgress<'a>,
}

impl<'a> ProgressTicker<'a> {
    pub fn new(stage: Stage, bytes_total: u64, tell: OnProgress<'a>) -> Self {
        Self {
            meter: Meter::default(),
            last_told: Progress {
                stage,
                bytes_done: 0,
                bytes_total,
            },
            tell,
        }
    }

    /// Tells the progress, if enough was read since the last time. Call it after each row.
    pub fn tick(&mut self) -> Result<()> {
        if self.meter.bytes() < self.last_told.bytes_done + TELL_EVERY_BYTES {
            return Ok(());
        }
        self.last_told.bytes_done = self.meter.bytes();
        (self.tell)(self.last_told)
    }
}
