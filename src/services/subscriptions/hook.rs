//! Rest-hook delivery: one task for each subscription, so that none waits for another.
//!
//! A task serves one version of its subscription. Any write to it, the task's own too, starts a new task.

use std::sync::Arc;

use jiff::SignedDuration;
use reqwest::{Method, header};
use url::Url;

use super::{
    Content, Feed, Hook, Interest, NotificationRequest, Notifier, Occasion, Status, Subscription,
    compose::RenderedEvents,
    notifier::{OWNER_GONE, RETRY},
};
use crate::{
    domain::{access::Caller, fhir_search::SearchError},
    fhir::text,
    storage::StorageError,
    system::http_client::{self, ChosenBy, FetchError},
};

/// How a fault of the endpoint's starts.
pub const NO_RESPONSE: &str = "the endpoint took no notification";
const LONGEST_BACK_OFF_SECONDS: i64 = 600;
/// Reading a short answer keeps the connection for the next call.
const ANSWER_LIMIT: u64 = 64 << 10;

enum Failure {
    Endpoint(FetchError),
    OwnerGone,
    Own(SearchError),
}

struct Courier {
    notifier: Arc<Notifier>,
    feed: Arc<Feed>,
    subscription: Arc<Subscription>,
    hook: Hook,
}

pub async fn serve(notifier: Arc<Notifier>, feed: Arc<Feed>, subscription: Arc<Subscription>) {
    let Some(hook) = subscription.terms.channel.hook.clone() else {
        return;
    };
    let courier = Courier {
        notifier,
        feed,
        subscription,
        hook,
    };
    let outcome = match courier.subscription.status {
        Status::Requested => courier.send_status(Occasion::Handshake).await,
        Status::Active => Err(courier.deliver().await),
        Status::Error | Status::Off => return,
    };
    let fault = match outcome {
        Ok(()) => None,
        Err(Failure::Endpoint(cause)) => Some(format!("{NO_RESPONSE}: {cause}")),
        Err(Failure::OwnerGone) => Some(OWNER_GONE.into()),
        Err(Failure::Own(SearchError::Storage(StorageError::Closed))) => return,
        Err(Failure::Own(cause)) => {
            tracing::error!("{cause}");
            Some("the server failed; its log says why".into())
        }
    };
    // Apart from this task, which the write ends.
    tokio::task::spawn_blocking(move || {
        while let Err(error) = courier.conclude(fault.clone()) {
            if !matches!(error, StorageError::DiskFull) {
                return tracing::error!("{error}");
            }
            std::thread::sleep(RETRY);
        }
    });
}

