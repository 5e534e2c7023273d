//! The one way in: find the route, check the credentials, run the handler, log the request.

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

use super::{browser, connections, journal::Handled, routes, site};
use crate::{
    app::{App, capacity::Reservation, config::Config},
    domain::access::{Caller, Right, Session},
    http::{
        console,
        support::{self, Access, Call, ErrorCode, Problem, RequestContext, Route},
    },
};

/// The routes that share a path.
struct Routes(Vec<(Route, String)>);

pub struct Gate {
    app: Arc<App>,
    router: matchit::Router<Routes>,
    control_address: SocketAddr,
}

/// A request's place in the route table.
struct Target<'a> {
    /// The route, with its name for logs and the audit trail.
    route: Option<&'a (Route, String)>,
    neighbors: &'a [(Route, String)],
    segments: Vec<String>,
}

impl Gate {
    pub fn new(app: Arc<App>, control_address: SocketAddr) -> anyhow::Result<Self> {
        let mut by_path = BTreeMap::<_, Vec<_>>::new();
        for route in routes::all() {
            let name = format!("{} {}", route.method, route.path);
            by_path
                .entry(route.path.to_string())
                .or_default()
                .push((route, name));
        }
        let mut router = matchit::Router::new();
        by_path
            .into_iter()
            .try_for_each(|(path, routes)| router.insert(path, Routes(routes)))?;
        Ok(Self {
            app,
            router,
            control_address,
        })
    }

    fn is_control(&self, request: &HttpRequest) -> bool {
        request.app_config().local_addr() == self.control_address
    }

    fn find(&self, request: &HttpRequest) -> Target<'_> {
        let path = percent_encoding::percent_decode_str(request.uri().path()).decode_utf8_lossy();
        let path = path
            .strip_suffix('/')
            .filter(|rest| !rest.is_empty())
            .unwrap_or(&path);
        let is_control = self.is_control(request);
        let is_here = |routes: &Routes| {
            routes
                .0
                .iter()
                .all(|(route, _)| (route.access == Access::Control) == is_control)
        };
        let Some(found) = self
            .router
            .at(path)
            .ok()
            .filter(|found| is_here(found.value))
        else {
            return Target {
                route: None,
                neighbors: &[],
                segments: Vec::new(),
            };
        };
        let method = if request.method() == Method::HEAD {
            &Method::GET
        } else {
            request.method()
        };
        Target {
            route: found
                .value
                .0
                .iter()
                .find(|(route, _)| route.method == method),
            neighbors: &found.value.0,
            segments: found.params.iter().map(|(_, value)| value.into()).collect(),
        }
    }

    async fn answer(
        &self,
        request: &HttpRequest,
        payload: web::Payload,
        target: Target<'_>,
        address: Option<IpAddr>,
    ) -> Result<(HttpResponse, Vec<Reservation>), Problem> {
        if !target.neighbors.is_empty() && browser::is_preflight(request) {
            return Ok((
                browser::preflight(request, &methods(target.neighbors)),
                Vec::new(),
            ));
        }
        let Some((route, name)) = target.route else {
            return Err(match target.neighbors {
                [] => Problem::not_found("nothing is served at this path; /docs says what is"),
                others => Problem::new(
                    StatusCode::METHOD_NOT_ALLOWED,
                    ErrorCode::NotSupported,
                    format!("this path takes {}", methods(others)),
                ),
            });
        };
        let caller = self.identify(request, route.access, name, address).await?;
        let is_public = caller.is_anonymous() && route.access == Access::PublicData;
        if is_public || !caller.is_anonymous() {
            self.app.authority.admit_request(&caller)?;
        }
        let handled = async {
            if matches!(route.access, Access::Operator | Access::Control) {
                caller.require(Right::Admin)?;
            }
            let context = RequestContext {
                app: self.app.clone(),
                caller: caller.clone(),
                site: site::site(request, &self.app.config)?,
            };
            (route.handler)(Call {
                context,
                route: route.path.clone(),
                request: request.clone(),
                payload,
                held: None,
                segments: target.segments,
            })
            .await
        };
        let reply = handled.await;
        if let Some(denied) = reply
            .as_ref()
            .err()
            .and_then(|problem| problem.denied.as_ref())
        {
            self.app
                .authority
                .note_denial(&caller, name, denied)
                .await?;
        }
        let response = reply?;
        let memory = if is_public {
            connections::room_for(request, &response, &self.app.capacities)?
        } else {
            Vec::new()
        };
        Ok((response, memory))
    }

    async fn identify(
        &self,
        request: &HttpRequest,
        access: Access,
        name: &str,
        address: Option<IpAddr>,
    ) -> Result<Caller, Problem> {
        let config = &self.app.config;
        let unauthorized = |cause| {
            Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                ErrorCode::Unauthorized,
                cause,
            ))
        };
        match (
            access,
            site::header(request, "authorization").map(|value| value.split_once(' ')),
        ) {
            (Access::Anyone, _) => Ok(Caller::anonymous(address)),
            (Access::Session, _) => {
                let found = if config.open {
                    Some(Session::operator())
                } else {
                    self.app
                        .sessions
                        .find(console::session_secret(request), address)?
                };
                let Some(session) = found else {
                    return unauthorized("sign in first");
                };
                request.extensions_mut().insert(session.clone());
                Ok(session.caller)
            }

            _ if config.open && access != Access::Control => Ok(Caller::operator(address)),
            (Access::TokenOrOtherProof, None) => Ok(Caller::anonymous(address)),
            (Access::PublicData, None) if !config.require_token_for_public_data => {
                Ok(Caller::anonymous(address))
            }
            (_, Some(Some((scheme, token)))) if scheme.eq_ignore_ascii_case("bearer") => Ok(self
                .app
                .authority
                .authenticate(token.trim(), address, name)
                .await?),
            (_, Some(_)) => unauthorized("the Authorization header must be: Bearer TOKEN"),
            (_, None) => unauthorized(
                "this needs a bearer token; /.well-known/smart-configuration says where to get one",
            ),
        }
    }
}

