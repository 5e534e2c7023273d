//! The debug pages that show what is stored, as HTML tables, newest first. They show the records of
//! every organization.

use actix_web::{HttpResponse, http::header};
use askama::Template;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Call, Problem, Reply, RequestContext, off_worker};
use crate::{
    app::App,
    domain::{
        access::{
            Caller, OrgId,
            audit::{self, AuditAction, AuditEvent},
            manage,
        },
        prior_auth::{Authorization, Disposition, PasEdition, PasResponse, ReviewHistory},
    },
    fhir::ResourceType,
    services::subscriptions::{Interest, SubscriptionStatus},
    storage::{
        index::Query,
        ledger::{Record, Records},
        log::Space,
    },
};

const MOST_ROWS: usize = 200;
const CONTENT_POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'";

/// Reads a table's rows. Each is a JSON object, whose members' names are the headings.
type ReadRows = fn(&App, &Caller) -> Result<Vec<Value>, Problem>;

/// Each table, with the name that ends its path.
pub const ALL: [(&str, ReadRows); 8] = [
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
            let lines = &response.submission.lines;
            lines.iter().map(|line| json!(line)).collect()
        })
    }),
    ("Subscription", subscriptions),
    ("Rules", rules),
    ("Audit", audit_events),
    ("Client", clients),
];

#[derive(Template)]
#[template(path = "debug_table.html", config = "assets/askama.toml")]
struct DebugTablePage {
    name: &'static str,
    headings: Vec<String>,
    rows: Vec<Vec<String>>,
}

#[derive(Serialize)]
struct SubmissionRow<'a> {
    id: Uuid,
    number: Uuid,
    organization: OrgId,
    patient: &'a str,
    status: &'a str,
    disposition: Disposition,
    received: Timestamp,
    content: Value,
}

#[derive(Serialize)]
struct SubscriptionRow {
    id: Uuid,
    status: SubscriptionStatus,
    events: u64,
    content: Value,
}

#[derive(Serialize)]
struct RuleRow<'a> {
    name: &'a str,
    system: &'a str,
    codes: String,
    action: &'a str,
    version: &'a str,
}

#[derive(Serialize)]
struct AuditRow<'a> {
    id: &'a Value,
    recorded: &'a Value,
    action: &'a Value,
    who: &'a Value,
    what: &'a Value,
    outcome: &'a Value,
}

pub async fn page(call: Call, name: &'static str, read_rows: ReadRows) -> Reply {
    let RequestContext { app, caller, .. } = call.context;
    let rows = off_worker(move || read_rows(&app, &caller)).await?;
    let headings: Vec<String> = match rows.first() {
        Some(Value::Object(members)) => members.keys().cloned().collect(),
        _ => Vec::new(),
    };
    let cells = |row: &Value| headings.iter().map(|heading| cell(&row[heading])).collect();
    let page = DebugTablePage {
        name,
        rows: rows.iter().take(MOST_ROWS).map(cells).collect(),
        headings,
    };
    let html = page.render().map_err(Problem::internal)?;
    Ok(HttpResponse::Ok()
        .content_type("text/html; charset=utf-8")
        .insert_header((header::CONTENT_SECURITY_POLICY, CONTENT_POLICY))
        .body(html))
}

fn cell(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        other => other.to_string(),
    }
}

/// Makes a row for each value that `contents` gives for a submission. The rows name patients, so
/// the read is recorded in the audit trail first.
fn submissions(
    app: &App,
    caller: &Caller,
    contents: fn(&PasResponse) -> Vec<Value>,
) -> Result<Vec<Value>, Problem> {
    let snapshot = app.ledger.snapshot();
    let newest = ReviewHistory::every(&snapshot)?
        .into_iter()
        .rev()
        .take(MOST_ROWS)
        .filter_map(|history| history.authorization(&snapshot).transpose());
    let all: Vec<Authorization> = newest.collect::<Result<_, _>>()?;
    if !all.is_empty() {
        audit::record_now(
            &app.ledger,
            AuditEvent::new(caller, AuditAction::ReadPatient)
                .on(all.iter().map(Authorization::audit_name)),
        )?;
    }
    let mut rows = Vec::new();
    for authorization in &all {
        for submission in authorization.submissions.iter().rev() {
            let request = authorization.request(&snapshot, submission)?;
            let response = PasResponse {
                authorization,
                submission,
                request: &request,
                edition: PasEdition::Reference,
                base: "/fhir",
            };
            for content in contents(&response) {
                let row = SubmissionRow {
                    id: submission.id,
                    number: authorization.number,
                    organization: authorization.organization,
                    patient: &authorization.patient[0],
                    status: authorization.claim_status(submission),
                    disposition: submission.disposition(),
                    received: submission.received,
                    content,
                };
                rows.push(serde_json::to_value(row)?);
            }
        }
    }
    Ok(rows)
}

fn subscriptions(app: &App, _: &Caller) -> Result<Vec<Value>, Problem> {
    let mut all = app.notifier.all();
    all.retain(|(_, subscription)| matches!(subscription.terms.interest, Interest::Requests(_)));
    all.sort_by_key(|(_, subscription)| std::cmp::Reverse(subscription.updated));
    let mut rows = Vec::new();
    for (feed, subscription) in &all {
        let row = SubscriptionRow {
            id: feed.id,
            status: subscription.status,
            events: feed.count(),
            content: subscription.to_fhir(),
        };
        rows.push(serde_json::to_value(row)?);
    }
    Ok(rows)
}

fn rules(app: &App, _: &Caller) -> Result<Vec<Value>, Problem> {
    let rules = app.rules.load();
    let mut rows = Vec::new();
    for rule in &rules.all {
        let ranges: Vec<_> = rule.codes.iter().map(code_range).collect();
        let row = RuleRow {
            name: &rule.name,
            system: &rule.system,
            codes: ranges.join(" "),
            action: rule.action(),
            version: &rules.version,
        };
        rows.push(serde_json::to_value(row)?);
    }
    Ok(rows)
}

fn code_range((first, last): &(String, String)) -> String {
    if first == last {
        first.clone()
    } else {
        format!("{first}..{last}")
    }
}

fn audit_events(app: &App, _: &Caller) -> Result<Vec<Value>, Problem> {
    let snapshot = app.ledger.snapshot();
    let query = Query::kind(ResourceType::AuditEvent.name());
    let hits = snapshot
        .search(Space::Operator, &query, 0, usize::MAX)?
        .hits;
    let mut rows = Vec::new();
    for hit in hits.iter().rev().take(MOST_ROWS) {
        let event: Value = snapshot.entry(hit.seq)?.parse()?;
        let row = AuditRow {
            id: &event["id"],
            recorded: &event["recorded"],
            action: &event["subtype"][0]["code"],
            who: &event["agent"][0]["name"],
            what: &event["entity"],
            outcome: &event["outcome"],
        };
        rows.push(serde_json::to_value(row)?);
    }
    Ok(rows)
}

fn clients(app: &App, caller: &Caller) -> Result<Vec<Value>, Problem> {
    let request = manage::ManageRequest::List {
        noun: manage::ManagedKind::Client,
        org: None,
    };
    let records = app.manage(caller, request).map_err(Problem::internal)?;
    let mut rows = Vec::new();
    for record in records.iter().rev() {
        if let manage::ManagedRecord::Client(client) = record {
            rows.push(serde_json::to_value(client)?);
        }
    }
    Ok(rows)
}
