//! The reviewer's queue, a request, and its decision.

use askama::Template;
use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use serde_json::{Number, Value, json};

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, Fields};
use crate::{
    domain::{
        access::Organization,
        prior_auth::{
            self, Authorization, Case, Disposition, Metrics, Request, ReviewHistory, Ruling,
        },
    },
    fhir::{pruned, text},
    http::{
        pages::{
            Frame,
            practitioner::{self, label},
        },
        support::Problem,
    },
    storage::ledger::{Records, Transaction},
    system::clock::utc_date,
};

const MOST_SHOWN: usize = 100;
const ACTIONS: [(&str, &str); 4] = [
    ("approve", "Approve"),
    ("modify", "Approve with changes"),
    ("deny", "Deny"),
    ("request-documents", "Ask for documents"),
];
/// A document of any other type gets an ending that no program runs.
const ENDINGS: [(&str, &str); 4] = [
    ("application/pdf", "pdf"),
    ("text/plain", "txt"),
    ("image/png", "png"),
    ("image/jpeg", "jpg"),
];

#[derive(Template)]
#[template(path = "console/queue.html", config = "assets/askama.toml")]
struct QueuePage {
    frame: Frame,
    desk: ConsoleLayout,
    total: usize,
    rows: Vec<Summary>,
    metrics: Metrics,
}

/// Nothing in it names the patient.
struct Summary {
    number: String,
    services: String,
    asker: String,
    deadline: String,
    is_overdue: bool,
    is_expedited: bool,
}

#[derive(Template)]
#[template(path = "console/case.html", config = "assets/askama.toml")]
struct CasePage {
    frame: Frame,
    desk: ConsoleLayout,
    summary: Summary,
    case: Case,
    patient: String,
    diagnoses: String,
    whole: String,
    is_pending: bool,
}

impl Summary {
    fn of(
        records: &impl Records,
        docket: &ReviewHistory,
        authorization: &Authorization,
        now: Timestamp,
    ) -> Result<Self, Problem> {
        let (review, lines) = (docket.open_review(), &authorization.current().lines);
        let codes: Vec<_> = lines
            .iter()
            .filter_map(|line| Some(line.service.as_ref()?.code.as_str()))
            .collect();
        Ok(Self {
            number: docket.number.to_string(),
            services: if codes.is_empty() {
                "No service named".into()
            } else {
                codes.join(", ")
            },
            asker: Organization::find(records, docket.organization)?
                .map_or("A removed organization".into(), |found| found.name),
            deadline: review.map_or(String::new(), |review| {
                review.deadline.strftime("%b %-d, %H:%M UTC").to_string()
            }),
            is_overdue: review.is_some_and(|review| review.deadline < now),
            is_expedited: review.is_some_and(|review| review.is_expedited),
        })
    }
}

pub fn queue(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (snapshot, now) = (visit.app.ledger.snapshot(), visit.app.clock.now());
    let (queue, mut rows) = (ReviewHistory::queue(&snapshot)?, Vec::new());
    for docket in queue.iter().take(MOST_SHOWN) {
        rows.extend(
            docket
                .authorization(&snapshot)?
                .map(|found| Summary::of(&snapshot, docket, &found, now))
                .transpose()?,
        );
    }
    // The figures read every request, so the page's own refreshing leaves them out.
    let year = utc_date(now).year();
    let metrics = if visit.fields.get("only") == "queue" {
        Metrics {
            year,
            metrics: Vec::new(),
        }
    } else {
        Metrics::of_year(&snapshot, year)?
    };
    let (frame, desk) = visit.desk("Prior authorization", "/authorizations");
    ConsoleResponse::page(&QueuePage {
        frame,
        desk,
        total: queue.len(),
        rows,
        metrics,
    })
}

fn read(visit: &ConsoleRequest) -> Result<Case, Problem> {
    Ok(Case::disclose(
        &visit.app.ledger,
        &visit.session.caller,
        &visit.segments[0],
    )?)
}

pub fn case(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (mut case, (frame, desk)) = (
        read(visit)?,
        visit.desk("Request for authorization", "/authorizations"),
    );
    let request = Request {
        bundle: case.bundle.take(),
    };
    let person = request.patient_resource().unwrap_or(&Value::Null);
    let born = text(&person["birthDate"]).map_or(String::new(), |day| format!(", born {day}"));
    let page = CasePage {
        summary: Summary::of(
            &visit.app.ledger.snapshot(),
            &case.docket,
            &case.authorization,
            visit.app.clock.now(),
        )?,
        patient: format!(
            "{}{born} ({})",
            practitioner::name(person),
            case.authorization.patient[0]
        ),
        diagnoses: request.diagnoses(&Value::Null).join(", "),
        whole: format!("{:#}", request.bundle),
        is_pending: case.authorization.disposition() == Disposition::Pending,

        frame,
        desk,
        case,
    };
    ConsoleResponse::page(&page)
}

fn ruling(fields: &Fields) -> Result<Ruling, Problem> {
    let given = |name| fields.filled(name);
    let number = |text: &str| text.parse::<Number>().map_or(text.into(), Value::from);
    let mut json = pruned(json!({
        "version": given("version").map(number),
        "action": given("action"),
        "reason": given("reason"),
        "quantity": given("quantity").map(number),
        "start": given("start"),
        "end": given("end"),
        "service": given("service").map(|code| json!({"code": code, "system": given("system")})),
        "documents": fields.get("documents").split([',', ' ']).filter(|code| !code.is_empty()).collect::<Vec<_>>(),
    }));
    // A Claim with no items has no checkbox.
    if given("whole").is_none() {
        json["items"] = fields.all("item").map(number).collect();
        fields
            .all("item")
            .next()
            .ok_or_else(|| Problem::bad_request("check at least one item"))?;
    }
    serde_json::from_str(&json.to_string())
        .map_err(|error| Problem::bad_request(format!("the decision cannot be read: {error}")))
}

pub fn decide(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (caller, number) = (visit.session.caller.clone(), visit.segments[0].clone());
    let ruling = ruling(&visit.fields)?;
    let decide = move |transaction: &mut Transaction| {
        prior_auth::decide(transaction, &caller, &number, &ruling)
    };
    Ok(ConsoleResponse::Elsewhere(format!(
        "/authorizations/{}",
        visit.app.ledger.commit(decide).wait()?.number
    )))
}

/// A document is only ever downloaded, so that nothing in it runs as this site.
pub fn document(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let found = read(visit)?
        .documents
        .into_iter()
        .find(|document| visit.segments[1].parse() == Ok(document.id));
    let document = found.ok_or_else(|| Problem::not_found("the request has no such document"))?;
    let attachment = &document.content["content"][0]["attachment"];
    let (ending, content) = match text(&attachment["data"])
        .and_then(|data| STANDARD.decode(data).ok())
        .filter(|_| document.content["content"][1].is_null())
    {
        Some(bytes) => (
            ENDINGS
                .iter()
                .find(|(kind, _)| attachment["contentType"] == *kind)
                .map_or("dat", |(_, ending)| ending),
            bytes,
        ),
        None => ("json", format!("{:#}", document.content).into()),
    };
    Ok(ConsoleResponse::Download {
        name: format!("{}.{ending}", document.id),
        content,
    })
}
