//! What a server does for its data folder by the clock: wiping what was erased, and checking every
//! file, slowly.

use std::time::Duration;

use anyhow::Result;
use jiff::{SignedDuration, Timestamp};

use crate::app::{App, commands::verify};

const BETWEEN_WIPES: SignedDuration = SignedDuration::from_hours(1);
/// A large record waits this many times as long as its wipe took, though never over half a day.
const WIPE_REST_FACTOR: i32 = 20;
const MOST_BETWEEN_WIPES: SignedDuration = SignedDuration::from_hours(12);
const BETWEEN_CHECKS: SignedDuration = SignedDuration::from_hours(24);
/// A check rests this long after each few hundred entries.
const CHECK_PAUSE: Duration = Duration::from_millis(50);
/// Holds the time at which the last check ended.
const CHECKED_KEY: &[u8] = b"last-checked";

/// Wipes erased records off the disk: at once the first time, and then at intervals.
#[derive(Default)]
pub struct Wiper {
    resting: Option<std::ops::Range<Timestamp>>,
}

impl Wiper {
    pub fn wipe_if_due(&mut self, app: &App) -> Result<()> {
        let start = app.clock.now();
        // A clock that is set back ends the rest, and cannot prolong it.
        let is_resting = self
            .resting
            .as_ref()
            .is_some_and(|rest| rest.contains(&start));
        if is_resting || !app.ledger.has_unwiped() {
            return Ok(());
        }
        let outcome = app.ledger.wipe_erased();
        let end = app.clock.now();
        let rest = end.duration_since(start).saturating_mul(WIPE_REST_FACTOR);
        self.resting = Some(end..end + rest.clamp(BETWEEN_WIPES, MOST_BETWEEN_WIPES));
        outcome?;
        tracing::info!("erased records were wiped from the disk");
        Ok(())
    }
}

/// Returns when the server last finished checking its folder.
pub fn last_checked(app: &App) -> Option<Timestamp> {
    let stored = app.ledger.read_state(CHECKED_KEY)?;
    String::from_utf8(stored).ok()?.parse().ok()
}

/// Does what `bonafide verify` does, once a day, and logs what it cannot mend.
pub fn check_if_due(app: &App) -> Result<()> {
    let now = app.clock.now();
    if last_checked(app).is_some_and(|last| (last..last + BETWEEN_CHECKS).contains(&now)) {
        return Ok(());
    }
    let verification = verify::run(app, false, &|| app.clock.sleep(CHECK_PAUSE))?;
    let mended = app.ledger.health().mended();
    for finding in verification.findings {
        if !mended.contains(&finding) {
            tracing::error!("checking the data folder: {finding}");
        }
    }
    let end = app.clock.now().to_string();
    Ok(app.ledger.set_state(CHECKED_KEY, end.as_bytes())?)
}
