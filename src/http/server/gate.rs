//! The one way in: finds a request's route, checks its credentials, runs the handler and logs it.
//!
//! # What a handler can rely on
//!
//! - The caller has met the route's [`Access`]. On `Operator` and `Control` routes it has the
//!   operator's rights. On `Session` routes the session is among the request's extensions.
//! - The caller's identity, organization and scopes come from its credentials, never from a path,
//!   parameter or body. In open mode no token is checked, and the caller is the operator.
//! - `Control` routes are served only on the control listener, and nothing else is served there.
//! - The connection is within its limits, and the caller within its rate. Anonymous callers are
//!   counted only on `PublicData` routes, so any other route must throttle them itself.
//! - A returned [`Problem`] is rendered in the route's protocol, and audited if it is a denial.
//! - A `HEAD` request runs the `GET` handler, which must refuse it if it has side effects.
//!
//! # What keeps one organization's data from another's
//!
//! The gate does not: it checks neither scopes nor whose record a request names. Each handler must
//! take the organization from the caller, as [`RequestContext::organization`] does, and use it as
//! the storage space of every read and write, so that another organization's id finds nothing.
//! Jobs and subscriptions are looked up by id alone, so their handlers must compare owners.
//! The directory is shared, and is read through the caller's `Visibility`.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use actix_web::{
    HttpMessage, HttpRequest, HttpResponse,
    http::{
        ConnectionType, Method, StatusCode, Version,
        header::{self, HeaderValue},
    },
    web,
};

use super::{browser, connections, request_log::HandledRequest, routes, site};
use crate::{
    app::{App, capacity::Reservation, config::Config},
    domain::access::{Caller, ConsoleSession, Right},
    http::{
        console,
        support::{self, Access, Call, ErrorCode, Problem, RequestContext, Route},
    },
};

struct NamedRoute {
    route: Route,
    /// The method and path, as the audit trail shows them.
    name: String,
}

/// The route table, and the application that its handlers are given.
pub struct Gate {
    app: Arc<App>,
    /// Each path's routes, one for each method.
    router: matchit::Router<Vec<NamedRoute>>,
    control_address: SocketAddr,
}

/// A request's place in the route table.
#[derive(Default)]
struct RouteMatch<'a> {
    /// The route with the request's path and method.
    route: Option<&'a NamedRoute>,
    /// All routes with the request's path, whatever their method.
    at_path: &'a [NamedRoute],
    segments: Vec<String>,
}

/// A response, with the memory that must stay reserved until it is sent.
struct ReservedResponse {
    response: HttpResponse,
    reservations: Vec<Reservation>,
}

impl From<HttpResponse> for ReservedResponse {
    fn from(response: HttpResponse) -> Self {
        Self {
            response,
            reservations: Vec::new(),
        }
    }
}

impl Gate {
    pub fn new(app: Arc<App>, control_address: SocketAddr) -> anyhow::Result<Self> {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for route in routes::all() {
            let name = format!("{} {}", route.method, route.path);
            by_path
                .entry(route.path.to_string())
                .or_default()
                .push(NamedRoute { route, name });
        }
        let mut router = matchit::Router::new();
        for (path, routes) in by_path {
            router.insert(path, routes)?;
        }
        Ok(Self {
            app,
            router,
            control_address,
        })
    }

    fn is_on_control_listener(&self, request: &HttpRequest) -> bool {
        request.app_config().local_addr() == self.control_address
    }

