//! How many requests a server has answered, and how long they took.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

/// The upper bounds, in seconds, by which durations are counted.
pub const DURATION_BUCKETS: [f64; 6] = [0.001, 0.01, 0.1, 1.0, 10.0, f64::INFINITY];

#[derive(Default)]
pub struct RequestMetrics {
    /// The number of answers, by the first digit of their status.
    pub answers: [AtomicU64; 6],
    /// The number of answers in each of [`DURATION_BUCKETS`]. Each answer is in only one.
    pub durations: [AtomicU64; 6],
    /// The sum of all durations, in microseconds.
    pub micros: AtomicU64,
}

impl RequestMetrics {
    pub fn count(&self, status: u16, took: Duration) {
        let first_digit = usize::from(status / 100).min(5);
        let bucket = DURATION_BUCKETS.partition_point(|&bound| bound < took.as_secs_f64());
        self.answers[first_digit].fetch_add(1, Relaxed);
        self.durations[bucket].fetch_add(1, Relaxed);
        self.micros.fetch_add(took.as_micros() as u64, Relaxed);
    }
}
