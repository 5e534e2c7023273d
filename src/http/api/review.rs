//! The reviewer's side of prior authorization, in plain JSON: the queue, a request, its decision,
//! and the metrics.

use actix_web::{HttpResponse, http::Method};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::{Number, Value};
use uuid::Uuid;

use crate::{
    domain::{
        access::{OrgId, Right},
        prior_auth::{
            self, AttachedDocument, Authorization, Case, Disposition, ItemDecision, Metrics,
            QuantityUnit, ReviewHistory, Ruling, ScreenedProvider, Service,
        },
    },
    http::support::{
        Access, Call, Problem, Reply, Route, problem::PLAIN_JSON, workload::off_worker,
    },
    storage::ledger::{Record, Transaction},
    system::clock::utc_date,
};

const BODY_LIMIT: usize = 64 << 10;
const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1_000;

pub fn routes() -> Vec<Route> {
    let routes = [
        Route::new(&PLAIN_JSON, Method::GET, "/pas/review", queue),
        Route::new(&PLAIN_JSON, Method::GET, "/pas/review/{number}", case),
        Route::new(&PLAIN_JSON, Method::POST, "/pas/review/{number}", decide),
        Route::new(&PLAIN_JSON, Method::GET, "/pas/metrics", metrics),
    ];
    routes.map(|route| route.access(Access::Token)).into()
}

/// One page of the requests that wait for a reviewer.
#[derive(Serialize)]
struct QueueBody {
    /// The length of the whole queue.
    total: usize,
    requests: Vec<AuthorizationSummary>,
}

/// The state of a request for authorization. Nothing in it may name the patient, since showing it
/// is not recorded in the audit trail.
#[derive(Serialize)]
struct AuthorizationSummary {
    number: Uuid,
    version: u64,
    organization: OrgId,
    disposition: Disposition,
    received: Option<Timestamp>,
    expedited: bool,
    deadline: Option<Timestamp>,
    overdue: bool,
    items: Vec<ItemSummary>,
}

/// One requested service, with its decision and the decisions that this replaced.
#[derive(Serialize)]
struct ItemSummary {
    sequence: Option<u64>,
    service: Option<Service>,
    quantity: Option<Number>,
    unit: Option<QuantityUnit>,
    decision: ItemDecision,
    earlier: Vec<ItemDecision>,
}

/// A whole request for authorization, with its patient's data.
#[derive(Serialize)]
struct CaseBody {
    #[serde(flatten)]
    summary: AuthorizationSummary,
    patient: String,
    providers: Vec<ScreenedProvider>,
    documents: Vec<AttachedDocument>,
    bundle: Value,
}

impl AuthorizationSummary {
    fn new(history: &ReviewHistory, authorization: &Authorization, now: Timestamp) -> Self {
        let last_review = history.reviews.last();
        let lines = &authorization.current().lines;
        let items = lines.iter().map(|line| ItemSummary {
            sequence: line.sequence,
            service: line.service.clone(),
            quantity: line.quantity.clone(),
            unit: line.unit.clone(),
            decision: line.decision.clone(),
            earlier: line.earlier.clone(),
        });
        Self {
            number: authorization.number,
            version: authorization.version,
            organization: authorization.organization,
            disposition: authorization.disposition(),
            received: last_review.map(|review| review.received),
            expedited: last_review.is_some_and(|review| review.is_expedited),
            deadline: last_review.map(|review| review.deadline),
            overdue: history
                .open_review()
                .is_some_and(|review| review.deadline < now),
            items: items.collect(),
        }
    }
}

/// Parses the first query parameter of this name, if there is one.
fn parameter<T: std::str::FromStr>(call: &Call, name: &str) -> Result<Option<T>, Problem> {
    let Some((_, text)) = call.query().into_iter().find(|(given, _)| given == name) else {
        return Ok(None);
    };
    match text.parse() {
        Ok(value) => Ok(Some(value)),
        Err(_) => Err(Problem::bad_request(format!("{name} cannot be {text:?}"))),
    }
}

async fn queue(call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let offset = parameter(&call, "offset")?.unwrap_or(0);
    let count = parameter(&call, "count")?.unwrap_or(DEFAULT_PAGE);
    let count = count.min(LARGEST_PAGE);
    let snapshot = call.context.app.ledger.snapshot();
    let now = call.context.app.clock.now();
    let list = move || {
        let queue = ReviewHistory::queue(&snapshot)?;
        let mut requests = Vec::new();
        for history in queue.iter().skip(offset).take(count) {
            if let Some(authorization) = history.authorization(&snapshot)? {
                requests.push(AuthorizationSummary::new(history, &authorization, now));
            }
        }
        Ok(QueueBody {
            total: queue.len(),
            requests,
        })
    };
    Ok(HttpResponse::Ok().json(off_worker(list).await?))
}

async fn case(call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let app = call.context.app.clone();
    let caller = call.context.caller.clone();
    let number = call.segment(0).to_owned();
    let read = move || {
        let case = Case::disclose(&app.ledger, &caller, &number)?;
        Ok(CaseBody {
            summary: AuthorizationSummary::new(&case.history, &case.authorization, app.clock.now()),
            patient: case.authorization.patient[0].clone(),
            providers: case.providers,
            documents: case.documents,
            bundle: case.bundle,
        })
    };
    Ok(HttpResponse::Ok().json(off_worker(read).await?))
}

async fn decide(mut call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let ruling: Ruling = serde_json::from_slice(&call.body(BODY_LIMIT).await?)
        .map_err(|error| Problem::bad_request(format!("the decision cannot be read: {error}")))?;
    let caller = call.context.caller.clone();
    let number = call.segment(0).to_owned();
    let now = call.context.app.clock.now();
    let decide = move |transaction: &mut Transaction| {
        let authorization = prior_auth::decide(transaction, &caller, &number, &ruling)?;
        let history = ReviewHistory::get(transaction, &number)?;
        let summary =
            history.map(|history| AuthorizationSummary::new(&history, &authorization, now));
        Ok::<_, Problem>(summary)
    };
    let summary = call.context.app.ledger.commit(decide).done().await?;
    Ok(HttpResponse::Ok().json(summary))
}

async fn metrics(call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let app = &call.context.app;
    let last_year = utc_date(app.clock.now()).year() - 1;
    let year = parameter(&call, "year")?.unwrap_or(last_year);
    let snapshot = app.ledger.snapshot();
    let metrics = off_worker(move || Ok(Metrics::of_year(&snapshot, year)?)).await?;

    let accepts_csv = call
        .header("accept")
        .is_some_and(|accept| accept.contains("text/csv"));
    let default_format = if accepts_csv { "csv" } else { "json" };
    let format = parameter::<String>(&call, "format")?;
    match format.as_deref().unwrap_or(default_format) {
        "json" => Ok(HttpResponse::Ok().json(metrics)),
        "csv" => Ok(HttpResponse::Ok()
            .content_type("text/csv; charset=utf-8")
            .body(metrics.to_csv().map_err(Problem::internal)?)),
        _ => Err(Problem::bad_request("format must be json or csv")),
    }
}
