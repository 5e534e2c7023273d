//! One thing that a subscriber is told of, as it is stored.

use serde::{Deserialize, Serialize};

use crate::storage::log::Seq;

/// What a log entry did to a resource, as the subscriber sees it. A resource that became hidden
/// counts as deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Effect {
    Created,
    Updated,
    Deleted,
}

/// An event holds no content, only the position of a log entry. The content is read when the
/// notification is sent.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct FeedEvent {
    pub seq: Seq,
    pub effect: Effect,
}
