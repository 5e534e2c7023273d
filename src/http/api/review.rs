//! The reviewer's side of prior authorization, in plain JSON: the queue, a request, its decision, and the metrics.

use actix_web::{HttpResponse, http::Method};
use serde_json::{Value, json};

use crate::{
    domain::{
        access::Right,
        prior_auth::{self, Authorization, Case, Metrics, ReviewHistory, Ruling},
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

fn parameter<T: std::str::FromStr>(call: &Call, name: &str) -> Result<Option<T>, Problem> {
    let given = call.query().into_iter().find(|(own, _)| own == name);
    given
        .map(|(_, text)| {
            text.parse()
                .map_err(|_| Problem::bad_request(format!("{name} cannot be {text:?}")))
        })
        .transpose()
}

/// Nothing in it names the patient.
fn summary(docket: &ReviewHistory, authorization: &Authorization, now: jiff::Timestamp) -> Value {
    let (current, review) = (authorization.current(), docket.reviews.last());
    json!({
        "number": authorization.number,
        "version": authorization.version,
        "organization": authorization.organization,
        "disposition": authorization.disposition(),
        "received": review.map(|review| review.received),
        "expedited": review.is_some_and(|review| review.is_expedited),
        "deadline": review.map(|review| review.deadline),
        "overdue": docket.open_review().is_some_and(|review| review.deadline < now),
        "items": current.lines.iter().map(|line| {
            json!({"sequence": line.sequence, "service": line.service, "quantity": line.quantity, "decision": line.decision, "earlier": line.earlier})
        }).collect::<Vec<_>>(),
    })
}

async fn queue(call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let (skip, size) = (
        parameter(&call, "offset")?.unwrap_or(0),
        parameter(&call, "count")?
            .unwrap_or(DEFAULT_PAGE)
            .min(LARGEST_PAGE),
    );
    let (snapshot, now) = (
        call.context.app.ledger.snapshot(),
        call.context.app.clock.now(),
    );
    let list = move || {
        let (queue, mut requests) = (ReviewHistory::queue(&snapshot)?, Vec::new());
        for docket in queue.iter().skip(skip).take(size) {
            requests.extend(
                docket
                    .authorization(&snapshot)?
                    .map(|authorization| summary(docket, &authorization, now)),
            );
        }
        Ok(json!({"total": queue.len(), "requests": requests}))
    };
    Ok(HttpResponse::Ok().json(off_worker(list).await?))
}

async fn case(call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let (app, caller, number) = (
        call.context.app.clone(),
        call.context.caller.clone(),
        call.segment(0).to_owned(),
    );
    let read = move || {
        let Case {
            docket,
            authorization,
            bundle,
            providers,
            documents,
        } = Case::disclose(&app.ledger, &caller, &number)?;
        let mut json = summary(&docket, &authorization, app.clock.now());
        (
            json["patient"],
            json["providers"],
            json["documents"],
            json["bundle"],
        ) = (
            json!(authorization.patient[0]),
            json!(providers),
            json!(documents),
            bundle,
        );
        Ok(json)
    };
    Ok(HttpResponse::Ok().json(off_worker(read).await?))
}

async fn decide(mut call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let ruling: Ruling = serde_json::from_slice(&call.body(BODY_LIMIT).await?)
        .map_err(|error| Problem::bad_request(format!("the decision cannot be read: {error}")))?;
    let (caller, number, now) = (
        call.context.caller.clone(),
        call.segment(0).to_owned(),
        call.context.app.clock.now(),
    );
    let decide = move |transaction: &mut Transaction| {
        let authorization = prior_auth::decide(transaction, &caller, &number, &ruling)?;
        let docket = ReviewHistory::get(transaction, &number)?;
        Ok::<_, Problem>(docket.map(|docket| summary(&docket, &authorization, now)))
    };
    Ok(HttpResponse::Ok().json(call.context.app.ledger.commit(decide).done().await?))
}

async fn metrics(call: Call) -> Reply {
    call.context.caller.require(Right::Review)?;
    let (year, snapshot) = (
        parameter(&call, "year")?.unwrap_or(utc_date(call.context.app.clock.now()).year() - 1),
        call.context.app.ledger.snapshot(),
    );
    let metrics = off_worker(move || Ok(Metrics::of_year(&snapshot, year)?)).await?;
    let accepts_csv = call
        .header("accept")
        .is_some_and(|accept| accept.contains("text/csv"));
    match parameter::<String>(&call, "format")?
        .as_deref()
        .unwrap_or(if accepts_csv { "csv" } else { "json" })
    {
        "json" => Ok(HttpResponse::Ok().json(metrics)),
        "csv" => Ok(HttpResponse::Ok()
            .content_type("text/csv; charset=utf-8")
            .body(metrics.to_csv().map_err(Problem::internal)?)),
        _ => Err(Problem::bad_request("format must be json or csv")),
    }
}
