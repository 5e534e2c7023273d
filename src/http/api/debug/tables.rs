//! What is stored, as HTML tables, newest first.

use actix_web::{HttpResponse, http::header};
use askama::Template;
use serde_json::{Value, json};

use super::{Call, Problem, Reply, off_worker};
use crate::{
    app::App,
    domain::{
        access::{
            Caller,
            audit::{self, Action, Event},
            manage,
        },
        prior_auth::{Authorization, Edition, Response, ReviewHistory},
    },
    fhir::ResourceType,
    services::subscriptions::Interest,
    storage::{
        index::Query,
        ledger::{Record, Records},
        log::Space,
    },
};

const MOST_ROWS: usize = 200;

/// Gives rows that are JSON objects with the same members.
type Table = fn(&App, &Caller) -> Result<Vec<Value>, Problem>;

pub const ALL: [(&str, Table); 8] = [
    ("Bundle", |app, caller| {
        submissions(app, caller, |response| vec![response.request_bundle()])
    }),
    ("Claim", |app, caller| {
        submissions(app, caller, |response| vec![response.claim()])
    }),
    ("ClaimResponse", |app, caller| {
        submissions(app, caller, |response| vec![response.claim_response()])
    }),
    ("ClaimItem", |app, caller| {
        submissions(app, caller, |response| {
            response
                .submission
                .lines
                .iter()
                .map(|line| json!(line))
                .collect()
        })
    }),
    ("Subscription", subscriptions),
    ("Rules", rules),
    ("Audit", audit_events),
    ("Client", clients),
];

#[derive(Template)]
#[template(
    ext = "html",
    source = r#"<!doctype html><html lang="en"><meta charset="utf-8"><title>{{ name }}</title>
<style>body{font:14px system-ui}table{border-collapse:collapse}td,th{border:1px solid #999;padding:4px;text-align:left;vertical-align:top}td div{max-height:8em;overflow:auto;overflow-wrap:anywhere}</style>
<h1>{{ name }}</h1><p>{{ rows.len() }} shown, newest first.</p>
<table><tr>{% for heading in headings %}<th>{{ heading }}</th>{% endfor %}</tr>
{% for row in rows %}<tr>{% for cell in row %}<td><div>{{ cell }}</div></td>{% endfor %}</tr>
{% endfor %}</table></html>"#
)]
struct Page {
    name: &'static str,
    headings: Vec<String>,
    rows: Vec<Vec<String>>,
}

pub async fn page(call: Call, name: &'static str, table: Table) -> Reply {
    let (app, caller) = (call.context.app, call.context.caller);
    let rows = off_worker(move || table(&app, &caller)).await?;
    let headings: Vec<_> = rows
        .first()
        .and_then(Value::as_object)
        .into_iter()
        .flat_map(|members| members.keys().cloned())
        .collect();
    let cells = |row: &Value| {
        headings
            .iter()
            .map(|heading| {
                row[heading]
                    .as_str()
                    .map_or_else(|| row[heading].to_string(), str::to_owned)
            })
            .collect()
    };
    let html = Page {
        name,
        rows: rows.iter().take(MOST_ROWS).map(cells).collect(),
        headings,
    }
    .render()
    .map_err(Problem::internal)?;
    let policy = (
        header::CONTENT_SECURITY_POLICY,
        "default-src 'none'; style-src 'unsafe-inline'",
    );
    Ok(HttpResponse::Ok()
        .content_type("text/html; charset=utf-8")
        .insert_header(policy)
        .body(html))
}

fn submissions(
    app: &App,
    caller: &Caller,
    contents: fn(&Response) -> Vec<Value>,
) -> Result<Vec<Value>, Problem> {
    let (snapshot, mut rows) = (app.ledger.snapshot(), Vec::new());
    let newest = ReviewHistory::every(&snapshot)?
        .into_iter()
        .rev()
        .take(MOST_ROWS)
        .filter_map(|docket| docket.authorization(&snapshot).transpose());
    let all: Vec<Authorization> = newest.collect::<Result<_, _>>()?;
    if !all.is_empty() {
        audit::record_now(
            &app.ledger,
            Event::new(caller, Action::ReadPatient).on(all.iter().map(Authorization::audit_name)),
        )?;
    }
    for authorization in &all {
        for submission in authorization.submissions.iter().rev() {
            let request = authorization.request(&snapshot, submission)?;
            let row = |content| {
                json!({
                    "id": submission.id, "number": authorization.number, "organization": authorization.organization, "patient": authorization.patient[0],
                    "status": authorization.claim_status(submission), "disposition": submission.disposition(), "received": submission.received, "content": content,
                })
            };
            rows.extend(
                contents(&Response {
                    authorization,
                    submission,
                    request: &request,
                    edition: Edition::Reference,
                    base: "/fhir",
                })
                .into_iter()
                .map(row),
            );
        }
    }
    Ok(rows)
}

fn subscriptions(app: &App, _: &Caller) -> Result<Vec<Value>, Problem> {
    let mut all = app.notifier.all();
    all.retain(|(_, subscription)| matches!(subscription.terms.interest, Interest::Requests(_)));
    all.sort_by_key(|(_, subscription)| std::cmp::Reverse(subscription.updated));
    Ok(all.iter().map(|(feed, subscription)| json!({"id": feed.id, "status": subscription.status, "events": feed.count(), "content": subscription.to_fhir()})).collect())
}

fn rules(app: &App, _: &Caller) -> Result<Vec<Value>, Problem> {
    let rules = app.rules.load();
    let range = |(first, last): &(String, String)| {
        if first == last {
            first.clone()
        } else {
            format!("{first}..{last}")
        }
    };
    let codes = |codes: &[(String, String)]| codes.iter().map(range).collect::<Vec<_>>().join(" ");
    Ok(rules.all.iter().map(|rule| json!({"name": rule.name, "system": rule.system, "codes": codes(&rule.codes), "action": rule.action(), "version": rules.version})).collect())
}

fn audit_events(app: &App, _: &Caller) -> Result<Vec<Value>, Problem> {
    let snapshot = app.ledger.snapshot();
    let hits = snapshot
        .search(
            Space::Operator,
            &Query::kind(ResourceType::AuditEvent.name()),
            0,
            usize::MAX,
        )?
        .hits;
    let row = |event: Value| json!({"id": event["id"], "recorded": event["recorded"], "action": event["subtype"][0]["code"], "who": event["agent"][0]["name"], "what": event["entity"], "outcome": event["outcome"]});
    hits.iter()
        .rev()
        .take(MOST_ROWS)
        .map(|hit| Ok(row(snapshot.entry(hit.seq)?.parse()?)))
        .collect()
}

fn clients(app: &App, caller: &Caller) -> Result<Vec<Value>, Problem> {
    let listed = app
        .manage(
            caller,
            manage::Request::List {
                noun: manage::Noun::Client,
                org: None,
            },
        )
        .map_err(Problem::internal)?;
    Ok(listed
        .iter()
        .rev()
        .map(|shown| json!(shown)["Client"].take())
        .collect())
}
