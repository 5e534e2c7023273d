//! The debug routes of the Da Vinci prior-authorization reference server. Only the operator may
//! call them, and only with `--debug`.

mod tables;

use std::sync::Arc;

use actix_web::{
    HttpResponse,
    http::{Method, header},
};

use crate::{
    app::App,
    domain::{
        access::Caller,
        error::DomainError,
        prior_auth::{self, Authorization, ReviewHistory},
    },
    fhir::cql,
    http::support::{
        Call, Problem, Reply, RequestContext, Route, problem::PLAIN_JSON, workload::off_worker,
    },
    services::subscriptions::Interest,
    storage::ledger::{Record, Snapshot, Transaction},
};

const CQL_LIMIT: usize = 1 << 20;
/// The reference server's answer to most actions.
const SUCCESS: &str = "Success!";
const ERASED_PER_TRANSACTION: usize = 100;
const EXPUNGE_PATHS: [&str; 4] = [
    "/fhir/$expunge",
    "/$expunge",
    "/fhir/debug/$expunge",
    "/debug/$expunge",
];

pub fn routes() -> Vec<Route> {
    let mut routes = Vec::new();
    for base in ["/fhir/debug", "/debug"] {
        let path = |name| format!("{base}/{name}");
        for (name, read_rows) in tables::ALL {
            let handler = move |call| tables::page(call, name, read_rows);
            routes.push(route(Method::GET, &path(name), handler));
        }
        routes.extend([
            route(Method::POST, &path("PopulateDatabaseTestData"), |call| {
                act(call, SUCCESS, populate)
            }),
            route(Method::POST, &path("PopulateRules"), |call| {
                act(call, SUCCESS, reload_rules)
            }),
            route(Method::POST, &path("ConvertAll"), |call| {
                act(call, SUCCESS, reload_rules)
            }),
            route(Method::POST, &path("Convert"), convert),
            route(Method::GET, &path("ReleaseClaim"), release),
            route(Method::POST, &path("ReleaseClaim"), release),
        ]);
    }
    for path in EXPUNGE_PATHS {
        let handler = |call| act(call, "Expunge success!", expunge);
        routes.push(route(Method::POST, path, handler));
    }
    routes
}

/// Makes a route that answers 400 unless the server runs with `--debug`.
fn route<F: Future<Output = Reply> + 'static>(
    method: Method,
    path: &str,
    handler: impl Fn(Call) -> F + Copy + Send + Sync + 'static,
) -> Route {
    Route::new(&PLAIN_JSON, method, path, move |call: Call| async move {
        if call.context.app.config.debug {
            handler(call).await
        } else {
            Err(Problem::bad_request(
                "this route works only when the server runs with --debug",
            ))
        }
    })
}

/// Runs `work` where it may block, and answers with the text `success`.
async fn act(
    call: Call,
    success: &'static str,
    work: impl FnOnce(&Arc<App>, Caller) -> Result<(), Problem> + Send + 'static,
) -> Reply {
    let RequestContext { app, caller, .. } = call.context;
    off_worker(move || work(&app, caller)).await?;
    Ok(HttpResponse::Ok()
        .content_type("text/plain; charset=utf-8")
        .body(success))
}

/// Stores the example requests.
fn populate(app: &Arc<App>, caller: Caller) -> Result<(), Problem> {
    app.ledger
        .commit(move |transaction| prior_auth::store_examples(transaction, &caller))
        .wait()?;
    Ok(app.notifier.tend()?)
}

/// Reads the rules again. If the file is faulty, the rules in force stay.
fn reload_rules(app: &Arc<App>, _: Caller) -> Result<(), Problem> {
    app.load_rules()
        .map_err(|error| Problem::bad_request(format!("{error:#}")))
}

/// Erases every organization's prior authorizations, and the subscriptions to them.
fn expunge(app: &Arc<App>, caller: Caller) -> Result<(), Problem> {
    for batch in ReviewHistory::every(&app.ledger.snapshot())?.chunks(ERASED_PER_TRANSACTION) {
        let batch = batch.to_vec();
        let caller = caller.clone();
        let erase = move |transaction: &mut Transaction| -> Result<(), DomainError> {
            for history in &batch {
                if let Some(authorization) = history.authorization(transaction)? {
                    prior_auth::erase(transaction, &caller, &authorization)?;
                }
                prior_auth::erase_remnants(transaction, history)?;
            }
            Ok(())
        };
        app.ledger.commit(erase).wait()?;
    }
    for (feed, subscription) in app.notifier.all() {
        if matches!(subscription.terms.interest, Interest::Requests(_)) {
            // Writing `None` deletes the subscription.
            app.notifier.write(feed.id, |_, _| Ok::<_, Problem>(None))?;
        }
    }
    Ok(())
}

/// Grants a pended request. The parameter `identifier` is the id of any of its submissions.
async fn release(call: Call) -> Reply {
    if call.request.method() == Method::HEAD {
        return Err(Problem::bad_request("HEAD releases nothing"));
    }
    let id = call
        .query()
        .into_iter()
        .find(|(name, _)| name == "identifier")
        .map(|(_, id)| id)
        .unwrap_or_default();
    let work = move |app: &Arc<App>, caller: Caller| {
        let snapshot = app.ledger.snapshot();
        let number = find_pended(&snapshot, &id)?.id();
        let rules = app.rules.load_full();
        let release = move |transaction: &mut Transaction| {
            let only_if_idle = false;
            prior_auth::release(transaction, &caller, &rules, &number, only_if_idle)
        };
        app.ledger.commit(release).wait()?;
        Ok(())
    };
    act(call, SUCCESS, work).await
}

/// Looks for a submission's id in every organization that has a request in the queue. This crosses
/// organizations, so it is only for the operator.
fn find_pended(snapshot: &Snapshot, id: &str) -> Result<Authorization, Problem> {
    for history in ReviewHistory::queue(snapshot)? {
        if let Some(authorization) = Authorization::find(snapshot, history.organization, id)? {
            return Ok(authorization);
        }
    }
    Err(Problem::bad_request(
        "identifier must be the id of a pended request",
    ))
}

/// Compiles the CQL in the body to ELM, as XML unless JSON is asked for.
async fn convert(mut call: Call) -> Reply {
    let source = String::from_utf8(call.body(CQL_LIMIT).await?)
        .map_err(|_| Problem::bad_request("the CQL must be UTF-8"))?;
    let asked = call
        .query()
        .into_iter()
        .find(|(name, _)| name == "_format" || name == "format")
        .map(|(_, format)| format);
    let wanted = asked
        .as_deref()
        .or(call.header(header::ACCEPT))
        .unwrap_or_default();
    let (format, media_type) = if wanted.contains("json") && !wanted.contains("xml") {
        (cql::ElmFormat::Json, "application/elm+json")
    } else {
        (cql::ElmFormat::Xml, "application/elm+xml")
    };
    let elm =
        off_worker(move || cql::compile(source, format).map_err(Problem::bad_request)).await?;
    Ok(HttpResponse::Ok().content_type(media_type).body(elm))
}
