//! Limits on what a server holds at once: connections, and memory for the bodies of requests and
//! answers.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

/// A body of up to this size is never refused for want of memory, so large ones cannot keep out
/// tokens and look-ups.
pub const SMALL_BYTES: usize = 64 << 10;

/// A limited amount of something. Clones share the same count.
#[derive(Clone)]
pub struct Capacity {
    reserved: Arc<AtomicUsize>,
    limit: usize,
    /// A reservation of up to this amount is granted even beyond the limit.
    always_granted: usize,
}

impl Capacity {
    pub fn new(limit: usize) -> Self {
        Self {
            reserved: Arc::default(),
            limit,
            always_granted: 0,
        }
    }

    fn of_megabytes(megabytes: usize) -> Self {
        Self {
            always_granted: SMALL_BYTES,
            ..Self::new(megabytes << 20)
        }
    }

    pub fn reserved(&self) -> usize {
        self.reserved.load(Relaxed)
    }

    /// Reserves `amount`, or returns `None` if it does not fit. While nothing is reserved, any
    /// amount is granted, so an oversized request can still run.
    pub fn reserve(&self, amount: usize) -> Option<Reservation> {
        let before = self.reserved.fetch_add(amount, Relaxed);
        // If it is refused, dropping it takes the amount off the count again.
        let reservation = Reservation {
            reserved: self.reserved.clone(),
            amount,
        };
        let fits = before == 0 || before + amount <= self.limit || amount <= self.always_granted;
        if fits { Some(reservation) } else { None }
    }
}

/// Part of a [`Capacity`], which is given back when this is dropped.
pub struct Reservation {
    reserved: Arc<AtomicUsize>,
    amount: usize,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.reserved.fetch_sub(self.amount, Relaxed);
    }
}

/// All of a server's limits. Callers without a token have memory of their own, so they cannot use
/// up the others'.
pub struct Capacities {
    pub connections: Capacity,
    /// The bytes of request bodies from callers with a token.
    pub bodies: Capacity,
    pub anonymous_bodies: Capacity,
    /// The bytes of large answers that callers without a token have not read yet.
    pub anonymous_answers: Capacity,
}

impl Capacities {
    pub fn new(most_connections: usize) -> Self {
        Self {
            connections: Capacity::new(most_connections),
            bodies: Capacity::of_megabytes(128),
            anonymous_bodies: Capacity::of_megabytes(32),
            anonymous_answers: Capacity::of_megabytes(128),
        }
    }
}
