//! The time, passed in so that tests can set it.

use std::{sync::Arc, time::Duration};

use jiff::{Timestamp, civil::Date, tz::Offset};
use tokio::sync::Notify;

/// A source of the time, and a way to wait for it.
#[derive(Clone)]
pub struct Clock {
    now: Arc<dyn Fn() -> Timestamp + Send + Sync>,
    sleep: Arc<dyn Fn(Duration) + Send + Sync>,
    /// Notified when a test moves the time, so that waiting tasks look again.
    jumped: Arc<Notify>,
}

impl Clock {
    pub fn system() -> Self {
        Self {
            now: Arc::new(Timestamp::now),
            sleep: Arc::new(std::thread::sleep),
            jumped: Arc::default(),
        }
    }

    pub fn now(&self) -> Timestamp {
        (self.now)()
    }

    /// Waits until this clock has reached `time`.
    pub async fn until(&self, time: Timestamp) {
        loop {
            // This is created before the time is read, so that no jump is missed.
            let jumped = self.jumped.notified();
            let left = time.duration_since(self.now());
            if !left.is_positive() {
                return;
            }
            let _ = tokio::time::timeout(left.unsigned_abs(), jumped).await;
        }
    }

    /// Blocks the thread for `duration`.
    pub fn sleep(&self, duration: Duration) {
        (self.sleep)(duration)
    }
}

pub fn utc_date(time: Timestamp) -> Date {
    Offset::UTC.to_datetime(time).date()
}

/// A clock for tests. It moves only when told to, or when someone sleeps, which takes no real time.
#[cfg(test)]
#[derive(Clone)]
pub struct ManualClock {
    time: Arc<parking_lot::Mutex<Timestamp>>,
    jumped: Arc<Notify>,
}

#[cfg(test)]
impl ManualClock {
    pub fn at(time: &str) -> Self {
        Self {
            time: Arc::new(parking_lot::Mutex::new(time.parse().unwrap())),
            jumped: Arc::default(),
        }
    }

    pub fn advance(&self, seconds: i64) {
        *self.time.lock() += jiff::SignedDuration::from_secs(seconds);
        self.jumped.notify_waiters();
    }

    pub fn clock(&self) -> Clock {
        let read = self.time.clone();
        let moved = self.time.clone();
        Clock {
            now: Arc::new(move || *read.lock()),
            sleep: Arc::new(move |duration| *moved.lock() += duration),
            jumped: self.jumped.clone(),
        }
    }
}
