//! What the server has been doing: subscriptions, jobs, the audit trail and recent requests. None names a patient.

use std::collections::HashMap;

use askama::Template;
use serde_json::Value;

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, Item, organizations::listed, visit::when,
};
use crate::{
    app::recent_requests::RecentRequest,
    domain::access::{Organization, Owner, Role},
    fhir::{ResourceType, items, text},
    http::{
        pages::{Frame, practitioner::joined},
        support::Problem,
    },
    services::{
        export::{Job, Purpose, State},
        subscriptions::{Feed, Interest, Status, Subscription},
    },
    storage::{
        index::Query,
        log::{Seq, Space},
    },
    system::http_client,
};

const MOST_SHOWN: usize = 200;
const EVENTS_ON_A_PAGE: usize = 50;

#[derive(Template)]
#[template(path = "console/activity.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: ConsoleLayout,
    total: usize,
    items: Vec<Item>,
    empty: &'static str,
    /// The manual's page.
    topic: &'static str,
    /// The query for older ones.
    older: Option<String>,
}

fn show(
    visit: &ConsoleRequest,
    (title, path): (&str, &str),
    mut items: Vec<Item>,
    (empty, topic): (&'static str, &'static str),
) -> Page {
    let (total, (frame, desk)) = (items.len(), visit.desk(title, path));
    items.truncate(MOST_SHOWN);
    Page {
        frame,
        desk,
        total,
        items,
        empty,
        topic,
        older: None,
    }
}

fn may_see(visit: &ConsoleRequest, owner: &Owner) -> bool {
    visit.session.role == Role::Administrator
        || owner.organization() == Owner::of(&visit.session.caller).organization()
}

fn whose(visit: &ConsoleRequest, owner: &Owner) -> Result<String, Problem> {
    let found = owner
        .organization()
        .map(|id| Organization::find(&visit.app.ledger.snapshot(), id))
        .transpose()?;
    Ok(found.map_or("Anonymous".into(), |found| {
        found.map_or("A removed organization".into(), |found| found.name)
    }))
}

fn subscription(
    visit: &ConsoleRequest,
    feed: &Feed,
    subscription: &Subscription,
) -> Result<Item, Problem> {
    let (interest, hook, attempts) = (
        &subscription.terms.interest,
        &subscription.terms.channel.hook,
        feed.attempts.lock().clone(),
    );
    let title = match (interest, interest.topic(), interest.kind()) {
        (Interest::Requests(_), ..) => "Prior-authorization decisions".into(),
        (_, Some(topic), _) => format!("The topic {}", topic.name),
        (_, _, kind) => format!(
            "A search of {}",
            kind.map_or("resources", ResourceType::name)
        ),
    };
    // An endpoint's path can be its secret.
    let channel = hook.as_ref().map_or("a websocket".into(), |hook| {
        hook.endpoint.origin().ascii_serialization()
    });
    let waiting = hook.as_ref().map_or(String::new(), |_| {
        format!(
            ", {} not yet delivered",
            feed.count().saturating_sub(feed.delivered())
        )
    });
    let delivered = attempts
        .delivered_at
        .map_or("none since the server started".into(), when);
    let failed = attempts
        .failed
        .map(|(time, cause)| format!("Last error, {}: {cause}", when(time)));
    let lines = [
        format!(
            "{} · To {channel} · {}",
            whose(visit, &subscription.owner)?,
            subscription.id
        ),
        format!(
            "Events: {}{waiting} · Last delivery: {delivered}",
            feed.count()
        ),
    ];
    let (tone, words) = match subscription.status {
        Status::Requested => ("review", "Awaits its handshake"),
        Status::Active => ("good", "Active"),
        Status::Error => ("barred", "Failed"),
        Status::Off => ("unknown", "Off"),
    };
    let lines = lines
        .into_iter()
        .chain(
            subscription
                .fault
                .as_ref()
                .map(|fault| format!("It failed because {fault}")),
        )
        .chain(failed)
        .collect();
    Ok(Item {
        title,
        lines,
        badge: Some((tone, words.into())),
        ..Item::default()
    })
}

pub fn subscriptions(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let mut all = visit.app.notifier.all();
    all.retain(|(_, subscription)| may_see(visit, &subscription.owner));
    all.sort_by_key(|(_, subscription)| {
        (
            subscription.status != Status::Error,
            std::cmp::Reverse(subscription.updated),
        )
    });
    let items = all
        .iter()
        .map(|(feed, own)| subscription(visit, feed, own))
        .collect::<Result<_, _>>()?;
    ConsoleResponse::page(&show(
        visit,
        ("Subscriptions", "/subscriptions"),
        items,
        ("Nobody has subscribed.", "subscriptions"),
    ))
}

