//! Rest-hook delivery, in which notifications are sent to the subscriber's HTTP endpoint.
//!
//! Each subscription has a task of its own, so that none waits for another. A task serves one
//! version of its subscription: on any write to it, the notifier aborts the task and starts a new
//! one. An event is delivered at least once, and may be repeated after a crash or such a write.

use std::sync::Arc;

use jiff::SignedDuration;
use reqwest::{Method, header};
use url::Url;

use super::{
    Feed, Hook, Interest, NotificationContent, NotificationRequest, Occasion, Subscription,
    SubscriptionStatus,
    bundle::{RenderedEvents, notification_bundle},
    render::render_events,
    state::NotifierState,
    subscription::{NO_RESPONSE, OWNER_GONE},
};
use crate::{
    domain::{access::Caller, fhir_search::SearchError},
    fhir::text,
    storage::StorageError,
    system::http_client::{self, FetchError},
};

const LONGEST_BACK_OFF_SECONDS: i64 = 600;
/// This keeps the shift that doubles the back-off from overflowing.
const MOST_DOUBLINGS: u32 = 30;
/// Up to this much of an endpoint's answer is read, so that the connection can be used again.
const ANSWER_BYTES: u64 = 64 << 10;

/// How serving a subscription ended, when that changes its status.
pub enum HookOutcome {
    HandshakeAccepted,
    Failed { fault: String },
}

enum DeliveryError {
    Endpoint(FetchError),
    OwnerGone,
    /// The fault is this server's.
    Internal(SearchError),
}

/// Sends the handshake of a requested subscription, or the events of an active one until it gives
/// up. Returns `None` if the status is to stay as it is.
pub async fn serve(
    state: Arc<NotifierState>,
    feed: Arc<Feed>,
    subscription: Arc<Subscription>,
) -> Option<HookOutcome> {
    let sender = HookSender::new(state, feed, subscription)?;
    let error = match sender.subscription.status {
        SubscriptionStatus::Requested => match sender.send_status(Occasion::Handshake).await {
            Ok(()) => return Some(HookOutcome::HandshakeAccepted),
            Err(error) => error,
        },
        SubscriptionStatus::Active => sender.deliver_until_failure().await,
        SubscriptionStatus::Error | SubscriptionStatus::Off => return None,
    };
    let fault = match error {
        DeliveryError::Endpoint(cause) => format!("{NO_RESPONSE}: {cause}"),
        DeliveryError::OwnerGone => OWNER_GONE.into(),
        DeliveryError::Internal(SearchError::Storage(StorageError::Closed)) => return None,
        DeliveryError::Internal(cause) => {
            tracing::error!("{cause}");
            "the server failed; its log says why".into()
        }
    };
    Some(HookOutcome::Failed { fault })
}

/// Makes one attempt to tell the endpoint that its subscription to a topic has failed.
pub async fn send_error_status(
    state: Arc<NotifierState>,
    feed: Arc<Feed>,
    subscription: Arc<Subscription>,
) {
    let has_topic = subscription.terms.interest.topic_url().is_some();
    if has_topic && let Some(sender) = HookSender::new(state, feed, subscription) {
        let _ = sender.send_status(Occasion::Heartbeat).await;
    }
}

struct HookSender {
    state: Arc<NotifierState>,
    feed: Arc<Feed>,
    subscription: Arc<Subscription>,
    hook: Hook,
}

impl HookSender {
    /// Returns `None` if the subscription's channel is a websocket.
    fn new(
        state: Arc<NotifierState>,
        feed: Arc<Feed>,
        subscription: Arc<Subscription>,
    ) -> Option<Self> {
        let hook = subscription.terms.channel.hook.clone()?;
        Some(Self {
            state,
            feed,
            subscription,
            hook,
        })
    }

    /// Sends events as they come, and heartbeats between them. Returns only when it has given up.
    async fn deliver_until_failure(&self) -> DeliveryError {
        let clock = &self.state.clock;
        let channel = &self.subscription.terms.channel;
        let mut changes = self.feed.changes();
        let mut last_attempt = clock.now();
        let mut failures = 0;
        loop {
            changes.mark_unchanged();
            let has_events = self.feed.count() > self.feed.delivered();
            if !has_events && failures == 0 {
                tokio::select! {
                    _ = changes.changed() => continue,
                    () = clock.until(channel.heartbeat_after(last_attempt)) => {}
                }
            }
            last_attempt = clock.now();
            let sent = if has_events {
                self.send_events().await
            } else {
                self.send_status(Occasion::Heartbeat).await
            };
            let may_retry = failures + 1 < self.state.settings.hook_attempts;
            match sent {
                Ok(()) => failures = 0,
                Err(DeliveryError::Endpoint(_)) if may_retry => {
                    clock.until(last_attempt + back_off(failures)).await;
                    failures += 1;
                }
                Err(error) => return error,
            }
        }
    }

