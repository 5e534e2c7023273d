//! Turns stored events into FHIR, with the rights that their receiver has at the time of sending.

use std::{collections::BTreeSet, ops::RangeInclusive, sync::Arc};

use serde_json::{Value, json};

use super::{
    Feed, Interest, NotificationContent, Subscription,
    bundle::RenderedEvents,
    event::{Effect, FeedEvent},
};
use crate::{
    domain::{
        access::{
            Caller,
            audit::{self, AuditAction},
        },
        fhir_search::{Reader, SearchError, VisibleVersion},
        prior_auth::{Authorization, PasEdition, PasResponse},
        registry::{StandingChange, Subject},
    },
    fhir::{self, OWN_URL_BASE, ResourceType},
    storage::{
        StorageError,
        ledger::{Ledger, Record, Records, Snapshot},
        log::Entry,
    },
};

/// The most resources that are sent along with one event's focus.
const MOST_RELATED: usize = 1_000;
/// No further event joins a Bundle that names this many resources.
const FULL_BUNDLE: usize = 2_000;

/// Which events to render, and for whom.
pub struct NotificationRequest {
    pub feed: Arc<Feed>,
    pub subscription: Arc<Subscription>,
    /// The receiver must already have passed [`Subscription::belongs_to`] and
    /// [`Subscription::permits_events`], or be the owner. Rendering hides directory content from
    /// it, but does not check whose prior authorization requests these are.
    pub receiver: Caller,
    /// The FHIR base with which URLs start.
    pub base: String,
    pub numbers: RangeInclusive<u64>,
    /// The most events to render.
    pub limit: u64,
    pub content: NotificationContent,
}

/// Renders the requested events. Restricted content is returned only once the audit trail holds
/// that it was read.
pub async fn render_events(
    ledger: &Arc<Ledger>,
    request: NotificationRequest,
) -> Result<RenderedEvents, SearchError> {
    let audit_event = audit::AuditEvent::new(&request.receiver, AuditAction::ReadRestricted);
    let is_one_event = request.numbers.start() == request.numbers.end() || request.limit == 1;
    // Handing one event to another thread would cost more than rendering it.
    let (rendered, disclosed) = if is_one_event {
        render_unaudited(ledger, &request)?
    } else {
        let ledger = ledger.clone();
        tokio::task::spawn_blocking(move || render_unaudited(&ledger, &request))
            .await
            .map_err(|_| StorageError::Closed)??
    };
    if !disclosed.is_empty() {
        ledger
            .commit(move |transaction| audit::record(transaction, &audit_event.on(disclosed)))
            .done()
            .await?;
    }
    Ok(rendered)
}

/// Returns the rendered events, and the paths of the restricted resources that they disclose.
fn render_unaudited(
    ledger: &Ledger,
    request: &NotificationRequest,
) -> Result<(RenderedEvents, BTreeSet<String>), SearchError> {
    let snapshot = ledger.snapshot();
    let visibility = request.receiver.visibility();
    let reader = Reader::new(&snapshot, &visibility);
    let mut renderer = EventRenderer {
        snapshot: &snapshot,
        reader: &reader,
        request,
        rendered: RenderedEvents::default(),
        paths_in_bundle: BTreeSet::new(),
    };
    let events = request
        .feed
        .events(ledger, request.numbers.clone(), request.limit)?;
    for (number, event) in events {
        renderer.add_event(number, event)?;
        if renderer.paths_in_bundle.len() >= FULL_BUNDLE {
            break;
        }
    }
    Ok((renderer.rendered, reader.disclosed()))
}

struct EventRenderer<'a> {
    snapshot: &'a Snapshot,
    reader: &'a Reader<'a>,
    request: &'a NotificationRequest,
    rendered: RenderedEvents,
    paths_in_bundle: BTreeSet<String>,
}

