//! The staff's pages, at `/console`. One table says who may open each, and makes the menu.

mod authorizations;
mod matches;
mod organization;
mod overview;
mod sign_in;

use std::sync::Arc;

use actix_web::{
    HttpMessage, HttpResponse,
    http::{Method, StatusCode, header},
};
use askama::Template;
pub use sign_in::session_secret;

use super::{Access, Call, Frame, Problem, Protocol, Reply, Route, respond};
use crate::{
    access::{Role, Session},
    api::call::off_worker,
    appliance::Appliance,
    config::Config,
};

const FORM_LIMIT: usize = 64 << 10;

static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _| match problem.status {
        StatusCode::UNAUTHORIZED => sign_in::invitation(problem),
        _ => super::problem_page(problem, &Config::default()),
    },
};

/// A signed-in person's request.
pub struct Visit {
    appliance: Arc<Appliance>,
    session: Session,
    segments: Vec<String>,
    /// The form, or for a GET the query.
    fields: Fields,
}

struct Fields(Vec<(String, String)>);

/// What a handler makes, away from the HTTP worker.
enum Shown {
    Page(StatusCode, String),
    /// A path below the console.
    Elsewhere(String),
    Download {
        name: String,
        content: Vec<u8>,
    },
}

/// The frame, with the menu of whoever is signed in.
struct Desk {
    name: String,
    form_token: String,
    /// Each one's path and label, and whether it is open.
    menu: Vec<(&'static str, &'static str, bool)>,
}

struct Line {
    method: Method,
    /// Below the console.
    path: &'static str,
    /// Empty if it is not in the menu.
    label: &'static str,
    /// Beside the administrator.
    roles: &'static [Role],
    handler: fn(&Visit) -> Result<Shown, Problem>,
}

#[rustfmt::skip]
fn table() -> Vec<Line> {
    use Role::{Clerk, Organization, Reviewer};
    let get = |path, label, roles, handler| Line { method: Method::GET, path, label, roles, handler };
    let post = |path, roles, handler| Line { method: Method::POST, path, label: "", roles, handler };
    vec![
        get("", "", &[Clerk, Reviewer, Organization][..], first_page as fn(&Visit) -> _),
        get("/overview", "Overview", &[Clerk], overview::page),
        get("/matches", "Matches", &[Clerk], matches::page),
        post("/matches", &[Clerk][..], matches::decide as fn(&Visit) -> _),
        get("/authorizations", "Prior authorization", &[Reviewer], authorizations::queue),
        get("/authorizations/{number}", "", &[Reviewer], authorizations::case),
        post("/authorizations/{number}", &[Reviewer], authorizations::decide),
        get("/authorizations/{number}/documents/{id}", "", &[Reviewer], authorizations::document),
        get("/organization", "Staff and rosters", &[Organization], organization::page),
    ]
}

impl Line {
    fn admits(&self, role: Role) -> bool {
        role == Role::Administrator || self.roles.contains(&role)
    }
}

fn menu(role: Role) -> impl Iterator<Item = Line> {
    table().into_iter().filter(move |line| !line.label.is_empty() && line.admits(role))
}

fn first_page(visit: &Visit) -> Result<Shown, Problem> {
    menu(visit.session.role)
        .next()
        .map(|line| Shown::Elsewhere(line.path.into()))
        .ok_or_else(|| Problem::forbidden("your role has no page"))
}

impl Fields {
    /// A browser says where a form came from. That guards the forms that are sent before there is a session, too.
    async fn of(call: &mut Call) -> Result<Self, Problem> {
        if call.request.method() != Method::POST {
            return Ok(Self(call.query()));
        }
        if call.header("sec-fetch-site").is_some_and(|site| site != "same-origin") {
            return Err(Problem::forbidden("this form was sent from another site"));
        }
        Ok(Self(form_urlencoded::parse(&call.body(FORM_LIMIT).await?).into_owned().collect()))
    }

    fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    fn has(&self, name: &str, value: impl ToString) -> bool {
        self.all(name).any(|own| own == value.to_string())
    }

    /// Empty if it is missing.
    fn get(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }
}

impl Visit {
    /// `path` is that of the page's entry in the menu.
    fn desk(&self, title: &str, path: &str) -> (Frame, Desk) {
        let menu = menu(self.session.role).map(|line| (line.path, line.label, line.path == path)).collect();
        (
            Frame::new(&self.appliance.config, title),
            Desk { name: self.session.name.clone(), form_token: self.session.form_token.clone(), menu },
        )
    }
}

impl Shown {
    fn page(page: &impl Template) -> Result<Self, Problem> {
        Self::with_status(StatusCode::OK, page)
    }

    fn with_status(status: StatusCode, page: &impl Template) -> Result<Self, Problem> {
        Ok(Self::Page(status, page.render().map_err(Problem::internal)?))
    }
}

fn redirect(config: &Config, path: &str) -> actix_web::HttpResponseBuilder {
    let mut response = HttpResponse::SeeOther();
    response.insert_header((header::LOCATION, format!("{}/console{path}", Frame::new(config, "").root)));
    response
}

async fn visit(mut call: Call) -> Result<Visit, Problem> {
    let session = call
        .request
        .extensions()
        .get::<Session>()
        .cloned()
        .ok_or_else(|| Problem::internal("a console route has no session"))?;
    let fields = Fields::of(&mut call).await?;
    if call.request.method() == Method::POST && !session.made(fields.get("form_token")) {
        return Err(Problem::forbidden("this form is out of date: open the page again"));
    }
    Ok(Visit { appliance: call.appliance, session, segments: call.segments, fields })
}

async fn handle(call: Call, line: Arc<Line>) -> Reply {
    let (appliance, visit) = (call.appliance.clone(), visit(call).await?);
    if !line.admits(visit.session.role) {
        return Err(crate::access::Denied::for_role().into());
    }
    Ok(match off_worker(move || (line.handler)(&visit)).await {
        Ok(Shown::Page(status, html)) => super::respond_with(status, html),
        Ok(Shown::Elsewhere(path)) => redirect(&appliance.config, &path).finish(),
        Ok(Shown::Download { name, content }) => HttpResponse::Ok()
            .content_type("application/octet-stream")
            .insert_header((header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")))
            .body(content),
        Err(problem) => super::problem_page(&problem, &appliance.config),
    })
}

pub fn routes() -> Vec<Route> {
    let route = |line: Line| {
        let (method, path, line) = (line.method.clone(), ["/console", line.path].concat(), Arc::new(line));
        Route::new(&PROTOCOL, method, &path, move |call| handle(call, line.clone())).access(Access::Session)
    };
    let doors = [Method::GET, Method::POST].into_iter().flat_map(|method| {
        [
            Route::new(&PROTOCOL, method.clone(), "/console/sign-in", sign_in::sign_in),
            Route::new(&PROTOCOL, method, "/console/set-up", sign_in::set_up),
        ]
    });
    let exit = Route::new(&PROTOCOL, Method::POST, "/console/sign-out", sign_in::sign_out).access(Access::Session);
    table().into_iter().map(route).chain(doors.map(|door| door.access(Access::Anyone))).chain([exit]).collect()
}
