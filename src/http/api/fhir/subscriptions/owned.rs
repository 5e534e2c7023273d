//! Finds the subscriptions that a caller may see.
//!
//! The notifier holds all organizations' subscriptions together. Handlers must look them up here,
//! or they will show one organization's to another.

use std::sync::Arc;

use crate::{
    http::support::{Problem, RequestContext},
    services::subscriptions::{Feed, Subscription},
};

/// A subscription of the caller's organization, which the caller's scopes allow it to read. Its
/// events need a further check, [`Subscription::permits_events`].
pub struct OwnedSubscription {
    pub feed: Arc<Feed>,
    pub subscription: Arc<Subscription>,
}

pub fn unknown(id: &str) -> Problem {
    Problem::not_found(format!("your organization has no Subscription/{id}"))
}

/// Finds a subscription by id. Another organization's is answered as if it did not exist.
pub fn find(context: &RequestContext, id: &str) -> Result<OwnedSubscription, Problem> {
    let uuid = id.parse().map_err(|_| unknown(id))?;
    let (feed, subscription) = context.app.notifier.find(uuid).ok_or_else(|| unknown(id))?;
    if !subscription.belongs_to(&context.caller) {
        return Err(unknown(id));
    }
    subscription.permits(&context.caller)?;
    Ok(OwnedSubscription { feed, subscription })
}

/// Lists the subscriptions that the caller may read, in the order of their ids.
pub fn all(context: &RequestContext) -> Vec<OwnedSubscription> {
    let caller = &context.caller;
    let mut owned = Vec::new();
    for (feed, subscription) in context.app.notifier.all() {
        if subscription.belongs_to(caller) && subscription.permits(caller).is_ok() {
            owned.push(OwnedSubscription { feed, subscription });
        }
    }
    owned.sort_by_key(|one| one.feed.id);
    owned
}

/// Counts the organization's subscriptions, whether or not the caller may read them.
pub fn count(context: &RequestContext) -> usize {
    let all = context.app.notifier.all();
    all.iter()
        .filter(|(_, subscription)| subscription.belongs_to(&context.caller))
        .count()
}