fn job(visit: &ConsoleRequest, job: &Job) -> Result<Item, Problem> {
    let title = match &job.purpose {
        Purpose::Claims => "An export of claims".into(),
        Purpose::Run(name) => format!("A run of the schedule {}", name.id),
        Purpose::Directory => job
            .request
            .parse()
            .map_or(job.request.clone(), |url| http_client::shown(&url)),
    };
    let (tone, words, detail) = match &job.state {
        State::Unfinished => (
            "review",
            "Under way",
            visit.app.jobs.get(job.id).map(|(_, progress)| progress),
        ),
        State::Done(done) => {
            let (count, bytes) = done.files.iter().fold((0, 0), |(count, bytes), file| {
                (count + file.count, bytes + file.bytes)
            });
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
        State::Failed(cause) => ("barred", "Failed", Some(cause.clone())),
        State::Expired => ("unknown", "Expired", None),
    };
    let lines = [format!(
        "{} · Asked {}",
        whose(visit, &job.owner)?,
        when(job.submitted)
    )]
    .into_iter()
    .chain(detail)
    .collect();
    Ok(Item {
        title,
        lines,
        badge: Some((tone, words.into())),
        ..Item::default()
    })
}

pub fn jobs(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let all = visit.app.jobs.all(|job| may_see(visit, &job.owner));
    let items = all
        .iter()
        .rev()
        .map(|own| job(visit, own))
        .collect::<Result<_, _>>()?;
    ConsoleResponse::page(&show(
        visit,
        ("Jobs", "/jobs"),
        items,
        ("No export is under way, or kept.", "bulk-data"),
    ))
}

fn audit_event(event: &Value, names: &HashMap<String, String>) -> Item {
    let named = |id: &Value| text(id).map(|id| names.get(id).map_or(id, String::as_str).to_owned());
    let agent = &event["agent"][0];
    let organization =
        text(&agent["altId"]).and_then(|id| names.get(&format!("organization/{id}")).cloned());
    let time = text(&event["recorded"])
        .and_then(|time| time.parse().ok())
        .map(when);
    let who = [
        time,
        named(&agent["name"]),
        organization,
        named(&agent["network"]["address"]),
    ];
    let what: Vec<_> = items(&event["entity"])
        .iter()
        .take(5)
        .filter_map(|entity| named(&entity["name"]))
        .collect();
    Item {
        title: format!(
            "{}. {} {}",
            joined([&event["id"]], ""),
            joined([&event["subtype"][0]["code"]], ""),
            what.join(", ")
        ),
        lines: [who.into_iter().flatten().collect::<Vec<_>>().join(" · ")]
            .into_iter()
            .chain(text(&event["outcomeDesc"]).map(Into::into))
            .collect(),
        badge: (event["outcome"] != "0").then(|| {
            (
                "barred",
                if event["outcome"] == "4" {
                    "Refused"
                } else {
                    "Failed"
                }
                .into(),
            )
        }),
        ..Item::default()
    }
}

pub fn audit(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (snapshot, before) = (
        &visit.app.ledger.snapshot(),
        visit.fields.optional("before")?.unwrap_or(Seq::MAX),
    );
    let users = listed!(snapshot, User, None)
        .into_iter()
        .map(|user| (format!("user/{}", user.id), user.name));
    let organizations = listed!(snapshot, Organization, None)
        .into_iter()
        .map(|own| (format!("organization/{}", own.id), own.name));
    let names = users.chain(organizations).collect();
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
        .map(|entry| Ok(audit_event(&entry.parse()?, &names)))
        .collect::<Result<_, Problem>>()?;
    ConsoleResponse::page(&Page {
        older,
        ..show(
            visit,
            ("Audit trail", "/audit"),
            items,
            ("Nothing has been recorded.", "audit"),
        )
    })
}

pub fn requests(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    if !visit.app.config.debug {
        return Err(Problem::not_found(
            "requests are kept only when the server is started with --debug",
        ));
    }
    let item = |RecentRequest {
                    time,
                    request,
                    status,
                    micros,
                    refusal,
                    answer,
                }| Item {
        title: request,
        lines: [format!(
            "{} · {:.1} ms",
            time.strftime("%H:%M:%S UTC"),
            micros as f64 / 1e3
        )]
        .into_iter()
        .chain(refusal.map(|cause| format!("Refused: {cause}")))
        .collect(),
        badge: Some((
            if status < 400 { "good" } else { "barred" },
            status.to_string(),
        )),
        text: answer,
        link: None,
    };
    let items = visit
        .app
        .recent_requests
        .newest_first()
        .into_iter()
        .map(item)
        .collect();
    ConsoleResponse::page(&show(
        visit,
        ("Recent requests", super::REQUESTS),
        items,
        (
            "No client has called yet. Requests appear here by themselves.",
            "serving",
        ),
    ))
}