pub async fn handle(
    request: HttpRequest,
    payload: web::Payload,
    gate: web::Data<Gate>,
) -> HttpResponse {
    let (started, config) = (Instant::now(), &gate.app.config);
    let (target, address) = (gate.find(&request), site::client_address(&request, config));
    let (route, neighbors) = (target.route, target.neighbors);

    let stream = match if gate.is_control(&request) {
        Ok(None)
    } else {
        connections::admit(&request)
    } {
        Ok(stream) => stream,
        Err(problem) => return turn_away(&problem, &request, neighbors, &gate.app),
    };
    let guarded = if config.open {
        browser::guard_open_mode(&request, config)
    } else {
        Ok(())
    };
    let may_share = guarded.is_ok();
    let reply = match guarded {
        Ok(()) => gate.answer(&request, payload, target, address).await,
        Err(problem) => Err(problem),
    };
    let ((mut response, mut shares), reason) = match reply {
        Ok(answer) => (answer, None),
        Err(problem) => (
            (refuse(&problem, &request, neighbors, config), Vec::new()),
            Some(problem.message).filter(|_| config.debug),
        ),
    };
    if may_share {
        browser::share(&mut response, &request, config);
    }
    let headers = response.headers_mut();
    headers.insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    if headers
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(b"application/fhir+xml"))
    {
        // A browser renders the XHTML inside XML.
        headers.insert(
            header::CONTENT_SECURITY_POLICY,
            HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'"),
        );
    }
    if !headers.contains_key(header::CACHE_CONTROL) {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }

    let (is_routed, route) = (
        route.is_some(),
        route.or(neighbors.first()).map(|(route, _)| route),
    );
    let handled = Handled {
        request: &request,
        address,
        route,
        is_routed,
        took: started.elapsed(),
        refusal: reason,
    };
    gate.app
        .metrics
        .count(response.status().as_u16(), handled.took);
    if config.log_requests {
        handled.log(&gate.app, &response);
    }
    let response = if config.debug {
        handled.keep(&gate.app, response)
    } else {
        response
    };
    shares.extend(stream);
    connections::holding(&request, response, shares)
}

/// Over HTTP/2 there is no body, since a caller could leave that unread too.
fn turn_away(
    problem: &Problem,
    request: &HttpRequest,
    neighbors: &[(Route, String)],
    app: &App,
) -> HttpResponse {
    let mut response = refuse(problem, request, neighbors, &app.config);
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

fn refuse(
    problem: &Problem,
    request: &HttpRequest,
    neighbors: &[(Route, String)],
    config: &Config,
) -> HttpResponse {
    let protocol = neighbors.first().map_or_else(
        || routes::protocol_for(request),
        |(route, _)| route.protocol,
    );
    let response = (protocol.render_problem)(problem, request, config);
    let detail = match (problem.status, problem.code) {
        (_, ErrorCode::InvalidToken | ErrorCode::InsufficientScope) => Some((
            header::WWW_AUTHENTICATE,
            format!("Bearer error=\"{}\"", problem.code),
        )),
        (StatusCode::UNAUTHORIZED, _) => Some((header::WWW_AUTHENTICATE, "Bearer".into())),
        (StatusCode::METHOD_NOT_ALLOWED, _) => Some((header::ALLOW, methods(neighbors))),
        _ => problem
            .retry_after_seconds
            .map(|seconds| (header::RETRY_AFTER, seconds.to_string())),
    };
    detail
        .into_iter()
        .fold(response, |response, (name, value)| {
            support::with_header(response, name, value)
        })
}

fn methods(routes: &[(Route, String)]) -> String {
    let names = routes.iter().map(|(route, _)| {
        if route.method == Method::GET {
            "GET, HEAD"
        } else {
            route.method.as_str()
        }
    });
    names.collect::<Vec<_>>().join(", ")
}
