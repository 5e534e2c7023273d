//! FHIR R4 at `/fhir`.
//!
//! An HTTP request and an entry of a batch both become a [`Request`], and either gets an [`Answer`].

mod answer;
mod batch;
mod bulk;
mod bundle;
mod capabilities;
mod format;
mod operation;
mod outcome;
mod prior_auth;
mod read;
mod request;
mod scheduled;
mod standing;
pub mod subscriptions;
mod write;

use std::sync::Arc;

use actix_web::http::{Method, header};
use answer::Answer;
use format::Format;
use request::{Request, Target};
pub use subscriptions::CONTROL_BASE;

use crate::{
    app::App,
    domain::{
        access::{
            Caller,
            audit::{self, Action},
        },
        fhir_search::{Handling, Reader},
        prior_auth::Edition,
    },
    fhir::ResourceType,
    http::support::{
        Access, Call, Problem, Protocol, Reply, Route,
        workload::{off_worker, on_worker, searching},
    },
    storage::{self, ledger::Transaction},
};

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, request, _| outcome::render(problem, request),
};

/// PAS 2.2 demands a base of its own.
const STRICT_BASE: &str = "/pas/2.2/fhir";
const WRITE_BODY_LIMIT: usize = 32 << 20;
/// For what anyone may send.
const PUBLIC_BODY_LIMIT: usize = 1 << 20;

pub fn routes() -> Vec<Route> {
    let route = |method, path: &str, access| {
        Route::new(&PROTOCOL, method, &format!("/fhir{path}"), handle).access(access)
    };
    let mut routes = vec![
        route(Method::GET, "/metadata", Access::Anyone),
        route(Method::GET, "/_history", Access::PublicData),
        route(
            Method::GET,
            "/Practitioner/{id}/$standing",
            Access::PublicData,
        ),
        route(Method::POST, "", Access::Token),
    ];
    routes.extend(
        bulk::routes()
            .into_iter()
            .chain(scheduled::routes())
            .chain(subscriptions::routes())
            .chain(prior_auth::routes()),
    );
    for &kind in ResourceType::ALL {
        let reading = if kind.is_in_directory() {
            Access::PublicData
        } else {
            Access::Operator
        };
        for path in [
            "",
            "/_history",
            "/{id}",
            "/{id}/_history",
            "/{id}/_history/{version}",
        ] {
            routes.push(route(Method::GET, &format!("/{kind}{path}"), reading));
        }
        routes.push(route(Method::POST, &format!("/{kind}/_search"), reading));
        if kind.is_in_directory() {
            routes.push(route(Method::POST, &format!("/{kind}/$validate"), reading));
            for (method, path) in [
                (Method::POST, ""),
                (Method::PUT, ""),
                (Method::PUT, "/{id}"),
                (Method::DELETE, ""),
                (Method::DELETE, "/{id}"),
            ] {
                routes.push(route(method, &format!("/{kind}{path}"), Access::Operator));
            }
        }
    }
    routes
}

/// What a write answers with, by `Prefer: return`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Return {
    Minimal,
    Representation,
    Outcome,
}

/// What all the interactions of one HTTP request share.
#[derive(Clone)]
struct Context {
    app: Arc<App>,
    caller: Caller,
    base: String,
    edition: Edition,
    is_lenient: bool,
    returns: Option<Return>,
}

impl Context {
    fn of(call: &Call) -> Self {
        let preferences = || {
            call.request
                .headers()
                .get_all("prefer")
                .flat_map(|value| value.to_str().unwrap_or_default().split([',', ';']))
        };
        let preferred = |name: &str| {
            preferences().find_map(|part| {
                Some(
                    part.trim()
                        .strip_prefix(name)?
                        .trim_matches(['=', ' ', '"']),
                )
            })
        };
        let returns = match preferred("return") {
            Some("minimal") => Some(Return::Minimal),
            Some("representation") => Some(Return::Representation),
            Some("OperationOutcome") => Some(Return::Outcome),
            _ => None,
        };
        let (app, caller, base) = (
            call.context.app.clone(),
            call.context.caller.clone(),
            base_url(call),
        );
        Self {
            app,
            caller,
            base,
            edition: edition(call),
            is_lenient: preferred("handling") == Some("lenient"),
            returns,
        }
    }

    fn handling(&self) -> Handling<'_> {
        Handling {
            base: &self.base,
            now: self.app.clock.now(),
            is_lenient: self.is_lenient,
        }
    }

    fn audit(
        &self,
        transaction: &mut Transaction,
        action: Action,
        what: Vec<String>,
    ) -> storage::Result<()> {
        if what.is_empty() {
            Ok(())
        } else {
            audit::record(
                transaction,
                &audit::Event::new(&self.caller, action).on(what),
            )
        }
    }

    /// Restricted content leaves the server only once the audit trail holds who saw it.
    async fn read(self: Arc<Self>, request: Request) -> Result<Answer, Problem> {
        let (reading, context) = (read::Reading::plan(&self, request)?, self.clone());
        let is_quick = reading.is_quick();
        let run = move || {
            let (snapshot, visibility) =
                (context.app.ledger.snapshot(), context.caller.visibility());
            let reader = Reader::new(&snapshot, &visibility);
            reading
                .run(&context, &reader)
                .map(|answer| (answer, reader.disclosed()))
        };
        let (answer, disclosed) = match is_quick.then(|| on_worker(&run)).flatten() {
            Some(done) => done?,
            None => searching(&self.app, &self.caller, run).await?,
        };
        if !disclosed.is_empty() {
            let ledger = self.app.ledger.clone();
            ledger
                .commit(move |transaction| {
                    self.audit(
                        transaction,
                        Action::ReadRestricted,
                        Vec::from_iter(disclosed),
                    )
                })
                .done()
                .await?;
        }
        Ok(answer)
    }
}

fn edition(call: &Call) -> Edition {
    if call.route.starts_with(STRICT_BASE) {
        Edition::Strict
    } else {
        Edition::Reference
    }
}

fn base_url(call: &Call) -> String {
    [
        call.context.site.url.as_str(),
        if edition(call) == Edition::Strict {
            STRICT_BASE
        } else {
            "/fhir"
        },
    ]
    .concat()
}

/// The body as JSON, whether it was sent so or as XML, or null if there is none.
async fn optional_body(call: &mut Call, limit: usize) -> Result<serde_json::Value, Problem> {
    let body = call.body(limit).await?;
    if body.trim_ascii().is_empty() {
        return Ok(serde_json::Value::Null);
    }
    let sent_as = Format::sent(call.header(header::CONTENT_TYPE), &body)?;
    off_worker(move || sent_as.parse(&body)).await
}

async fn handle(mut call: Call) -> Reply {
    let (context, mut request) = (Arc::new(Context::of(&call)), Request::of(&call)?);
    let format = Format::wanted(&call.request)?;
    if request.target == Target::Search {
        request.add_form(&call.body(PUBLIC_BODY_LIMIT).await?);
    } else if [Method::POST, Method::PUT].contains(&request.method) {
        let body = call
            .body(if request.target == Target::Validate {
                PUBLIC_BODY_LIMIT
            } else {
                WRITE_BODY_LIMIT
            })
            .await?;
        let sent_as = Format::sent(call.header(header::CONTENT_TYPE), &body)?;
        request.body = off_worker(move || sent_as.parse(&body)).await?;
    }
    let answer = match request.target {
        Target::System => batch::process(context, request.body).await?,
        _ if request.is_write() => batch::write_one(context, request).await?,
        _ => context.read(request).await?,
    };
    answer.into_response(&call, format).await
}