impl EventRenderer<'_> {
    /// Adds an event's parameter and entries. If the receiver may no longer see its resource, the
    /// event has only its number and time.
    fn add_event(&mut self, number: u64, event: FeedEvent) -> Result<(), SearchError> {
        let entry = self.snapshot.entry(event.seq)?;
        let mut parts = vec![
            json!({"name": "event-number", "valueString": number.to_string()}),
            json!({"name": "timestamp", "valueInstant": format!("{:.6}", entry.time())}),
        ];
        if self.request.content != NotificationContent::Empty {
            parts.extend(self.content_parts(&entry, event.effect)?);
        }
        let mut parameter = json!({"name": "notification-event"});
        parameter["part"] = parts.into();
        self.rendered.parameters.push(parameter);
        self.rendered.last = number;
        Ok(())
    }

    /// Returns the parts of an event's parameter that say what it is about, and adds the entries
    /// that they refer to.
    fn content_parts(&mut self, entry: &Entry, effect: Effect) -> Result<Vec<Value>, SearchError> {
        if let Some(change) = StandingChange::of(entry) {
            return self.standing_parts(entry, change?);
        }
        if let Some(authorization) = Authorization::of(entry)
            && let Interest::Requests(requests) = &self.request.subscription.terms.interest
        {
            return self.authorization_parts(&authorization?, requests.edition());
        }
        self.resource_parts(entry, effect)
    }

    fn resource_parts(&mut self, entry: &Entry, effect: Effect) -> Result<Vec<Value>, SearchError> {
        let key = &entry.header.key;
        let is_gone = effect == Effect::Deleted;
        let focus = if is_gone && let Some(previous) = entry.header.previous {
            self.reader.peek(self.snapshot.entry(previous)?)?
        } else if let Some(kind) = ResourceType::from_name(key.kind()) {
            self.reader.as_of(kind, key.id(), entry.seq)?
        } else {
            None
        };
        let Some(focus) = focus else {
            return Ok(Vec::new());
        };
        let reference = self.add_resource(&focus, Some(effect))?;
        let mut parts = vec![json!({"name": "focus", "valueReference": reference})];
        let kinds: &[ResourceType] = match self.request.subscription.terms.interest.topic() {
            Some(topic) => &topic.related,
            None => &[],
        };
        // What a resource refers to is part of its content. So if it is gone for the receiver
        // without having been deleted, only what refers to it is sent along.
        let both_ways = !is_gone || entry.is_deleted();
        for related in self
            .reader
            .related(&focus, kinds, both_ways, MOST_RELATED)?
        {
            let reference = self.add_resource(&related, None)?;
            parts.push(json!({"name": "additional-context", "valueReference": reference}));
        }
        Ok(parts)
    }

    fn standing_parts(
        &mut self,
        entry: &Entry,
        change: StandingChange,
    ) -> Result<Vec<Value>, SearchError> {
        let (name, system) = match change.subject {
            Subject::Npi(_) => ("npi", fhir::NPI_SYSTEM.into()),
            Subject::License(_) => ("license", format!("{OWN_URL_BASE}/sid/license-code")),
        };
        let practitioner = match &change.practitioner {
            Some(id) => self
                .reader
                .as_of(ResourceType::Practitioner, id, entry.seq)?,
            None => None,
        };
        let focus = match practitioner {
            // `as_of` gives a later version if that of the time is hidden. A Practitioner whose NPI
            // has been restricted since must not be tied to the NPI here.
            Some(practitioner) if practitioner.entry.seq < entry.seq => {
                self.add_resource(&practitioner, Some(Effect::Updated))?
            }
            _ => json!({"identifier": {"system": system, "value": change.subject}}),
        };
        Ok(vec![
            json!({"name": "focus", "valueReference": focus}),
            json!({"name": name, "valueString": change.subject}),
            json!({"name": "standing", "valueCode": change.to}),
            json!({"name": "previous-standing", "valueCode": change.from}),
        ])
    }

    /// Makes the response to a prior authorization request the focus. As PAS says, that is the
    /// whole response Bundle, or with `id-only` its ClaimResponse.
    fn authorization_parts(
        &mut self,
        authorization: &Authorization,
        edition: PasEdition,
    ) -> Result<Vec<Value>, SearchError> {
        let submission = authorization.current();
        let base = &self.request.base;
        let is_full = self.request.content == NotificationContent::FullResource;
        let kind = if is_full { "Bundle" } else { "ClaimResponse" };
        let path = format!("{kind}/{}", submission.id);
        let mut entry = json!({"fullUrl": format!("{base}/{path}")});
        if is_full {
            let request = match authorization.request(self.snapshot, submission) {
                Err(StorageError::Erased) => return Ok(Vec::new()),
                request => request?,
            };
            let response = PasResponse {
                authorization,
                submission,
                request: &request,
                edition,
                base,
            };
            entry["resource"] = response.bundle();
        }
        entry["request"] = json!({"method": "PUT", "url": path});
        entry["response"] = json!({"status": "200"});
        let focus = json!({"name": "focus", "valueReference": {"reference": entry["fullUrl"]}});
        self.rendered.entries.push(entry);
        Ok(vec![focus])
    }

    /// Adds a Bundle entry for the resource, and returns a reference to it. A resource that is only
    /// context has no `effect`, and is not added twice.
    fn add_resource(
        &mut self,
        resource: &VisibleVersion,
        effect: Option<Effect>,
    ) -> Result<Value, SearchError> {
        let key = &resource.entry.header.key;
        let url = format!("{}/{}", self.request.base, key.path());
        let is_new = self.paths_in_bundle.insert(key.path().into());
        if is_new || effect.is_some() {
            let (method, target, status) = match effect {
                Some(Effect::Created) => ("POST", key.kind(), "201"),
                Some(Effect::Updated) => ("PUT", key.path(), "200"),
                Some(Effect::Deleted) => ("DELETE", key.path(), "204"),
                None => ("GET", key.path(), "200"),
            };
            let mut entry = json!({"fullUrl": url});
            if self.request.content == NotificationContent::FullResource
                && effect != Some(Effect::Deleted)
            {
                entry["resource"] = resource.json()?;
            }
            entry["request"] = json!({"method": method, "url": target});
            entry["response"] = json!({"status": status});
            self.rendered.entries.push(entry);
        }
        Ok(json!({"reference": url}))
    }
}
