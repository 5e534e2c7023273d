//! Relates the log's order to the clock, which can be wrong.
//!
//! Entries' times rise along the log, and a clock that is a little behind just waits for them. But
//! after a reading that was far ahead, that would date every later write in the future. So time may
//! go back, and the log notes a [`ClockCorrection`]. "Since a time" therefore always means "from an
//! entry on", which [`Records::first_since`] finds.

use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Records, Snapshot};
use crate::storage::{
    Result,
    log::{Log, Seq, StateUpdate},
};

const CORRECTIONS_KEY: &[u8] = b"clock-corrections";
const MINUTE_MICROS: i64 = 60_000_000;
/// A clock that is behind the log by no more than this is left to catch up.
const TOLERATED_MICROS: i64 = 120 * MINUTE_MICROS;
/// The start of 2026, before which this program did not exist.
const EARLIEST_MICROS: i64 = 1_767_225_600_000_000;

/// A run of entries whose times were in the future. All times are in microseconds since 1970.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ClockCorrection {
    pub first_wrong: Seq,
    /// The entry after the run, at which time goes back.
    pub first_right: Seq,
    wrong_from: i64,
    wrong_until: i64,
    /// The time of the entry `first_right`.
    corrected_to: i64,
}

/// Every correction of a log, oldest first.
pub type ClockCorrections = Arc<Vec<ClockCorrection>>;

pub(super) fn read_corrections(log: &Log) -> Result<Vec<ClockCorrection>> {
    match log.read_state(CORRECTIONS_KEY) {
        Some(json) => Ok(serde_json::from_slice(&json)?),
        None => Ok(Vec::new()),
    }
}

pub(super) fn store_corrections(corrections: &[ClockCorrection]) -> Result<StateUpdate> {
    Ok(StateUpdate {
        key: CORRECTIONS_KEY.into(),
        value: Some(serde_json::to_vec(corrections)?),
    })
}

/// Returns an entry's time or, if that was wrong, the time of its correction. These never fall.
fn ordered_micros(records: &(impl Records + ?Sized), seq: Seq) -> Result<i64> {
    let mut micros = records.entry(seq)?.header.micros;
    for correction in records.clock_corrections().iter() {
        if (correction.first_wrong..correction.first_right).contains(&seq) {
            micros = micros.min(correction.corrected_to);
        }
    }
    Ok(micros)
}

/// Returns the first entry whose ordered time is at least `micros`, or the one after the last.
fn first_at_or_after(records: &(impl Records + ?Sized), micros: i64) -> Result<Seq> {
    let mut low = 1;
    let mut high = records.end() + 1;
    while low < high {
        let middle = low.midpoint(high);
        if ordered_micros(records, middle)? < micros {
            low = middle + 1;
        } else {
            high = middle;
        }
    }
    Ok(low)
}

pub(super) fn first_since(records: &(impl Records + ?Sized), micros: i64) -> Result<Seq> {
    if micros <= 0 {
        return Ok(1);
    }
    let mut first = first_at_or_after(records, micros)?;
    for correction in records.clock_corrections().iter() {
        // Whoever was told a time of the wrong clock may ask with it, perhaps rounded.
        let told = correction.wrong_from - MINUTE_MICROS..=correction.wrong_until + MINUTE_MICROS;
        if told.contains(&micros) {
            first = first.min(correction.first_wrong);
        }
    }
    Ok(first)
}

impl Snapshot {
    /// Returns the time that a write at `now` would have, to within a moment. It is later than `now`
    /// if the clock is behind the log, and is not believed.
    pub fn present(&self, now: Timestamp) -> Timestamp {
        match self.correction_at(now) {
            Ok(Some(_)) => now,
            _ => now.max(self.time()),
        }
    }

    /// Returns the correction that a write at `now` would make, if any.
    ///
    /// When the clock is far behind the log, one of them is wrong. If it is the log, then its entries
    /// from the future were really written between the last one before them and now, and so cannot
    /// span more time than that. If they do, it is the clock that is not believed.
    pub fn correction_at(&self, now: Timestamp) -> Result<Option<ClockCorrection>> {
        let now = now.as_microsecond();
        let wrong_until = self.view.end().micros;
        if now >= wrong_until - TOLERATED_MICROS || now < EARLIEST_MICROS {
            return Ok(None);
        }
        // As between any two flushes, one microsecond is skipped.
        let first_wrong = first_at_or_after(self, now - 1)?;
        let wrong_from = ordered_micros(self, first_wrong)?;
        let last_right = match first_wrong - 1 {
            0 => EARLIEST_MICROS,
            seq => ordered_micros(self, seq)?,
        };
        if wrong_until - wrong_from > now - last_right + MINUTE_MICROS {
            return Ok(None);
        }
        Ok(Some(ClockCorrection {
            first_wrong,
            first_right: self.end() + 1,
            wrong_from,
            wrong_until,
            corrected_to: now,
        }))
    }
}