impl Courier {
    /// Returns only when it has given up.
    async fn deliver(&self) -> Failure {
        let (clock, channel) = (&self.notifier.clock, &self.subscription.terms.channel);
        let (mut changes, mut last_attempt, mut failures) = (self.feed.changes(), clock.now(), 0);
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
            match sent {
                Ok(()) => failures = 0,
                Err(Failure::Endpoint(_))
                    if failures + 1 < self.notifier.settings.hook_attempts =>
                {
                    clock
                        .until(
                            last_attempt
                                + SignedDuration::from_secs(
                                    (1 << failures.min(30)).min(LONGEST_BACK_OFF_SECONDS),
                                ),
                        )
                        .await;
                    failures += 1;
                }
                Err(failure) => return failure,
            }
        }
    }

    async fn send_events(&self) -> Result<(), Failure> {
        let Subscription { base, terms, .. } = &*self.subscription;

        let telling = NotificationRequest {
            feed: self.feed.clone(),
            subscription: self.subscription.clone(),
            receiver: self.owner()?,
            base: base.clone(),
            numbers: self.feed.delivered() + 1..=self.feed.count(),
            // PAS's clients read one response from a notification.
            limit: if terms.interest.topic().is_some() {
                terms.channel.events_per_bundle()
            } else {
                1
            },
            content: terms.channel.content,
        };
        let told = self.notifier.tell(telling).await.map_err(Failure::Own)?;
        let last = told.last;
        if last == 0 {
            return Err(Failure::Own(
                StorageError::Damaged("a subscription's events are missing".into()).into(),
            ));
        }
        match terms.interest {
            Interest::Query(_) => self.send_as_r4(told).await?,
            _ => self.post(Occasion::EventNotification, last, told).await?,
        }
        // Not waited for: if a crash loses this, the events are only sent again.
        drop(
            self.notifier
                .update_state(vec![self.feed.note_delivered(last)]),
        );
        Ok(())
    }

    /// R4 calls with no body, or puts the resource to the endpoint as to a FHIR base.
    async fn send_as_r4(&self, told: RenderedEvents) -> Result<(), Failure> {
        let channel = &self.subscription.terms.channel;
        if channel.content == Content::Empty {
            return self
                .call(Method::POST, &self.hook.endpoint, String::new())
                .await;
        }
        let Some(resource) = told.entries.first().map(|entry| &entry["resource"]) else {
            return Ok(());
        };
        let mut url = self.hook.endpoint.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(
                ["resourceType", "id"]
                    .iter()
                    .filter_map(|name| text(&resource[name])),
            );
        }
        self.call(Method::PUT, &url, channel.encode(resource)).await
    }

    async fn send_status(&self, occasion: Occasion) -> Result<(), Failure> {
        self.owner()?;
        self.post(occasion, self.feed.count(), RenderedEvents::default())
            .await
    }

    async fn post(
        &self,
        occasion: Occasion,
        count: u64,
        told: RenderedEvents,
    ) -> Result<(), Failure> {
        let bundle = self.notifier.bundle(
            &self.subscription,
            &self.subscription.base,
            occasion,
            count,
            told,
        );
        self.call(
            Method::POST,
            &self.hook.endpoint,
            self.subscription.terms.channel.encode(&bundle),
        )
        .await
    }

    /// A redirect is a failure, since the headers are meant for this endpoint alone.
    async fn call(&self, method: Method, url: &Url, body: String) -> Result<(), Failure> {
        let channel = &self.subscription.terms.channel;
        let call = async {
            let request = self.notifier.outbound.request(
                method,
                url,
                self.subscription.endpoint_chosen_by(),
            )?;
            let request = self
                .hook
                .headers
                .iter()
                .fold(request, |request, (name, value)| {
                    request.header(name, value)
                });
            let request = request
                .header(header::CONTENT_TYPE, &channel.media_type)
                .header(header::CONTENT_LENGTH, body.len());
            let response = http_client::successful(
                request.timeout(channel.timeout()).body(body).send().await?,
            )?;
            let _ = http_client::save(response, &mut std::io::sink(), ANSWER_LIMIT).await;
            Ok(())
        };
        let outcome: Result<(), FetchError> = call.await;
        let (now, mut attempts) = (self.notifier.clock.now(), self.feed.attempts.lock());
        match &outcome {
            Ok(()) => attempts.delivered_at = Some(now),
            Err(cause) => attempts.failed = Some((now, cause.to_string())),
        }
        outcome.map_err(Failure::Endpoint)
    }

    fn owner(&self) -> Result<Caller, Failure> {
        let owner = self
            .notifier
            .owner_now(&self.subscription, &self.notifier.ledger.snapshot());
        owner
            .map_err(|error| Failure::Own(error.into()))?
            .ok_or(Failure::OwnerGone)
    }

    fn conclude(&self, fault: Option<String>) -> crate::storage::Result<()> {
        match fault {
            Some(fault) => self.notifier.fail(&self.subscription, fault),
            None => self
                .notifier
                .set_status(&self.subscription, Status::Active, None),
        }
    }
}

/// One attempt, in case the endpoint can hear that much.
pub async fn tell_of_error(
    notifier: Arc<Notifier>,
    feed: Arc<Feed>,
    subscription: Arc<Subscription>,
) {
    if let Some(hook) = subscription
        .terms
        .channel
        .hook
        .clone()
        .filter(|_| subscription.terms.interest.topic_url().is_some())
    {
        let _ = Courier {
            notifier,
            feed,
            subscription,
            hook,
        }
        .send_status(Occasion::Heartbeat)
        .await;
    }
}

impl Subscription {
    pub fn endpoint_chosen_by(&self) -> ChosenBy {
        if self.owner.is_operator() && !self.is_from_open_mode {
            ChosenBy::Operator
        } else {
            ChosenBy::Caller
        }
    }
}
