//! The last requests, kept in memory under `--debug`.

use std::collections::VecDeque;

use jiff::Timestamp;
use parking_lot::Mutex;

const MOST_KEPT: usize = 100;
const LONGEST_TEXT: usize = 4_000;

#[derive(Clone)]
pub struct RecentRequest {
    pub time: Timestamp,
    /// The method and the target.
    pub request: String,
    pub status: u16,
    pub micros: u128,
    pub refusal: Option<String>,
    pub answer: Option<String>,
}

#[derive(Default)]
pub struct RecentRequests(Mutex<VecDeque<RecentRequest>>);

pub fn excerpt(bytes: &[u8]) -> String {
    let cut = if bytes.len() > LONGEST_TEXT {
        "…"
    } else {
        ""
    };
    [
        &String::from_utf8_lossy(&bytes[..bytes.len().min(LONGEST_TEXT)]),
        cut,
    ]
    .concat()
}

impl RecentRequests {
    pub fn note(&self, exchange: RecentRequest) {
        let mut kept = self.0.lock();
        kept.truncate(MOST_KEPT - 1);
        kept.push_front(exchange);
    }

    pub fn newest_first(&self) -> Vec<RecentRequest> {
        self.0.lock().iter().cloned().collect()
    }
}
