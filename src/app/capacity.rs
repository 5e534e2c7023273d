//! What a server is carrying, and how much it has answered.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

/// No smaller body is ever refused for want of memory, so large ones cannot keep out tokens and look-ups.
pub const SMALL_BYTES: usize = 64 << 10;
pub const DURATION_BUCKETS: [f64; 6] = [0.001, 0.01, 0.1, 1.0, 10.0, f64::INFINITY];

/// Something of which there is only so much.
#[derive(Clone)]
pub struct Capacity {
    taken: Arc<AtomicUsize>,
    most: usize,
    always_given: usize,
}

/// Given back when it is dropped.
pub struct Reservation(Arc<AtomicUsize>, usize);

pub struct Capacities {
    pub connections: Capacity,
    pub bodies: Capacity,
    pub anonymous_bodies: Capacity,
    /// Large ones that their callers have not yet taken.
    pub anonymous_answers: Capacity,
    /// By the first digit of the status.
    pub answers: [AtomicU64; 6],
    /// Each answer is in one of [`DURATION_BUCKETS`].
    pub durations: [AtomicU64; 6],
    pub micros: AtomicU64,
}

impl Capacity {
    pub fn for_at_most(most: usize) -> Self {
        Self {
            taken: Arc::default(),
            most,
            always_given: 0,
        }
    }

    pub fn taken(&self) -> usize {
        self.taken.load(Relaxed)
    }

    /// More than there is at all is given to one at a time.
    pub fn take(&self, amount: usize) -> Option<Reservation> {
        let (before, share) = (
            self.taken.fetch_add(amount, Relaxed),
            Reservation(self.taken.clone(), amount),
        );
        (before == 0 || before + amount <= self.most || amount <= self.always_given)
            .then_some(share)
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, Relaxed);
    }
}

impl Capacities {
    pub fn new(most_connections: usize) -> Self {
        let memory = |megabytes: usize| Capacity {
            always_given: SMALL_BYTES,
            ..Capacity::for_at_most(megabytes << 20)
        };
        Self {
            connections: Capacity::for_at_most(most_connections),
            bodies: memory(128),
            anonymous_bodies: memory(32),
            anonymous_answers: memory(128),
            answers: Default::default(),
            durations: Default::default(),
            micros: AtomicU64::default(),
        }
    }

    pub fn count(&self, status: u16, took: Duration) {
        self.answers[usize::from(status / 100).min(5)].fetch_add(1, Relaxed);
        self.durations[DURATION_BUCKETS.partition_point(|&most| most < took.as_secs_f64())]
            .fetch_add(1, Relaxed);
        self.micros.fetch_add(took.as_micros() as u64, Relaxed);
    }
}
