//! The time, passed in so that tests can set it.

use std::{sync::Arc, time::Duration};

use jiff::{Timestamp, civil::Date, tz::Offset};
use tokio::sync::Notify;

#[derive(Clone)]
pub struct Clock {
    now: Arc<dyn Fn() -> Timestamp + Send + Sync>,
    sleep: Arc<dyn Fn(Duration) + Send + Sync>,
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

    pub async fn until(&self, time: Timestamp) {
        loop {
            let jumped = self.jumped.notified();
            let left = time.duration_since(self.now());
            if !left.is_positive() {
                return;
            }
            let _ = tokio::time::timeout(left.unsigned_abs(), jumped).await;
        }
    }

    /// Blocks the thread.
    pub fn sleep(&self, duration: Duration) {
        (self.sleep)(duration)
    }
}

pub fn utc_date(time: Timestamp) -> Date {
    Offset::UTC.to_datetime(time).date()
}

/// A clock that moves only when told to, or at once by as long as someone sleeps.
#[cfg(test)]
#[derive(Clone)]
pub struct ManualClock(Arc<parking_lot::Mutex<Timestamp>>, Arc<Notify>);

#[cfg(test)]
impl ManualClock {
    pub fn at(time: &str) -> Self {
        Self(
            Arc::new(parking_lot::Mutex::new(time.parse().unwrap())),
            Arc::default(),
        )
    }

    pub fn advance(&self, seconds: i64) {
        *self.0.lock() += jiff::SignedDuration::from_secs(seconds);
        self.1.notify_waiters();
    }

    pub fn clock(&self) -> Clock {
        let (read, moved) = (self.0.clone(), self.0.clone());
        Clock {
            now: Arc::new(move || *read.lock()),
            sleep: Arc::new(move |duration| *moved.lock() += duration),
            jumped: self.1.clone(),
        }
    }
}
