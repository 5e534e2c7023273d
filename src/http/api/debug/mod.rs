//! The prior-authorization reference server's debug routes. They are the operator's, and work only with `--debug`.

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
        prior_auth::{self, Authorization, ReviewHistory},
    },
    fhir::cql,
    http::support::{Call, Problem, Reply, Route, problem::PLAIN_JSON, workload::off_worker},
    services::subscriptions::Interest,
    storage::ledger::{Record, Transaction},
};

const CQL_LIMIT: usize = 1 << 20;

pub fn routes() -> Vec<Route> {
    let mut routes = Vec::new();
    for base in ["/fhir/debug", "/debug"] {
        let at = |name| format!("{base}/{name}");
        routes.extend(tables::ALL.map(|(name, table)| {
            route(Method::GET, &at(name), move |call| {
                tables::page(call, name, table)
            })
        }));
        routes.extend([
            route(Method::POST, &at("PopulateDatabaseTestData"), |call| {
                act(call, "Success!", populate)
            }),
            route(Method::POST, &at("PopulateRules"), |call| {
                act(call, "Success!", reload_rules)
            }),
            route(Method::POST, &at("ConvertAll"), |call| {
                act(call, "Success!", reload_rules)
            }),
            route(Method::POST, &at("Convert"), convert),
        ]);
        routes.extend(
            [Method::GET, Method::POST].map(|method| route(method, &at("ReleaseClaim"), release)),
        );
    }
    let paths = [
        "/fhir/$expunge",
        "/$expunge",
        "/fhir/debug/$expunge",
        "/debug/$expunge",
    ];
    routes.extend(paths.map(|path| {
        route(Method::POST, path, |call| {
            act(call, "Expunge success!", expunge)
        })
    }));
    routes
}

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

async fn act(
    call: Call,
    success: &'static str,
    work: impl FnOnce(&Arc<App>, Caller) -> Result<(), Problem> + Send + 'static,
) -> Reply {
    let (app, caller) = (call.context.app, call.context.caller);
    off_worker(move || work(&app, caller)).await?;
    Ok(HttpResponse::Ok()
        .content_type("text/plain; charset=utf-8")
        .body(success))
}

fn populate(app: &Arc<App>, caller: Caller) -> Result<(), Problem> {
    app.ledger
        .commit(move |transaction| prior_auth::store_examples(transaction, &caller))
        .wait()?;
    Ok(app.notifier.tend()?)
}

/// If the file is faulty, the rules in force stay.
fn reload_rules(app: &Arc<App>, _: Caller) -> Result<(), Problem> {
    app.load_rules()
        .map_err(|error| Problem::bad_request(format!("{error:#}")))
}

fn expunge(app: &Arc<App>, caller: Caller) -> Result<(), Problem> {
    for dockets in ReviewHistory::every(&app.ledger.snapshot())?.chunks(100) {
        let (dockets, caller) = (dockets.to_vec(), caller.clone());
        let erase = move |transaction: &mut Transaction| {
            dockets.iter().try_for_each(|docket| {
                docket.authorization(transaction)?.map_or(Ok(()), |found| {
                    prior_auth::erase(transaction, &caller, &found)
                })
            })
        };
        app.ledger.commit(erase).wait()?;
    }
    for (feed, _) in
        app.notifier.all().iter().filter(|(_, subscription)| {
            matches!(subscription.terms.interest, Interest::Requests(_))
        })
    {
        app.notifier.write(feed.id, |_, _| Ok::<_, Problem>(None))?;
    }
    Ok(())
}

/// `identifier` is the id of any submission, in any organization.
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
        let mut each = ReviewHistory::queue(&snapshot)?
            .into_iter()
            .filter_map(|docket| {
                Authorization::find(&snapshot, docket.organization, &id).transpose()
            });
        let number = each
            .next()
            .transpose()?
            .ok_or_else(|| Problem::bad_request("identifier must be the id of a pended request"))?
            .id();
        Ok(app
            .ledger
            .commit(move |transaction| prior_auth::release(transaction, &caller, &number, false))
            .wait()
            .map(drop)?)
    };
    act(call, "Success!", work).await
}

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
        (cql::Format::Json, "application/elm+json")
    } else {
        (cql::Format::Xml, "application/elm+xml")
    };
    let elm =
        off_worker(move || cql::compile(source, format).map_err(Problem::bad_request)).await?;
    Ok(HttpResponse::Ok().content_type(media_type).body(elm))
}
