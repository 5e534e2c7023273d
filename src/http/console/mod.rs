//! The staff's pages, at `/console`. One table says who may open each, and makes the menu.

mod activity;
mod authorizations;
mod backup;
mod form;
mod import;
mod license_form;
mod licenses;
mod matches;
mod organization;
mod organizations;
mod overview;
mod screening;
mod sign_in;
mod users;
mod visit;

use actix_web::{
    HttpResponse,
    body::SizedStream,
    http::{Method, StatusCode, header},
};
use form::Fields;
pub use sign_in::session_secret;
use visit::{ConsoleLayout, ConsoleRequest, ConsoleResponse, Item, Note};

use crate::{
    app::config::Config,
    domain::access::Role,
    http::{
        pages::{Frame, respond},
        support::{Access, Call, Problem, Protocol, Reply, Route, download, workload::off_worker},
    },
};

static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, request, config| match problem.status {
        StatusCode::UNAUTHORIZED => sign_in::invitation(problem, request, config),
        _ => crate::http::pages::problem_page(problem, config),
    },
};

type Handler = fn(&ConsoleRequest) -> Result<ConsoleResponse, Problem>;

struct Line {
    /// Below the console.
    path: &'static str,
    /// Empty if it is not in the menu.
    label: &'static str,
    /// Beside the administrator.
    roles: &'static [Role],
    show: Handler,
    /// Takes the page's forms. If it refuses one, the page is shown again with the cause.
    act: Option<Handler>,
}

const EVERYONE: &[Role] = &[Role::Clerk, Role::Reviewer, Role::Organization];
const CLERK: &[Role] = &[Role::Clerk];
const REVIEWER: &[Role] = &[Role::Reviewer];
const ORGANIZATION: &[Role] = &[Role::Organization];
const NOBODY_ELSE: &[Role] = &[];
const REQUESTS: &str = "/requests";

const fn line(
    path: &'static str,
    label: &'static str,
    roles: &'static [Role],
    show: Handler,
    act: Option<Handler>,
) -> Line {
    Line {
        path,
        label,
        roles,
        show,
        act,
    }
}

static TABLE: &[Line] = &[
    line("", "", EVERYONE, first_page, None),
    line("/overview", "Overview", CLERK, overview::page, None),
    line(
        "/import",
        "Import",
        CLERK,
        import::page,
        Some(import::receive),
    ),
    line(
        "/import/{id}",
        "",
        CLERK,
        import::review,
        Some(import::proceed),
    ),
    line("/import/{id}/refused", "", CLERK, import::refused, None),
    line("/licenses", "Licenses", CLERK, licenses::list, None),
    line(
        "/licenses/{code}",
        "",
        CLERK,
        licenses::page,
        Some(licenses::save),
    ),
    line(
        "/matches",
        "Matches",
        CLERK,
        matches::page,
        Some(matches::decide),
    ),
    line(
        "/screening",
        "Screening",
        CLERK,
        screening::page,
        Some(screening::screen),
    ),
    line(
        "/authorizations",
        "Prior authorization",
        REVIEWER,
        authorizations::queue,
        None,
    ),
    line(
        "/authorizations/{number}",
        "",
        REVIEWER,
        authorizations::case,
        Some(authorizations::decide),
    ),
    line(
        "/authorizations/{number}/documents/{id}",
        "",
        REVIEWER,
        authorizations::document,
        None,
    ),
    line(
        "/organization",
        "Staff and rosters",
        ORGANIZATION,
        organization::page,
        None,
    ),
    line(
        "/organizations",
        "Organizations",
        NOBODY_ELSE,
        organizations::list,
        Some(organizations::add),
    ),
    line(
        "/organizations/{id}",
        "",
        NOBODY_ELSE,
        organizations::page,
        Some(organizations::change),
    ),
    line(
        "/organizations/{id}/staff",
        "",
        NOBODY_ELSE,
        organization::page,
        None,
    ),
    line(
        "/users",
        "Users",
        NOBODY_ELSE,
        users::list,
        Some(users::change),
    ),
    line(
        "/account",
        "",
        EVERYONE,
        users::account,
        Some(users::change_password),
    ),
    line(
        "/subscriptions",
        "Subscriptions",
        ORGANIZATION,
        activity::subscriptions,
        None,
    ),
    line("/jobs", "Jobs", ORGANIZATION, activity::jobs, None),
    line("/audit", "Audit trail", NOBODY_ELSE, activity::audit, None),
    line(
        "/backup",
        "Backup",
        NOBODY_ELSE,
        backup::page,
        Some(backup::download),
    ),
    line(
        REQUESTS,
        "Recent requests",
        NOBODY_ELSE,
        activity::requests,
        None,
    ),
];