    fn find(&self, request: &HttpRequest) -> RouteMatch<'_> {
        let decoded =
            percent_encoding::percent_decode_str(request.uri().path()).decode_utf8_lossy();
        let path = match decoded.strip_suffix('/') {
            Some(trimmed) if !trimmed.is_empty() => trimmed,
            _ => &decoded,
        };
        let Ok(found) = self.router.at(path) else {
            return RouteMatch::default();
        };
        let is_control = self.is_on_control_listener(request);
        let fits_listener =
            |named: &NamedRoute| (named.route.access == Access::Control) == is_control;
        if !found.value.iter().all(fits_listener) {
            return RouteMatch::default();
        }
        let method = if request.method() == Method::HEAD {
            &Method::GET
        } else {
            request.method()
        };
        RouteMatch {
            route: found
                .value
                .iter()
                .find(|named| named.route.method == method),
            at_path: found.value,
            segments: found.params.iter().map(|(_, value)| value.into()).collect(),
        }
    }

    /// Checks the caller against the route, and runs the handler.
    async fn answer(
        &self,
        request: &HttpRequest,
        payload: web::Payload,
        matched: RouteMatch<'_>,
        address: Option<IpAddr>,
    ) -> Result<ReservedResponse, Problem> {
        if !matched.at_path.is_empty() && browser::is_preflight(request) {
            return Ok(browser::preflight(request, &allowed_methods(matched.at_path)).into());
        }
        let Some(NamedRoute { route, name }) = matched.route else {
            return Err(no_route(matched.at_path));
        };
        let caller = self.identify(request, route.access, name, address).await?;
        let is_anonymous_read = caller.is_anonymous() && route.access == Access::PublicData;
        if is_anonymous_read || !caller.is_anonymous() {
            self.app.authority.admit_request(&caller)?;
        }
        let reply = match self.context_for(request, route.access, &caller) {
            Ok(context) => {
                let call = Call {
                    context,
                    route: route.path.clone(),
                    request: request.clone(),
                    payload,
                    body_memory: None,
                    segments: matched.segments,
                };
                (route.handler)(call).await
            }
            Err(problem) => Err(problem),
        };
        if let Err(problem) = &reply
            && let Some(denied) = &problem.denied
        {
            self.app
                .authority
                .note_denial(&caller, name, denied)
                .await?;
        }
        let response = reply?;
        let reservations = if is_anonymous_read {
            connections::reserve_anonymous_answer(request, &response, &self.app.capacities)?
        } else {
            Vec::new()
        };
        Ok(ReservedResponse {
            response,
            reservations,
        })
    }

    /// Makes a handler's context, unless the route is the operator's and the caller is not.
    fn context_for(
        &self,
        request: &HttpRequest,
        access: Access,
        caller: &Caller,
    ) -> Result<RequestContext, Problem> {
        if matches!(access, Access::Operator | Access::Control) {
            caller.require(Right::Admin)?;
        }
        Ok(RequestContext {
            app: self.app.clone(),
            caller: caller.clone(),
            site: site::site(request, &self.app.config)?,
        })
    }

    /// Finds out who is calling, from the kind of credentials that the route takes.
    async fn identify(
        &self,
        request: &HttpRequest,
        access: Access,
        route_name: &str,
        address: Option<IpAddr>,
    ) -> Result<Caller, Problem> {
        let config = &self.app.config;
        match access {
            Access::Anyone => return Ok(Caller::anonymous(address)),
            Access::Session => return self.identify_by_session(request, address),
            Access::Control => {}
            _ if config.open => return Ok(Caller::operator(address)),
            _ => {}
        }
        let Some(authorization) = site::header(request, "authorization") else {
            let is_token_optional = access == Access::TokenOrOtherProof
                || (access == Access::PublicData && !config.require_token_for_public_data);
            if is_token_optional {
                return Ok(Caller::anonymous(address));
            }
            return Err(unauthorized(
                "this needs a bearer token; /.well-known/smart-configuration says where to get one",
            ));
        };
        match authorization.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
                let authority = &self.app.authority;
                Ok(authority
                    .authenticate(token.trim(), address, route_name)
                    .await?)
            }
            _ => Err(unauthorized(
                "the Authorization header must be: Bearer TOKEN",
            )),
        }
    }

    /// Finds the console's session, and leaves it in the request's extensions for the handler.
    fn identify_by_session(
        &self,
        request: &HttpRequest,
        address: Option<IpAddr>,
    ) -> Result<Caller, Problem> {
        let found = if self.app.config.open {
            Some(ConsoleSession::operator())
        } else {
            self.app
                .sessions
                .find(console::session_secret(request), address)?
        };
        let session = found.ok_or_else(|| unauthorized("sign in first"))?;
        request.extensions_mut().insert(session.clone());
        Ok(session.caller)
    }
}

