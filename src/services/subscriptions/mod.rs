//! FHIR subscriptions: finding each subscriber's events in the log, and sending them.
//!
//! The *matcher* reads the log a stretch at a time, called a *round*. It stores each subscription's
//! new events, numbered, in that subscription's [`Feed`]. An event is only a position in the log. A
//! *hook* (an HTTP endpoint) or a *binding* (a websocket) reads the feed at its own pace, and
//! renders each notification as it sends it, with the rights that the receiver has then. The
//! [`Notifier`] writes subscriptions, and starts and stops the matcher and the hooks.
//!
//! The subscriptions of all organizations are stored together, in the operator's space. Whoever
//! finds one for a caller must check [`Subscription::belongs_to`].

mod authorizations;
mod binding;
mod bundle;
mod event;
mod feed;
mod hook;
mod interest;
mod matcher;
mod notifier;
mod parsed_interest;
mod render;
mod round;
mod standing_filter;
mod state;
mod subscription;
mod topic;

use crate::storage::ledger::RecordKind;
pub use authorizations::{PAS_TOPIC, PriorAuthInterest};
pub use binding::{Binding, SocketMessage};
pub use bundle::{BACKPORT, Occasion, status_parameters};
pub use feed::Feed;
pub use interest::Interest;
pub use notifier::Notifier;
pub use render::NotificationRequest;
pub use state::NotifierSettings;
pub use subscription::{
    Channel, Hook, MASK, NotificationContent, Subscription, SubscriptionStatus, SubscriptionTerms,
};
pub use topic::Topic;

/// The kinds of record that this module stores.
pub fn record_kinds() -> Vec<RecordKind> {
    vec![RecordKind::of::<Subscription>()]
}
