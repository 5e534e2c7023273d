//! Subscriptions: the one notifier, fed from the log.
//!
//! The *matcher* reads the log in rounds, and stores each subscription's new events, numbered, in its [`Feed`]. An
//! event is only a position in the log. Hooks and sockets read a feed at their own pace, and make each notification
//! as they send it, with the rights that the receiver has then.

mod authorizations;
mod binding;
mod compose;
mod feed;
mod hook;
mod interest;
mod matcher;
mod notifier;
mod round;
mod standing_filter;
mod subscription;
mod topic;

use crate::storage::ledger::RecordKind;
pub use authorizations::{PAS_TOPIC, Requests};
pub use binding::{Binding, Said};
pub use compose::{NotificationRequest, Occasion, status_parameters};
pub use feed::Feed;
pub use interest::Interest;
pub use notifier::{Notifier, NotifierSettings};
pub use subscription::{Channel, Content, Hook, MASK, Status, Subscription, Terms};
pub use topic::Topic;

/// The start of the Subscriptions Backport guide's extensions and profiles.
pub const BACKPORT: &str = "http://hl7.org/fhir/uv/subscriptions-backport/StructureDefinition";

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<Subscription>()]
}
