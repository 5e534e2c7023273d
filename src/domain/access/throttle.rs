//! Limits how often one caller may fail, or ask at all.

use std::{collections::HashMap, net::IpAddr};

use jiff::Timestamp;
use parking_lot::Mutex;
use uuid::Uuid;

const WINDOW_SECONDS: i64 = 60;
const PRUNE_ABOVE: usize = 10_000;

/// What was tried. Counted apart, so that one broken client does not lock out its neighbors behind the same address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Attempt {
    Bearer,
    /// A token request, for this client or client token if it names one that exists.
    Assertion(Option<Uuid>),
    /// A request beyond this credential's rights.
    Overreach(Option<Uuid>),
    Registration,
    Password,
    /// Any request, of this credential or else of the address.
    Request(Option<Uuid>),
}

#[derive(Clone, Copy)]
struct Window {
    started: i64,
    failures: u32,
}

impl Window {
    fn is_open(&self, now: Timestamp) -> bool {
        (self.started..self.started + WINDOW_SECONDS).contains(&now.as_second())
    }
}

/// Seconds until the next attempt is heard.
#[derive(Debug)]
pub struct Wait(pub u32);

pub struct Throttle {
    /// With 0, the first attempt is still heard.
    pub limit: u32,
    windows: Mutex<HashMap<(Option<IpAddr>, Attempt), Window>>,
}

impl Throttle {
    pub fn new(limit: u32) -> Self {
        Self {
            limit,
            windows: Mutex::default(),
        }
    }

    pub fn check(
        &self,
        address: Option<IpAddr>,
        attempt: Attempt,
        now: Timestamp,
    ) -> Result<(), Wait> {
        match self.windows.lock().get(&(address.map(network), attempt)) {
            Some(window) if window.is_open(now) && window.failures >= self.limit => Err(Wait(
                (window.started + WINDOW_SECONDS - now.as_second()) as u32,
            )),
            _ => Ok(()),
        }
    }

    /// Tells whether this failure reached the limit.
    pub fn count(&self, address: Option<IpAddr>, attempt: Attempt, now: Timestamp) -> bool {
        let mut windows = self.windows.lock();
        // Only when the map would otherwise grow, which keeps the cost of pruning constant for each failure.
        if windows.len() > PRUNE_ABOVE && windows.len() == windows.capacity() {
            windows.retain(|_, window| window.is_open(now));
        }
        let fresh = Window {
            started: now.as_second(),
            failures: 0,
        };
        let window = windows
            .entry((address.map(network), attempt))
            .or_insert(fresh);
        if !window.is_open(now) {
            *window = fresh;
        }
        window.failures += 1;
        window.failures == self.limit.max(1)
    }
}

/// One IPv6 customer holds a whole /64.
pub fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        v4 => v4,
    }
}
