//! The last requests, kept in memory under `--debug`.

use std::collections::VecDeque;

use jiff::Timestamp;
use parking_lot::Mutex;

const MOST_KEPT: usize = 100;
const LONGEST_TEXT: usize = 4_000;

#[derive(Clone)]
pub struct RecentRequest {
    pub time: Timestamp,
    /// The request's method and target.
    pub request: String,
    pub status: u16,
    /// How long the answer took, in microseconds.
    pub micros: u128,
    /// Why the request was refused, if it was.
    pub refusal: Option<String>,
    /// The start of the answer's body, if it was kept.
    pub answer: Option<String>,
}

#[derive(Default)]
pub struct RecentRequests(Mutex<VecDeque<RecentRequest>>);

/// Gives the start of a body as text, with an ellipsis if there is more.
pub fn excerpt(bytes: &[u8]) -> String {
    let start = &bytes[..bytes.len().min(LONGEST_TEXT)];
    let ellipsis = if start.len() < bytes.len() { "…" } else { "" };
    [&String::from_utf8_lossy(start), ellipsis].concat()
}

impl RecentRequests {
    /// Keeps a request, and forgets the oldest if there are too many.
    pub fn note(&self, request: RecentRequest) {
        let mut kept = self.0.lock();
        kept.truncate(MOST_KEPT - 1);
        kept.push_front(request);
    }

    pub fn newest_first(&self) -> Vec<RecentRequest> {
        self.0.lock().iter().cloned().collect()
    }
}
