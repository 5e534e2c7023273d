//! Makes a notification from events, as its receiver may see them now.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc};

use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{
    BACKPORT, Content, Feed, Interest, Notifier, Requests, Subscription,
    feed::{Effect, Event},
};
use crate::{
    domain::{
        access::{
            Caller,
            audit::{self, Action},
        },
        fhir_search::{Reader, SearchError, Shown},
        prior_auth::{Authorization, Edition, Response},
        registry::{StandingChange, Subject},
    },
    fhir::{self, OWN, ResourceType},
    storage::{
        StorageError,
        ledger::{Record, Records, Snapshot},
        log::Entry,
    },
};

const MOST_RELATED: usize = 1_000;
/// No further event joins a Bundle that names this many resources.
const FULL_BUNDLE: usize = 2_000;

type Result<T> = std::result::Result<T, SearchError>;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Occasion {
    Handshake,
    Heartbeat,
    EventNotification,
    QueryStatus,
    QueryEvent,
}

/// Some consecutive events, ready to be sent.
#[derive(Default)]
pub struct RenderedEvents {
    /// The number of the last, or 0 if there is none.
    pub last: u64,
    parameters: Vec<Value>,
    /// The Bundle's entries after the status.
    pub(super) entries: Vec<Value>,
}

/// Which events to tell, to whom.
pub struct NotificationRequest {
    pub feed: Arc<Feed>,
    pub subscription: Arc<Subscription>,
    pub receiver: Caller,
    pub base: String,
    pub numbers: RangeInclusive<u64>,
    pub limit: u64,
    pub content: Content,
}

impl Notifier {
    /// Restricted content is audited before it is given.
    pub async fn tell(self: &Arc<Self>, telling: NotificationRequest) -> Result<RenderedEvents> {
        let (notifier, event) = (
            self.clone(),
            audit::Event::new(&telling.receiver, Action::ReadRestricted),
        );
        // Handing one event to another thread would cost more than making it.
        let is_quick = telling.numbers.start() == telling.numbers.end() || telling.limit == 1;
        let make = move || {
            let (snapshot, visibility) =
                (notifier.ledger.snapshot(), telling.receiver.visibility());
            let (reader, mut told, mut named) = (
                Reader::new(&snapshot, &visibility),
                RenderedEvents::default(),
                BTreeSet::new(),
            );
            for (number, event) in
                telling
                    .feed
                    .events(&notifier.ledger, telling.numbers.clone(), telling.limit)?
            {
                Composer {
                    snapshot: &snapshot,
                    reader: &reader,
                    telling: &telling,
                    told: &mut told,
                    named: &mut named,
                }
                .add(number, event)?;
                if named.len() >= FULL_BUNDLE {
                    break;
                }
            }
            Result::Ok((told, reader.disclosed()))
        };
        let (told, disclosed) = if is_quick {
            make()?
        } else {
            tokio::task::spawn_blocking(make)
                .await
                .map_err(|_| StorageError::Closed)??
        };
        if !disclosed.is_empty() {
            self.ledger
                .commit(move |transaction| audit::record(transaction, &event.on(disclosed)))
                .done()
                .await?;
        }
        Ok(told)
    }

    pub fn bundle(
        &self,
        subscription: &Subscription,
        base: &str,
        occasion: Occasion,
        count: u64,
        told: RenderedEvents,
    ) -> Value {
        let status = json!({
            "fullUrl": Uuid::new_v4().urn(),
            "resource": status_parameters(subscription, base, occasion, count, told.parameters),
            "request": {"method": "GET", "url": format!("{base}/Subscription/{}/$status", subscription.id)},
            "response": {"status": "200"},
        });
        let mut bundle = json!({
            "resourceType": "Bundle",
            "id": Uuid::new_v4(),
            "meta": {"profile": [format!("{BACKPORT}/backport-subscription-notification-r4")]},
            "type": "history",
            "timestamp": format!("{:.6}", self.clock.now()),
        });
        bundle["entry"] = [status].into_iter().chain(told.entries).collect();
        bundle
    }
}