impl Line {
    fn admits(&self, role: Role) -> bool {
        role == Role::Administrator || self.roles.contains(&role)
    }

    fn answer(&self, mut visit: ConsoleRequest, is_form: bool) -> Result<ConsoleResponse, Problem> {
        if let Some(act) = self.act.filter(|_| is_form) {
            visit.note = match act(&visit) {
                Ok(ConsoleResponse::Secret(what, secret)) => {
                    visit.fields = Fields::default();
                    Some(Note::Secret(what, secret))
                }
                Err(problem) if problem.status.is_client_error() => Some(Note::Fault(problem)),
                other => return other,
            };
        }
        Ok(match ((self.show)(&visit)?, visit.note) {
            (ConsoleResponse::Page(_, html), Some(Note::Fault(problem))) => {
                ConsoleResponse::Page(problem.status, html)
            }
            (shown, _) => shown,
        })
    }
}

fn menu(visit: &ConsoleRequest) -> impl Iterator<Item = &'static Line> {
    let is_on = |line: &&Line| line.path != REQUESTS || visit.app.config.debug;
    TABLE
        .iter()
        .filter(|line| !line.label.is_empty() && line.admits(visit.session.role))
        .filter(is_on)
}

fn first_page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let first = menu(visit)
        .next()
        .ok_or_else(|| Problem::forbidden("your role has no page"))?;
    Ok(ConsoleResponse::Elsewhere(first.path.into()))
}

fn redirect(config: &Config, path: &str) -> actix_web::HttpResponseBuilder {
    let mut response = HttpResponse::SeeOther();
    response.insert_header((
        header::LOCATION,
        format!("{}/console{path}", Frame::new(config, "").root),
    ));
    response
}

async fn handle(call: Call, line: &'static Line) -> Reply {
    let (app, is_form) = (
        call.context.app.clone(),
        call.request.method() == Method::POST,
    );
    let visit = ConsoleRequest::of(call, |role| line.admits(role)).await?;
    let download = |name: &str| {
        let mut response = HttpResponse::Ok();
        response.content_type("application/octet-stream");
        response.insert_header((
            header::CONTENT_DISPOSITION,
            format!("attachment; filename=\"{name}\""),
        ));
        response
    };
    Ok(
        match off_worker(move || line.answer(visit, is_form)).await? {
            ConsoleResponse::Page(status, html) => crate::http::pages::respond_with(status, html),
            ConsoleResponse::Elsewhere(path) => redirect(&app.config, &path).finish(),
            ConsoleResponse::Download { name, content } => download(&name).body(content),
            ConsoleResponse::File { name, file } => download(&name).body(SizedStream::new(
                file.metadata()?.len(),
                download::chunks(file),
            )),
            ConsoleResponse::Secret(..) => {
                return Err(Problem::internal("only a form makes a secret"));
            }
        },
    )
}

pub fn routes() -> Vec<Route> {
    let pages = TABLE.iter().flat_map(|line| {
        [Method::GET]
            .into_iter()
            .chain(line.act.map(|_| Method::POST))
            .map(move |method| {
                Route::new(
                    &PROTOCOL,
                    method,
                    &["/console", line.path].concat(),
                    move |call| handle(call, line),
                )
            })
    });
    let doors = [Method::GET, Method::POST].into_iter().flat_map(|method| {
        [
            Route::new(
                &PROTOCOL,
                method.clone(),
                "/console/sign-in",
                sign_in::sign_in,
            ),
            Route::new(&PROTOCOL, method, "/console/set-up", sign_in::set_up),
        ]
    });
    let exit = Route::new(
        &PROTOCOL,
        Method::POST,
        "/console/sign-out",
        sign_in::sign_out,
    );
    let guarded = pages
        .chain([exit])
        .map(|route| route.access(Access::Session));
    guarded
        .chain(doors.map(|door| door.access(Access::Anyone)))
        .collect()
}
