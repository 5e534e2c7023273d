//! Counts attempts per minute, to limit how often one caller may fail or ask.

use std::{collections::HashMap, net::IpAddr};

use jiff::Timestamp;
use parking_lot::Mutex;
use uuid::Uuid;

const WINDOW_SECONDS: i64 = 60;
const PRUNE_ABOVE_WINDOWS: usize = 10_000;
const IPV6_NETWORK_MASK: u128 = u128::MAX << 64;

/// What was tried. Each value has its own count, so that one broken client does not lock out others
/// at the same address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Attempt {
    /// A request with a bad bearer token.
    Bearer,
    /// A token request, for this client or client token if it names one that exists.
    Assertion(Option<Uuid>),
    /// A request beyond this credential's rights.
    Denied(Option<Uuid>),
    Registration,
    Password,
    /// Any request by this credential or, without one, from the address.
    Request(Option<Uuid>),
}

/// The attempts in the minute that began with the first of them.
#[derive(Clone, Copy)]
struct AttemptWindow {
    started: i64,
    attempts: u32,
}

impl AttemptWindow {
    fn is_open(&self, now: Timestamp) -> bool {
        (self.started..self.started + WINDOW_SECONDS).contains(&now.as_second())
    }
}

/// How long a caller must wait before trying again.
#[derive(Debug)]
pub struct RetryAfter {
    pub seconds: u32,
}

/// Counts attempts by address and by kind.
pub struct Throttle {
    /// The attempts allowed in a minute. A limit of 0 acts like 1.
    pub limit: u32,
    windows: Mutex<HashMap<(Option<IpAddr>, Attempt), AttemptWindow>>,
}

impl Throttle {
    pub fn new(limit: u32) -> Self {
        Self {
            limit,
            windows: Mutex::default(),
        }
    }

    /// Fails if the limit is reached. It does not count the attempt.
    pub fn check(
        &self,
        address: Option<IpAddr>,
        attempt: Attempt,
        now: Timestamp,
    ) -> Result<(), RetryAfter> {
        match self.windows.lock().get(&(address.map(network), attempt)) {
            Some(window) if window.is_open(now) && window.attempts >= self.limit => {
                Err(RetryAfter {
                    seconds: (window.started + WINDOW_SECONDS - now.as_second()) as u32,
                })
            }
            _ => Ok(()),
        }
    }

    /// Counts an attempt, and tells whether it is the one that reached the limit.
    pub fn count(&self, address: Option<IpAddr>, attempt: Attempt, now: Timestamp) -> bool {
        let mut windows = self.windows.lock();
        // Pruning only when the map would otherwise grow keeps the average cost constant.
        if windows.len() > PRUNE_ABOVE_WINDOWS && windows.len() == windows.capacity() {
            windows.retain(|_, window| window.is_open(now));
        }
        let fresh = AttemptWindow {
            started: now.as_second(),
            attempts: 0,
        };
        let window = windows
            .entry((address.map(network), attempt))
            .or_insert(fresh);
        if !window.is_open(now) {
            *window = fresh;
        }
        window.attempts += 1;
        window.attempts == self.limit.max(1)
    }
}

/// Returns the address under which a caller is counted. For IPv6 that is the /64 network, since one
/// customer holds all of it.
pub fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() & IPV6_NETWORK_MASK).into()),
        v4 => v4,
    }
}