pub fn status_parameters(
    subscription: &Subscription,
    base: &str,
    occasion: Occasion,
    count: u64,
    events: Vec<Value>,
) -> Value {
    let mut parameters = vec![
        json!({"name": "subscription", "valueReference": {"reference": format!("{base}/Subscription/{}", subscription.id)}}),
    ];
    if matches!(
        subscription.terms.interest,
        Interest::Requests(Requests::One(_))
    ) && occasion == Occasion::EventNotification
    {
        // The reference server's clients take the subscription's id from an embedded copy.
        parameters[0] = json!({"name": "subscription", "resource": subscription.to_fhir()});
    }
    if let Some(url) = subscription.terms.interest.topic_url() {
        parameters.push(json!({"name": "topic", "valueCanonical": url}));
    }
    parameters.extend([
        json!({"name": "status", "valueCode": subscription.status}),
        json!({"name": "type", "valueCode": occasion}),
        json!({"name": "events-since-subscription-start", "valueString": count.to_string()}),
    ]);
    parameters.extend(events);
    if let Some(fault) = &subscription.fault {
        let mut concept = json!({"text": fault});
        if fault.starts_with(super::hook::NO_RESPONSE) {
            concept["coding"] = json!([{"system": "http://terminology.hl7.org/CodeSystem/subscription-error", "code": "no-response"}]);
        }
        parameters.push(json!({"name": "error", "valueCodeableConcept": concept}));
    }
    let mut status = json!({"resourceType": "Parameters", "meta": {"profile": [format!("{BACKPORT}/backport-subscription-status-r4")]}});
    status["parameter"] = parameters.into();
    status
}

struct Composer<'a> {
    snapshot: &'a Snapshot,
    reader: &'a Reader<'a>,
    telling: &'a NotificationRequest,
    told: &'a mut RenderedEvents,
    /// The paths that have an entry in the Bundle.
    named: &'a mut BTreeSet<String>,
}

