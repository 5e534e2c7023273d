//! `Subscription`: its interactions and operations.

mod binding_token;
mod form;
mod on_request;
mod search;
mod socket;
mod status;
pub mod stomp;

use std::sync::Arc;

use actix_web::http::{Method, StatusCode, header};
pub use binding_token::url as websocket_url;
pub use search::PARAMETERS;
use uuid::Uuid;

use super::{
    Access, Answer, Call, Context, Format, PROTOCOL, Problem, Reply, Route, STRICT_BASE,
    off_worker, optional_body, write::is_version,
};
use crate::{
    domain::{
        access::{Owner, audit::Action},
        fhir_search::Reader,
    },
    http::support::ErrorCode,
    services::subscriptions::{Feed, Status, Subscription, Terms},
    storage::ledger::{Records, Transaction},
    system::http_client::ChosenBy,
};

/// Where `bonafide watch` finds these routes on the control listener.
pub const CONTROL_BASE: &str = "/admin/fhir";
const MOST_PER_ORGANIZATION: usize = 2_000;

pub fn routes() -> Vec<Route> {
    let under = |base: &str, access| {
        let at = |path| format!("{base}/Subscription{path}");
        let mut routes = vec![
            Route::new(&PROTOCOL, Method::GET, &at(""), search::search),
            Route::new(&PROTOCOL, Method::POST, &at(""), create),
            Route::new(&PROTOCOL, Method::DELETE, &at(""), on_request::delete),
            Route::new(&PROTOCOL, Method::GET, &at("/{id}"), read),
            Route::new(&PROTOCOL, Method::PUT, &at("/{id}"), update),
            Route::new(&PROTOCOL, Method::DELETE, &at("/{id}"), delete),
        ];
        for method in [Method::GET, Method::POST] {
            routes.push(Route::new(
                &PROTOCOL,
                method.clone(),
                &at("/{id}/$events"),
                status::events,
            ));
            routes.extend(
                ["/$status", "/{id}/$status"]
                    .map(|path| Route::new(&PROTOCOL, method.clone(), &at(path), status::status)),
            );
            let token_paths = ["/$get-ws-binding-token", "/{id}/$get-ws-binding-token"];
            routes.extend(token_paths.map(|path| {
                Route::new(
                    &PROTOCOL,
                    method.clone(),
                    &at(path),
                    binding_token::binding_token,
                )
            }));
        }
        routes.into_iter().map(move |route| route.access(access))
    };
    let socket = |path: &str, access| {
        Route::new(&PROTOCOL, Method::GET, path, socket::connect).access(access)
    };
    let sockets = ["/fhir/websocket", "/fhir/connect", "/fhir/subscribe"]
        .map(|path| socket(path, Access::TokenOrOtherProof));
    let control = under(CONTROL_BASE, Access::Control).chain([socket(
        &format!("{CONTROL_BASE}/websocket"),
        Access::Control,
    )]);
    under("/fhir", Access::Token)
        .chain(under(STRICT_BASE, Access::Token))
        .chain(sockets)
        .chain(control)
        .collect()
}

type Found = (Arc<Feed>, Arc<Subscription>);

fn unknown(id: &str) -> Problem {
    Problem::not_found(format!("your organization has no Subscription/{id}"))
}

fn find(call: &Call, id: &str) -> Result<Found, Problem> {
    let found = id
        .parse()
        .ok()
        .and_then(|id| call.context.app.notifier.find(id));
    let (feed, subscription) = found
        .filter(|(_, found)| found.belongs_to(&call.context.caller))
        .ok_or_else(|| unknown(id))?;
    subscription.permits(&call.context.caller)?;
    Ok((feed, subscription))
}

/// Those that the caller may read, in the order of their ids.
fn own(call: &Call) -> Vec<Found> {
    let mut all = call.context.app.notifier.all();
    all.retain(|(_, subscription)| {
        subscription.belongs_to(&call.context.caller)
            && subscription.permits(&call.context.caller).is_ok()
    });
    all.sort_by_key(|(feed, _)| feed.id);
    all
}

fn answer(subscription: &Subscription) -> Answer {
    Answer {
        version: Some((subscription.version, subscription.updated)),
        ..Answer::of_json(&subscription.to_fhir())
    }
}

async fn read(call: Call) -> Reply {
    answer(&find(&call, call.segment(0))?.1)
        .into_response(&call, Format::wanted(&call.request)?)
        .await
}

async fn create(call: Call) -> Reply {
    if call
        .context
        .app
        .notifier
        .all()
        .iter()
        .filter(|(_, other)| other.belongs_to(&call.context.caller))
        .count()
        >= MOST_PER_ORGANIZATION
    {
        let cause = format!(
            "your organization has {MOST_PER_ORGANIZATION} subscriptions already: delete one"
        );
        return Err(Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            ErrorCode::SlowDown,
            cause,
        ));
    }
    write(call, None).await
}