/// Answers any request. It is the only service that actix is given.
pub async fn handle(
    request: HttpRequest,
    payload: web::Payload,
    gate: web::Data<Gate>,
) -> HttpResponse {
    let started = Instant::now();
    let config = &gate.app.config;
    let matched = gate.find(&request);
    let address = site::client_address(&request, config);
    let RouteMatch { route, at_path, .. } = matched;

    // The command line must get through even when the server is full.
    let mut stream_slot = None;
    if !gate.is_on_control_listener(&request) {
        match connections::admit(&request) {
            Ok(slot) => stream_slot = slot,
            Err(problem) => return refuse_and_close(&problem, &request, at_path, &gate.app),
        }
    }

    let origin_check = if config.open {
        browser::guard_open_mode(&request, config)
    } else {
        Ok(())
    };
    let is_origin_allowed = origin_check.is_ok();
    let reply = match origin_check {
        Ok(()) => gate.answer(&request, payload, matched, address).await,
        Err(problem) => Err(problem),
    };
    let mut refusal = None;
    let ReservedResponse {
        mut response,
        mut reservations,
    } = reply.unwrap_or_else(|problem| {
        let response = refuse(&problem, &request, at_path, config);
        if config.debug {
            refusal = Some(problem.message);
        }
        response.into()
    });
    if is_origin_allowed {
        browser::add_cors_headers(&mut response, &request, config);
    }
    add_protective_headers(&mut response);

    let handled = HandledRequest {
        request: &request,
        address,
        route: route.or(at_path.first()).map(|named| &named.route),
        is_routed: route.is_some(),
        took: started.elapsed(),
        refusal,
    };
    gate.app
        .metrics
        .count(response.status().as_u16(), handled.took);
    if config.log_requests {
        handled.log(&gate.app, &response);
    }
    if config.debug {
        response = handled.add_to_recent(&gate.app, response);
    }
    reservations.extend(stream_slot);
    connections::hold_until_sent(&request, response, reservations)
}

/// Keeps browsers from running an answer as a page, and caches from storing it by default.
fn add_protective_headers(response: &mut HttpResponse) {
    let headers = response.headers_mut();
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    let is_xml = headers
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/fhir+xml"));
    if is_xml {
        // A browser renders the XHTML inside XML.
        headers.insert(
            header::CONTENT_SECURITY_POLICY,
            HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'"),
        );
    }
    if !headers.contains_key(header::CACHE_CONTROL) {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
}

fn unauthorized(cause: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, ErrorCode::Unauthorized, cause)
}

fn no_route(at_path: &[NamedRoute]) -> Problem {
    if at_path.is_empty() {
        return Problem::not_found("nothing is served at this path; /docs says what is");
    }
    Problem::new(
        StatusCode::METHOD_NOT_ALLOWED,
        ErrorCode::NotSupported,
        format!("this path takes {}", allowed_methods(at_path)),
    )
}

/// Refuses a request whose connection is over a limit, and asks actix to close the connection. Over
/// HTTP/2 the answer has no body, since the caller could leave that unread too.
fn refuse_and_close(
    problem: &Problem,
    request: &HttpRequest,
    at_path: &[NamedRoute],
    app: &App,
) -> HttpResponse {
    let mut response = refuse(problem, request, at_path, &app.config);
    app.metrics
        .count(response.status().as_u16(), Duration::ZERO);
    response
        .head_mut()
        .set_connection_type(ConnectionType::Close);
    if request.version() == Version::HTTP_2 {
        response.drop_body().map_into_boxed_body()
    } else {
        response
    }
}

/// Renders a problem in the path's protocol, with the header that its status calls for.
fn refuse(
    problem: &Problem,
    request: &HttpRequest,
    at_path: &[NamedRoute],
    config: &Config,
) -> HttpResponse {
    let protocol = match at_path.first() {
        Some(named) => named.route.protocol,
        None => routes::protocol_for(request),
    };
    let response = (protocol.render_problem)(problem, request, config);
    let (name, value) = match (problem.status, problem.code) {
        (_, ErrorCode::InvalidToken | ErrorCode::InsufficientScope) => (
            header::WWW_AUTHENTICATE,
            format!("Bearer error=\"{}\"", problem.code),
        ),
        (StatusCode::UNAUTHORIZED, _) => (header::WWW_AUTHENTICATE, "Bearer".into()),
        (StatusCode::METHOD_NOT_ALLOWED, _) => (header::ALLOW, allowed_methods(at_path)),
        _ => match problem.retry_after_seconds {
            Some(seconds) => (header::RETRY_AFTER, seconds.to_string()),
            None => return response,
        },
    };
    support::with_header(response, name, value)
}

/// Lists the routes' methods, as the `Allow` header does.
fn allowed_methods(routes: &[NamedRoute]) -> String {
    let names = routes.iter().map(|NamedRoute { route, .. }| {
        if route.method == Method::GET {
            "GET, HEAD"
        } else {
            route.method.as_str()
        }
    });
    names.collect::<Vec<_>>().join(", ")
}