impl Composer<'_> {
    /// An event whose resource the receiver may no longer see keeps its number, and says nothing else.
    fn add(&mut self, number: u64, event: Event) -> Result<()> {
        let entry = self.snapshot.entry(event.seq)?;
        let mut parts = vec![
            json!({"name": "event-number", "valueString": number.to_string()}),
            json!({"name": "timestamp", "valueInstant": format!("{:.6}", entry.time())}),
        ];
        if self.telling.content != Content::Empty {
            parts.extend(
                match (
                    StandingChange::of(&entry),
                    Authorization::of(&entry),
                    &self.telling.subscription.terms.interest,
                ) {
                    (Some(change), ..) => self.standing(&entry, change?)?,
                    (_, Some(changed), Interest::Requests(requests)) => {
                        self.response(&changed?, requests.edition())?
                    }
                    _ => self.resource(&entry, event.effect)?,
                },
            );
        }
        let mut parameter = json!({"name": "notification-event"});
        parameter["part"] = parts.into();
        self.told.parameters.push(parameter);
        self.told.last = number;
        Ok(())
    }

    fn resource(&mut self, entry: &Entry, effect: Effect) -> Result<Vec<Value>> {
        let (key, is_deleted) = (&entry.header.key, effect == Effect::Deleted);
        let focus = match (
            ResourceType::from_name(key.kind()),
            entry.header.previous.filter(|_| is_deleted),
        ) {
            (_, Some(before)) => self.reader.peek(self.snapshot.entry(before)?)?,
            (Some(kind), None) => self.reader.as_of(kind, key.id(), entry.seq)?,
            (None, None) => None,
        };
        let Some(focus) = focus else {
            return Ok(Vec::new());
        };
        let mut parts =
            vec![json!({"name": "focus", "valueReference": self.name(&focus, Some(effect))?})];
        let kinds = self
            .telling
            .subscription
            .terms
            .interest
            .topic()
            .map_or(&[][..], |topic| &topic.related);
        // What a deleted version referred to is part of its content, which may be hidden by now.
        for related in self.reader.related(
            &focus,
            kinds,
            !is_deleted || entry.is_deleted(),
            MOST_RELATED,
        )? {
            parts.push(
                json!({"name": "additional-context", "valueReference": self.name(&related, None)?}),
            );
        }
        Ok(parts)
    }

    fn standing(&mut self, entry: &Entry, change: StandingChange) -> Result<Vec<Value>> {
        let (name, system) = match change.subject {
            Subject::Npi(_) => ("npi", fhir::NPI_SYSTEM.into()),
            Subject::License(_) => ("license", format!("{OWN}/sid/license-code")),
        };
        let practitioner = change.practitioner.map(|id| {
            self.reader
                .as_of(ResourceType::Practitioner, &id, entry.seq)
        });
        // A Practitioner whose NPI has been restricted since must not be tied to it here.
        let is_public_holder = |shown: &Shown| shown.entry.seq < entry.seq;
        let focus = match practitioner.transpose()?.flatten().filter(is_public_holder) {
            Some(shown) => self.name(&shown, Some(Effect::Updated))?,
            None => json!({"identifier": {"system": system, "value": change.subject}}),
        };
        Ok(vec![
            json!({"name": "focus", "valueReference": focus}),
            json!({"name": name, "valueString": change.subject}),
            json!({"name": "standing", "valueCode": change.to}),
            json!({"name": "previous-standing", "valueCode": change.from}),
        ])
    }

    /// PAS has the whole response Bundle as the focus, or with `id-only` its ClaimResponse.
    fn response(&mut self, authorization: &Authorization, edition: Edition) -> Result<Vec<Value>> {
        let (submission, base, is_full) = (
            authorization.current(),
            &self.telling.base,
            self.telling.content == Content::FullResource,
        );
        let path = format!(
            "{}/{}",
            if is_full { "Bundle" } else { "ClaimResponse" },
            submission.id
        );
        let mut entry = json!({"fullUrl": format!("{base}/{path}")});
        if is_full {
            let request = match authorization.request(self.snapshot, submission) {
                Err(StorageError::Erased) => return Ok(Vec::new()),
                request => request?,
            };
            entry["resource"] = Response {
                authorization,
                submission,
                request: &request,
                edition,
                base,
            }
            .bundle();
        }
        (entry["request"], entry["response"]) = (
            json!({"method": "PUT", "url": path}),
            json!({"status": "200"}),
        );
        let focus = json!({"name": "focus", "valueReference": {"reference": entry["fullUrl"]}});
        self.told.entries.push(entry);
        Ok(vec![focus])
    }

    /// Gives the resource an entry, and the reference to it. Context, which has no effect, gets only one.
    fn name(&mut self, shown: &Shown, effect: Option<Effect>) -> Result<Value> {
        let key = &shown.entry.header.key;
        let url = format!("{}/{}", self.telling.base, key.path());
        if self.named.insert(key.path().into()) || effect.is_some() {
            let (method, target, status) = match effect {
                Some(Effect::Created) => ("POST", key.kind(), "201"),
                Some(Effect::Updated) => ("PUT", key.path(), "200"),
                Some(Effect::Deleted) => ("DELETE", key.path(), "204"),
                None => ("GET", key.path(), "200"),
            };
            let mut entry = json!({"fullUrl": url});
            if self.telling.content == Content::FullResource && effect != Some(Effect::Deleted) {
                entry["resource"] = shown.json()?;
            }
            (entry["request"], entry["response"]) = (
                json!({"method": method, "url": target}),
                json!({"status": status}),
            );
            self.told.entries.push(entry);
        }
        Ok(json!({"reference": url}))
    }
}
