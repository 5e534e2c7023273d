//! The pages on what the server has been doing: subscriptions, jobs, the audit trail and recent
//! requests. None may name a patient.

use std::collections::HashMap;

use askama::Template;
use serde_json::Value;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, ListItem,
    organizations::{listed, organization_name},
    request::format_time,
};
use crate::{
    app::recent_requests::RecentRequest,
    domain::access::{Owner, Role},
    fhir::{ResourceType, items, text},
    http::{
        pages::{Frame, practitioner::joined},
        support::Problem,
    },
    services::{
        export::{BulkJob, JobPurpose, JobState},
        subscriptions::{Feed, Interest, Subscription, SubscriptionStatus},
    },
    storage::{
        index::Query,
        log::{Seq, Space},
    },
    system::http_client,
};

const MOST_SHOWN: usize = 200;
const EVENTS_ON_A_PAGE: usize = 50;
const ENTITIES_SHOWN: usize = 5;

#[derive(Template)]
#[template(path = "console/activity.html", config = "assets/askama.toml")]
struct ActivityPage {
    frame: Frame,
    layout: ConsoleLayout,
    /// The number of items before the list was cut to `MOST_SHOWN`.
    total: usize,
    items: Vec<ListItem>,
    text: ActivityText,
    /// The query string of the page with older items, if there is one.
    older: Option<String>,
}

/// What tells one of these pages from another.
struct ActivityText {
    title: &'static str,
    path: &'static str,
    /// What is shown in place of an empty list.
    empty: &'static str,
    /// The name of the manual's page on the subject.
    topic: &'static str,
}

impl ActivityPage {
    fn new(request: &ConsoleRequest, text: ActivityText, mut items: Vec<ListItem>) -> Self {
        let (frame, layout) = request.layout(text.title, text.path);
        let total = items.len();
        items.truncate(MOST_SHOWN);
        Self {
            frame,
            layout,
            total,
            items,
            text,
            older: None,
        }
    }
}

/// Says whether the user may see a subscription or job of this owner. Nothing else here keeps one
/// organization's from another, so every list must be filtered by it.
fn may_see(request: &ConsoleRequest, owner: &Owner) -> bool {
    request.session.role == Role::Administrator
        || owner.organization() == Owner::of(&request.session.caller).organization()
}

fn owner_name(request: &ConsoleRequest, owner: &Owner) -> Result<String, Problem> {
    match owner.organization() {
        Some(id) => organization_name(&request.context.app.ledger.snapshot(), id),
        None => Ok("Anonymous".into()),
    }
}

fn subscription_item(
    request: &ConsoleRequest,
    feed: &Feed,
    subscription: &Subscription,
) -> Result<ListItem, Problem> {
    let interest = &subscription.terms.interest;
    let hook = &subscription.terms.channel.hook;
    let attempts = feed.attempts.lock().clone();
    let title = match (interest, interest.topic(), interest.kind()) {
        (Interest::Requests(_), ..) => "Prior-authorization decisions".into(),
        (_, Some(topic), _) => format!("The topic {}", topic.name),
        (_, _, kind) => format!(
            "A search of {}",
            kind.map_or("resources", ResourceType::name)
        ),
    };
    // Only the origin is shown, since an endpoint's path can be its secret.
    let channel = hook.as_ref().map_or("a websocket".into(), |hook| {
        hook.endpoint.origin().ascii_serialization()
    });
    let waiting = if hook.is_some() {
        let count = feed.count().saturating_sub(feed.delivered());
        format!(", {count} not yet delivered")
    } else {
        String::new()
    };
    let delivered = attempts
        .delivered_at
        .map_or("none since the server started".into(), format_time);
    let mut lines = vec![
        format!(
            "{} · To {channel} · {}",
            owner_name(request, &subscription.owner)?,
            subscription.id
        ),
        format!(
            "Events: {}{waiting} · Last delivery: {delivered}",
            feed.count()
        ),
    ];
    if let Some(fault) = &subscription.fault {
        lines.push(format!("It failed because {fault}"));
    }
    if let Some((time, cause)) = attempts.failed {
        lines.push(format!("Last error, {}: {cause}", format_time(time)));
    }
    let (tone, words) = match subscription.status {
        SubscriptionStatus::Requested => ("review", "Awaits its handshake"),
        SubscriptionStatus::Active => ("good", "Active"),
        SubscriptionStatus::Error => ("barred", "Failed"),
        SubscriptionStatus::Off => ("unknown", "Off"),
    };

    Ok(ListItem {
        title,
        lines,
        badge: Some((tone, words.into())),
        ..ListItem::default()
    })
}

pub fn subscriptions(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let mut all = request.context.app.notifier.all();
    all.retain(|(_, subscription)| may_see(request, &subscription.owner));
    // The failed ones come first, then the newest.
    all.sort_by_key(|(_, subscription)| {
        (
            subscription.status != SubscriptionStatus::Error,
            std::cmp::Reverse(subscription.updated),
        )
    });
    let items = all
        .iter()
        .map(|(feed, subscription)| subscription_item(request, feed, subscription))
        .collect::<Result<_, _>>()?;
    let text = ActivityText {
        title: "Subscriptions",
        path: "/subscriptions",
        empty: "Nobody has subscribed.",
        topic: "subscriptions",
    };
    ConsoleResponse::page(&ActivityPage::new(request, text, items))
}

