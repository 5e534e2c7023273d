//! The reviewer's pages for prior authorization: the queue, a request, and its decision.

use askama::Template;
use base64::{Engine, engine::general_purpose::STANDARD};
use jiff::Timestamp;
use serde_json::{Number, Value, json};

use super::{
    ConsoleLayout, ConsoleRequest, ConsoleResponse, FormFields, organizations::organization_name,
};
use crate::{
    domain::prior_auth::{
        self, Authorization, Case, Disposition, Metrics, PasRequest, ReviewHistory, Ruling,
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
/// The value and the label of each decision in the drop-down.
const ACTIONS: [(&str, &str); 4] = [
    ("approve", "Approve"),
    ("modify", "Approve with changes"),
    ("deny", "Deny"),
    ("request-documents", "Ask for documents"),
];
/// The file extension for each media type. Any other type gets `dat`, which no program runs.
const EXTENSIONS: [(&str, &str); 4] = [
    ("application/pdf", "pdf"),
    ("text/plain", "txt"),
    ("image/png", "png"),
    ("image/jpeg", "jpg"),
];

#[derive(Template)]
#[template(path = "console/queue.html", config = "assets/askama.toml")]
struct QueuePage {
    frame: Frame,
    layout: ConsoleLayout,
    total: usize,
    rows: Vec<CaseSummary>,
    metrics: Metrics,
}

/// A request as the queue lists it. Nothing in it may name the patient, since showing the queue is
/// not recorded in the audit trail.
struct CaseSummary {
    number: String,
    services: String,
    /// The name of the organization that sent the request.
    asker: String,
    deadline: String,
    is_overdue: bool,
    is_expedited: bool,
}

#[derive(Template)]
#[template(path = "console/case.html", config = "assets/askama.toml")]
struct CasePage {
    frame: Frame,
    layout: ConsoleLayout,
    summary: CaseSummary,
    case: Case,
    patient: String,
    diagnoses: String,
    /// The request's Bundle, as indented JSON.
    whole: String,
    is_pending: bool,
}

impl CaseSummary {
    fn of(
        records: &impl Records,
        history: &ReviewHistory,
        authorization: &Authorization,
        now: Timestamp,
    ) -> Result<Self, Problem> {
        let review = history.open_review();
        let lines = &authorization.current().lines;
        let codes: Vec<_> = lines
            .iter()
            .filter_map(|line| Some(line.service.as_ref()?.code.as_str()))
            .collect();
        Ok(Self {
            number: history.number.to_string(),
            services: if codes.is_empty() {
                "No service named".into()
            } else {
                codes.join(", ")
            },
            asker: organization_name(records, history.organization)?,
            deadline: review.map_or(String::new(), |review| {
                review.deadline.strftime("%b %-d, %H:%M UTC").to_string()
            }),
            is_overdue: review.is_some_and(|review| review.deadline < now),
            is_expedited: review.is_some_and(|review| review.is_expedited),
        })
    }
}

pub fn queue(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let now = request.context.app.clock.now();
    let queue = ReviewHistory::queue(&snapshot)?;
    let mut rows = Vec::new();
    for history in queue.iter().take(MOST_SHOWN) {
        if let Some(authorization) = history.authorization(&snapshot)? {
            rows.push(CaseSummary::of(&snapshot, history, &authorization, now)?);
        }
    }
    // The figures read every request, so the page's own refreshing leaves them out.
    let year = utc_date(now).year();
    let metrics = if request.fields.get("only") == "queue" {
        Metrics {
            year,
            metrics: Vec::new(),
        }
    } else {
        Metrics::of_year(&snapshot, year)?
    };
    let (frame, layout) = request.layout("Prior authorization", "/authorizations");
    ConsoleResponse::page(&QueuePage {
        frame,
        layout,
        total: queue.len(),
        rows,
        metrics,
    })
}

/// Reads the request that the path names, and records the read in the audit trail.
fn disclose_case(request: &ConsoleRequest) -> Result<Case, Problem> {
    Ok(Case::disclose(
        &request.context.app.ledger,
        &request.session.caller,
        &request.segments[0],
    )?)
}

pub fn case(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let mut case = disclose_case(request)?;
    let (frame, layout) = request.layout("Request for authorization", "/authorizations");
    let submitted = PasRequest {
        bundle: case.bundle.take(),
    };
    let person = submitted.patient_resource().unwrap_or(&Value::Null);
    let born = text(&person["birthDate"]).map_or(String::new(), |day| format!(", born {day}"));
    let page = CasePage {
        summary: CaseSummary::of(
            &request.context.app.ledger.snapshot(),
            &case.history,
            &case.authorization,
            request.context.app.clock.now(),
        )?,
        patient: format!(
            "{}{born} ({})",
            practitioner::name(person),
            case.authorization.patient[0]
        ),
        diagnoses: submitted.diagnoses(&Value::Null).join(", "),
        whole: format!("{:#}", submitted.bundle),
        is_pending: case.authorization.disposition() == Disposition::Pending,
        frame,
        layout,
        case,
    };
    ConsoleResponse::page(&page)
}

/// Reads the decision form by way of the review API's JSON, so that both are checked alike.
fn ruling(fields: &FormFields) -> Result<Ruling, Problem> {
    let given = |name| fields.filled(name);
    let number = |text: &str| text.parse::<Number>().map_or(text.into(), Value::from);
    let service = given("service").map(|code| json!({"code": code, "system": given("system")}));
    let documents: Vec<_> = fields
        .get("documents")
        .split([',', ' '])
        .filter(|code| !code.is_empty())
        .collect();
    let mut json = pruned(json!({
        "version": given("version").map(number),
        "action": given("action"),
        "reason": given("reason"),
        "quantity": given("quantity").map(number),
        "start": given("start"),
        "end": given("end"),
        "service": service,
        "documents": documents,
    }));
    // A Claim with no items has no checkbox, and its form sends `whole` instead.
    if given("whole").is_none() {
        let items: Vec<_> = fields.all("item").map(number).collect();
        if items.is_empty() {
            return Err(Problem::bad_request("check at least one item"));
        }
        json["items"] = items.into();
    }
    serde_json::from_str(&json.to_string())
        .map_err(|error| Problem::bad_request(format!("the decision cannot be read: {error}")))
}

pub fn decide(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let caller = request.session.caller.clone();
    let number = request.segments[0].clone();
    let ruling = ruling(&request.fields)?;
    let decide = move |transaction: &mut Transaction| {
        prior_auth::decide(transaction, &caller, &number, &ruling)
    };
    let decided = request.context.app.ledger.commit(decide).wait()?;
    let path = format!("/authorizations/{}", decided.number);
    Ok(ConsoleResponse::Redirect(path))
}

/// Sends an attached document. It is always a download, so that nothing in it runs as this site.
pub fn document(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let found = disclose_case(request)?
        .documents
        .into_iter()
        .find(|document| request.segments[1].parse() == Ok(document.id));
    let document = found.ok_or_else(|| Problem::not_found("the request has no such document"))?;
    let (extension, content) = match only_attachment(&document.content) {
        Some(file) => file,
        None => ("json", format!("{:#}", document.content).into()),
    };
    Ok(ConsoleResponse::Download {
        name: format!("{}.{extension}", document.id),
        content,
    })
}

/// Gives the file extension and the bytes of a document's attachment, if it has exactly one and
/// holds its data.
fn only_attachment(document: &Value) -> Option<(&'static str, Vec<u8>)> {
    if !document["content"][1].is_null() {
        return None;
    }
    let attachment = &document["content"][0]["attachment"];
    let bytes = STANDARD.decode(text(&attachment["data"])?).ok()?;
    let known = EXTENSIONS
        .into_iter()
        .find(|(media_type, _)| attachment["contentType"] == *media_type);
    let extension = known.map_or("dat", |(_, extension)| extension);
    Some((extension, bytes))
}
