//! The time, passed in so that tests can set it.

use std::sync::Arc;

use jiff::{Timestamp, civil::Date, tz::Offset};

#[derive(Clone)]
pub struct Clock(Arc<dyn Fn() -> Timestamp + Send + Sync>);

impl Clock {
    pub fn system() -> Self {
        Self(Arc::new(Timestamp::now))
    }

    pub fn now(&self) -> Timestamp {
        (self.0)()
    }
}

pub fn utc_date(time: Timestamp) -> Date {
    Offset::UTC.to_datetime(time).date()
}

/// A clock that moves only when told to.
#[cfg(test)]
#[derive(Clone)]
pub struct ManualClock(Arc<parking_lot::Mutex<Timestamp>>);

#[cfg(test)]
impl ManualClock {
    pub fn at(time: &str) -> Self {
        Self(Arc::new(parking_lot::Mutex::new(time.parse().unwrap())))
    }

    pub fn advance(&self, seconds: i64) {
        *self.0.lock() += jiff::SignedDuration::from_secs(seconds);
    }

    pub fn clock(&self) -> Clock {
        let time = self.0.clone();
        Clock(Arc::new(move || *time.lock()))
    }
}