fn job_item(request: &ConsoleRequest, job: &BulkJob) -> Result<ListItem, Problem> {
    let title = match &job.purpose {
        JobPurpose::Claims => "An export of claims".into(),
        JobPurpose::Run(name) => format!("A run of the schedule {}", name.id),
        JobPurpose::Directory => job.request.parse().map_or(job.request.clone(), |url| {
            http_client::url_without_secrets(&url)
        }),
    };
    let (tone, words, detail) = match &job.state {
        JobState::Unfinished => (
            "review",
            "Under way",
            request
                .context
                .app
                .jobs
                .get(job.id)
                .map(|(_, progress)| progress),
        ),
        JobState::Done(done) => {
            let count: u64 = done.files.iter().map(|file| file.count).sum();
            let bytes: u64 = done.files.iter().map(|file| file.bytes).sum();
            (
                "good",
                "Done",
                Some(format!(
                    "Resources: {count} · Files: {} · {:.1} MB",
                    done.files.len(),
                    bytes as f64 / 1e6
                )),
            )
        }
        JobState::Failed(cause) => ("barred", "Failed", Some(cause.clone())),
        JobState::Expired => ("unknown", "Expired", None),
    };
    let owner = owner_name(request, &job.owner)?;
    let mut lines = vec![format!("{owner} · Asked {}", format_time(job.submitted))];
    lines.extend(detail);
    Ok(ListItem {
        title,
        lines,
        badge: Some((tone, words.into())),
        ..ListItem::default()
    })
}

pub fn jobs(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let all = request
        .context
        .app
        .jobs
        .all(|job| may_see(request, &job.owner));
    let items = all
        .iter()
        .rev()
        .map(|job| job_item(request, job))
        .collect::<Result<_, _>>()?;
    let text = ActivityText {
        title: "Jobs",
        path: "/jobs",
        empty: "No export is under way, or kept.",
        topic: "bulk-data",
    };
    ConsoleResponse::page(&ActivityPage::new(request, text, items))
}

/// Puts a FHIR AuditEvent in words. `names` has the name to show for each `user/ID` and
/// `organization/ID`.
fn audit_item(event: &Value, names: &HashMap<String, String>) -> ListItem {
    let named = |id: &Value| text(id).map(|id| names.get(id).map_or(id, String::as_str).to_owned());
    let agent = &event["agent"][0];
    let organization =
        text(&agent["altId"]).and_then(|id| names.get(&format!("organization/{id}")).cloned());
    let time = text(&event["recorded"])
        .and_then(|time| time.parse().ok())
        .map(format_time);
    let who = [
        time,
        named(&agent["name"]),
        organization,
        named(&agent["network"]["address"]),
    ];
    let what: Vec<_> = items(&event["entity"])
        .iter()
        .take(ENTITIES_SHOWN)
        .filter_map(|entity| named(&entity["name"]))
        .collect();
    let mut lines = vec![who.into_iter().flatten().collect::<Vec<_>>().join(" · ")];
    if let Some(description) = text(&event["outcomeDesc"]) {
        lines.push(description.into());
    }
    // In FHIR's codes, 0 is success and 4 is a minor failure.
    let badge = match event["outcome"].as_str() {
        Some("0") => None,
        Some("4") => Some(("barred", "Refused".into())),
        _ => Some(("barred", "Failed".into())),
    };
    let number = joined([&event["id"]], "");
    let action = joined([&event["subtype"][0]["code"]], "");
    ListItem {
        title: format!("{number}. {action} {}", what.join(", ")),
        lines,
        badge,
        ..ListItem::default()
    }
}

pub fn audit(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = &request.context.app.ledger.snapshot();
    let before = request.fields.optional("before")?.unwrap_or(Seq::MAX);
    let users = listed!(snapshot, User, None)
        .into_iter()
        .map(|user| (format!("user/{}", user.id), user.name));
    let organizations = listed!(snapshot, Organization, None)
        .into_iter()
        .map(|own| (format!("organization/{}", own.id), own.name));
    let names = users.chain(organizations).collect();
    // One more than a page is read, to learn whether there are older ones.
    let mut events = snapshot.newest(
        Space::Operator,
        &Query::kind(ResourceType::AuditEvent.name()),
        before,
        EVENTS_ON_A_PAGE + 1,
    )?;
    let older = events
        .get(EVENTS_ON_A_PAGE)
        .map(|next| format!("before={}", next.seq + 1));
    events.truncate(EVENTS_ON_A_PAGE);
    let items = events
        .iter()
        .map(|entry| Ok(audit_item(&entry.parse()?, &names)))
        .collect::<Result<_, Problem>>()?;
    let text = ActivityText {
        title: "Audit trail",
        path: "/audit",
        empty: "Nothing has been recorded.",
        topic: "audit",
    };
    ConsoleResponse::page(&ActivityPage {
        older,
        ..ActivityPage::new(request, text, items)
    })
}

fn recent_request_item(recent: RecentRequest) -> ListItem {
    let time = recent.time.strftime("%H:%M:%S UTC");
    let milliseconds = recent.micros as f64 / 1e3;
    let mut lines = vec![format!("{time} · {milliseconds:.1} ms")];
    if let Some(cause) = recent.refusal {
        lines.push(format!("Refused: {cause}"));
    }
    let tone = if recent.status < 400 {
        "good"
    } else {
        "barred"
    };
    ListItem {
        title: recent.request,
        lines,
        badge: Some((tone, recent.status.to_string())),
        text: recent.answer,
        link: None,
    }
}

pub fn requests(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    if !request.context.app.config.debug {
        return Err(Problem::not_found(
            "requests are kept only when the server is started with --debug",
        ));
    }
    let recent = request.context.app.recent_requests.newest_first();
    let items = recent.into_iter().map(recent_request_item).collect();
    let text = ActivityText {
        title: "Recent requests",
        path: super::RECENT_REQUESTS_PATH,
        empty: "No client has called yet. Requests appear here by themselves.",
        topic: "serving",
    };
    ConsoleResponse::page(&ActivityPage::new(request, text, items))
}