    /// Sends one notification, with the oldest events that have not been delivered.
    async fn send_events(&self) -> Result<(), DeliveryError> {
        let Subscription { base, terms, .. } = &*self.subscription;
        // An R4 notification has one resource, and PAS's clients read one response from each.
        let limit = if terms.interest.topic().is_some() {
            terms.channel.events_per_bundle()
        } else {
            1
        };
        let request = NotificationRequest {
            feed: self.feed.clone(),
            subscription: self.subscription.clone(),
            receiver: self.require_owner()?,
            base: base.clone(),
            numbers: self.feed.delivered() + 1..=self.feed.count(),
            limit,
            content: terms.channel.content,
        };
        let events = render_events(&self.state.ledger, request)
            .await
            .map_err(DeliveryError::Internal)?;
        let last = events.last;
        if last == 0 {
            let missing = StorageError::Damaged("a subscription's events are missing".into());
            return Err(DeliveryError::Internal(missing.into()));
        }
        match terms.interest {
            Interest::Query(_) => self.send_as_r4(events).await?,
            _ => {
                self.post_bundle(Occasion::EventNotification, last, events)
                    .await?
            }
        }
        // The commit is not waited for: if a crash loses it, the events are only sent again.
        let update = self.feed.note_delivered(last);
        drop(self.state.commit_updates(vec![update]));
        Ok(())
    }

    /// Notifies as plain R4 does: by a POST with no body, or by a PUT of the resource that treats
    /// the endpoint as a FHIR base.
    async fn send_as_r4(&self, events: RenderedEvents) -> Result<(), DeliveryError> {
        let channel = &self.subscription.terms.channel;
        if channel.content == NotificationContent::Empty {
            return self
                .call(Method::POST, &self.hook.endpoint, String::new())
                .await;
        }
        let Some(entry) = events.entries.first() else {
            return Ok(());
        };
        let resource = &entry["resource"];
        let mut url = self.hook.endpoint.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty()
                .extend(text(&resource["resourceType"]))
                .extend(text(&resource["id"]));
        }
        self.call(Method::PUT, &url, channel.encode(resource)).await
    }

    async fn send_status(&self, occasion: Occasion) -> Result<(), DeliveryError> {
        self.require_owner()?;
        self.post_bundle(occasion, self.feed.count(), RenderedEvents::default())
            .await
    }

    async fn post_bundle(
        &self,
        occasion: Occasion,
        count: u64,
        events: RenderedEvents,
    ) -> Result<(), DeliveryError> {
        let subscription = &self.subscription;
        let clock = &self.state.clock;
        let bundle = notification_bundle(
            clock,
            subscription,
            &subscription.base,
            occasion,
            count,
            events,
        );
        let body = subscription.terms.channel.encode(&bundle);
        self.call(Method::POST, &self.hook.endpoint, body).await
    }

    /// Calls the endpoint once, and notes in the feed how that went.
    async fn call(&self, method: Method, url: &Url, body: String) -> Result<(), DeliveryError> {
        let outcome = self.send_request(method, url, body).await;
        let now = self.state.clock.now();
        let mut attempts = self.feed.attempts.lock();
        match &outcome {
            Ok(()) => attempts.delivered_at = Some(now),
            Err(cause) => attempts.failed = Some((now, cause.to_string())),
        }
        outcome.map_err(DeliveryError::Endpoint)
    }

    /// Sends one HTTP request. A redirect is a failure, since the secret headers are meant for this
    /// endpoint alone.
    async fn send_request(
        &self,
        method: Method,
        url: &Url,
        body: String,
    ) -> Result<(), FetchError> {
        let channel = &self.subscription.terms.channel;
        let chosen_by = self.subscription.endpoint_chosen_by();
        let mut request = self.state.outbound.request(method, url, chosen_by)?;
        for (name, value) in &self.hook.headers {
            request = request.header(name, value);
        }
        let request = request
            .header(header::CONTENT_TYPE, &channel.media_type)
            .header(header::CONTENT_LENGTH, body.len())
            .timeout(channel.timeout())
            .body(body);
        let response = http_client::successful(request.send().await?)?;
        let _ = http_client::save(response, &mut std::io::sink(), ANSWER_BYTES).await;
        Ok(())
    }

    /// Returns the owner with the rights that they have now. Nothing may be sent if this fails.
    fn require_owner(&self) -> Result<Caller, DeliveryError> {
        self.state
            .current_owner(&self.subscription, &self.state.ledger.snapshot())
            .map_err(|error| DeliveryError::Internal(error.into()))?
            .ok_or(DeliveryError::OwnerGone)
    }
}

/// Returns the time between two attempts: one second, doubled for each earlier failure.
fn back_off(earlier_failures: u32) -> SignedDuration {
    let seconds: i64 = 1 << earlier_failures.min(MOST_DOUBLINGS);
    SignedDuration::from_secs(seconds.min(LONGEST_BACK_OFF_SECONDS))
}