async fn update(call: Call) -> Reply {
    let (_, earlier) = find(&call, call.segment(0))?;
    // Or it could be pointed at another endpoint, with its waiting events.
    earlier.permits_events(&call.context.caller)?;
    write(call, Some(earlier)).await
}

async fn write(mut call: Call, earlier: Option<Arc<Subscription>>) -> Reply {
    let (format, body, context) = (
        Format::wanted(&call.request)?,
        optional_body(&mut call, super::PUBLIC_BODY_LIMIT).await?,
        Context::of(&call),
    );
    if earlier
        .as_ref()
        .is_some_and(|earlier| body["id"] != earlier.id.to_string())
    {
        return Err(Problem::bad_request(
            "the resource's id must be the one in the URL",
        ));
    }
    let (terms, is_on) = form::parse(
        &context,
        body,
        earlier.as_ref().map(|earlier| &earlier.terms),
    )?;
    let (if_match, id) = (
        call.header(header::IF_MATCH).map(str::to_owned),
        earlier.as_ref().map(|earlier| earlier.id),
    );
    let written = off_worker(move || store(context, id, terms, is_on, if_match)).await?;
    let location = Some(format!("Subscription/{}", written.id));
    let status = if earlier.is_some() {
        StatusCode::OK
    } else {
        StatusCode::CREATED
    };
    Answer {
        status,
        location,
        ..answer(&written)
    }
    .into_response(&call, format)
    .await
}

fn store(
    context: Context,
    id: Option<Uuid>,
    terms: Terms,
    is_on: bool,
    if_match: Option<String>,
) -> Result<Subscription, Problem> {
    let (app, now) = (context.app.clone(), context.app.clock.now());
    let needs_handshake = terms.channel.hook.is_some() && terms.interest.topic_url().is_some();
    let mut next = Subscription {
        id: id.unwrap_or_else(Uuid::new_v4),
        owner: Owner::of(&context.caller),
        is_from_open_mode: app.config.open,
        base: context.base.clone(),
        terms,
        from: 0,
        status: if !is_on {
            Status::Off
        } else if needs_handshake {
            Status::Requested
        } else {
            Status::Active
        },
        fault: None,
        version: 0,
        updated: now,
    };
    check(&context, &next)?;
    let written = app
        .notifier
        .write(next.id, move |transaction: &mut Transaction, stored| {
            match (&stored, id) {
                (None, Some(id)) => return Err(unknown(&id.to_string())),
                (Some(stored), _)
                    if if_match.is_some_and(|tags| !is_version(&tags, stored.version)) =>
                {
                    return Err(Problem::new(
                        StatusCode::PRECONDITION_FAILED,
                        ErrorCode::Conflict,
                        format!("If-Match does not match version {}", stored.version),
                    ));
                }
                _ => {}
            }
            if stored.is_none() {
                on_request::require_pended(transaction, &next)?;
            }
            let continued = stored.filter(|stored| {
                stored.status != Status::Off && stored.terms.interest == next.terms.interest
            });
            next.from = continued.map_or(transaction.end(), |stored| stored.from);
            context.audit(
                transaction,
                if id.is_some() {
                    Action::Update
                } else {
                    Action::Create
                },
                vec![format!("Subscription/{}", next.id)],
            )?;
            Ok(Some(next))
        })?;
    written.ok_or_else(|| Problem::internal("a subscription was not written"))
}

fn check(context: &Context, subscription: &Subscription) -> Result<(), Problem> {
    let (app, terms) = (&context.app, &subscription.terms);
    subscription.permits(&context.caller)?;
    terms.interest.check(
        &Reader::new(&app.ledger.snapshot(), &context.caller.visibility()),
        context.handling(),
    )?;
    if subscription.status != Status::Off && terms.end.is_some_and(|end| end <= app.clock.now()) {
        return Err(Problem::bad_request("Subscription.end has passed"));
    }
    let guarded = terms
        .channel
        .hook
        .as_ref()
        .filter(|_| subscription.endpoint_chosen_by() == ChosenBy::Caller);
    let checked = guarded.map_or(Ok(()), |hook| app.outbound.check(&hook.endpoint));
    checked.map_err(|cause| {
        Problem::bad_request(format!(
            "Subscription.channel.endpoint cannot be used: {cause}"
        ))
    })
}

async fn delete(call: Call) -> Reply {
    remove(&call, find(&call, call.segment(0))?.0.id)
        .await
        .map(|()| actix_web::HttpResponse::NoContent().finish())
}

async fn remove(call: &Call, id: Uuid) -> Result<(), Problem> {
    let (context, notifier) = (Context::of(call), call.context.app.notifier.clone());
    let remove = move |transaction: &mut Transaction, _| {
        context
            .audit(
                transaction,
                Action::Delete,
                vec![format!("Subscription/{id}")],
            )
            .map(|()| None)
    };
    off_worker(move || Ok(notifier.write(id, remove).map(drop)?)).await
}
