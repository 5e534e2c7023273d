//! The staff's pages, at `/console`. The table `PAGES` makes both the routes and the menu, and says
//! who may open each page.

mod activity;
mod authorizations;
mod backup;
mod form;
mod import;
mod license_form;
mod licenses;
mod matches;
mod organizations;
mod overview;
mod request;
mod screening;
mod sign_in;
mod staff_and_rosters;
mod users;

use actix_web::{
    HttpResponse, HttpResponseBuilder,
    body::SizedStream,
    http::{Method, StatusCode, header},
};
use form::FormFields;
use request::{ConsoleLayout, ConsoleRequest, ConsoleResponse, FormOutcome, ListItem, NewSecret};
pub use sign_in::session_secret;

use crate::{
    app::config::Config,
    domain::access::Role,
    http::{
        pages::{self, Frame, respond},
        support::{Access, Call, Problem, Protocol, Reply, Route, download, workload::off_worker},
    },
};

static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, request, config| match problem.status {
        StatusCode::UNAUTHORIZED => sign_in::sign_in_instead(problem, request, config),
        _ => pages::problem_page(problem, config),
    },
};

/// Answers a request for a page. It runs off the server's worker threads, so it may block.
type PageHandler = fn(&ConsoleRequest) -> Result<ConsoleResponse, Problem>;

struct ConsolePage {
    /// The path below `/console`.
    path: &'static str,
    /// The page's name in the menu, if it is listed there.
    menu_label: Option<&'static str>,
    /// Roles that may open this page. Administrators always may.
    roles: &'static [Role],
    /// Answers a GET.
    show: PageHandler,
    /// Takes the page's forms. If it refuses one, the page is shown again with the cause.
    submit: Option<PageHandler>,
}

const EVERYONE: &[Role] = &[Role::Clerk, Role::Reviewer, Role::Organization];
const CLERK: &[Role] = &[Role::Clerk];
const REVIEWER: &[Role] = &[Role::Reviewer];
const ORGANIZATION: &[Role] = &[Role::Organization];
const ADMINISTRATOR_ONLY: &[Role] = &[];
const RECENT_REQUESTS_PATH: &str = "/requests";

/// Every page that needs a session, in the order of the menu.
static PAGES: &[ConsolePage] = &[
    ConsolePage {
        path: "",
        menu_label: None,
        roles: EVERYONE,
        show: first_page,
        submit: None,
    },
    ConsolePage {
        path: "/overview",
        menu_label: Some("Overview"),
        roles: CLERK,
        show: overview::page,
        submit: None,
    },
    ConsolePage {
        path: "/import",
        menu_label: Some("Import"),
        roles: CLERK,
        show: import::page,
        submit: Some(import::receive),
    },
    ConsolePage {
        path: "/import/{id}",
        menu_label: None,
        roles: CLERK,
        show: import::review,
        submit: Some(import::proceed),
    },
    ConsolePage {
        path: "/import/{id}/refused",
        menu_label: None,
        roles: CLERK,
        show: import::refused,
        submit: None,
    },
    ConsolePage {
        path: "/licenses",
        menu_label: Some("Licenses"),
        roles: CLERK,
        show: licenses::list,
        submit: None,
    },
    ConsolePage {
        path: "/licenses/{code}",
        menu_label: None,
        roles: CLERK,
        show: licenses::page,
        submit: Some(licenses::save),
    },
    ConsolePage {
        path: "/matches",
        menu_label: Some("Matches"),
        roles: CLERK,
        show: matches::page,
        submit: Some(matches::decide),
    },
    ConsolePage {
        path: "/screening",
        menu_label: Some("Screening"),
        roles: CLERK,
        show: screening::page,
        submit: Some(screening::screen),
    },
    ConsolePage {
        path: "/authorizations",
        menu_label: Some("Prior authorization"),
        roles: REVIEWER,
        show: authorizations::queue,
        submit: None,
    },
    ConsolePage {
        path: "/authorizations/{number}",
        menu_label: None,
        roles: REVIEWER,
        show: authorizations::case,
        submit: Some(authorizations::decide),
    },
    ConsolePage {
        path: "/authorizations/{number}/documents/{id}",
        menu_label: None,
        roles: REVIEWER,
        show: authorizations::document,
        submit: None,
    },
    ConsolePage {
        path: "/organization",
        menu_label: Some("Staff and rosters"),
        roles: ORGANIZATION,
        show: staff_and_rosters::page,
        submit: None,
    },
    ConsolePage {
        path: "/organizations",
        menu_label: Some("Organizations"),
        roles: ADMINISTRATOR_ONLY,
        show: organizations::list,
        submit: Some(organizations::add),
    },
    ConsolePage {
        path: "/organizations/{id}",
        menu_label: None,
        roles: ADMINISTRATOR_ONLY,
        show: organizations::page,
        submit: Some(organizations::change),
    },
    ConsolePage {
        path: "/organizations/{id}/staff",
        menu_label: None,
        roles: ADMINISTRATOR_ONLY,
        show: staff_and_rosters::page,
        submit: None,
    },
    ConsolePage {
        path: "/users",
        menu_label: Some("Users"),
        roles: ADMINISTRATOR_ONLY,
        show: users::list,
        submit: Some(users::change),
    },
    ConsolePage {
        path: "/account",
        menu_label: None,
        roles: EVERYONE,
        show: users::account,
        submit: Some(users::change_password),
    },
    ConsolePage {
        path: "/subscriptions",
        menu_label: Some("Subscriptions"),
        roles: ORGANIZATION,
        show: activity::subscriptions,
        submit: None,
    },
    ConsolePage {
        path: "/jobs",
        menu_label: Some("Jobs"),
        roles: ORGANIZATION,
        show: activity::jobs,
        submit: None,
    },
    ConsolePage {
        path: "/audit",
        menu_label: Some("Audit trail"),
        roles: ADMINISTRATOR_ONLY,
        show: activity::audit,
        submit: None,
    },
    ConsolePage {
        path: "/backup",
        menu_label: Some("Backup"),
        roles: ADMINISTRATOR_ONLY,
        show: backup::page,
        submit: Some(backup::download),
    },
    ConsolePage {
        path: RECENT_REQUESTS_PATH,
        menu_label: Some("Recent requests"),
        roles: ADMINISTRATOR_ONLY,
        show: activity::requests,
        submit: None,
    },
];

impl ConsolePage {
    fn admits(&self, role: Role) -> bool {
        role == Role::Administrator || self.roles.contains(&role)
    }

    /// Submits the form of a POST. Shows the page for a GET, and after a form that was refused or
    /// that made a secret.
    fn answer(
        &self,
        mut request: ConsoleRequest,
        method: Method,
    ) -> Result<ConsoleResponse, Problem> {
        if method == Method::POST
            && let Some(submit) = self.submit
        {
            let outcome = match submit(&request) {
                Ok(ConsoleResponse::Secret(secret)) => {
                    // The form succeeded, so it is shown empty again.
                    request.fields = FormFields::default();
                    FormOutcome::Secret(secret)
                }
                Err(problem) if problem.status.is_client_error() => FormOutcome::Refused(problem),
                other => return other,
            };
            request.form_outcome = Some(outcome);
        }
        let mut response = (self.show)(&request)?;
        if let ConsoleResponse::Page(status, _) = &mut response
            && let Some(FormOutcome::Refused(problem)) = &request.form_outcome
        {
            *status = problem.status;
        }
        Ok(response)
    }
}

/// Lists the pages in this user's menu.
fn menu(request: &ConsoleRequest) -> impl Iterator<Item = &'static ConsolePage> {
    PAGES.iter().filter(|page| {
        let is_enabled = page.path != RECENT_REQUESTS_PATH || request.context.app.config.debug;
        page.menu_label.is_some() && page.admits(request.session.role) && is_enabled
    })
}

/// Redirects to the first page in the user's menu.
fn first_page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let first = menu(request)
        .next()
        .ok_or_else(|| Problem::forbidden("your role has no page"))?;
    Ok(ConsoleResponse::Redirect(first.path.into()))
}

/// Starts a redirect to a path below `/console`.
fn redirect(config: &Config, path: &str) -> HttpResponseBuilder {
    let mut response = HttpResponse::SeeOther();
    response.insert_header((
        header::LOCATION,
        format!("{}/console{path}", Frame::new(config, "").root),
    ));
    response
}

async fn handle(call: Call, page: &'static ConsolePage) -> Reply {
    let app = call.context.app.clone();
    let method = call.request.method().clone();
    let request = ConsoleRequest::of(call, |role| page.admits(role)).await?;
    match off_worker(move || page.answer(request, method)).await? {
        ConsoleResponse::Page(status, html) => Ok(pages::respond_with(status, html)),
        ConsoleResponse::Redirect(path) => Ok(redirect(&app.config, &path).finish()),
        ConsoleResponse::Download { name, content } => Ok(attachment(&name).body(content)),
        ConsoleResponse::File { name, file } => {
            let body = SizedStream::new(file.metadata()?.len(), download::chunks(file));
            Ok(attachment(&name).body(body))
        }
        ConsoleResponse::Secret(_) => Err(Problem::internal("only a form makes a secret")),
    }
}

/// Starts an answer that the browser saves as a file, and never displays.
fn attachment(name: &str) -> HttpResponseBuilder {
    let mut response = HttpResponse::Ok();
    response.content_type("application/octet-stream");
    response.insert_header((
        header::CONTENT_DISPOSITION,
        format!("attachment; filename=\"{name}\""),
    ));
    response
}

pub fn routes() -> Vec<Route> {
    let mut routes = Vec::new();
    for page in PAGES {
        let path = ["/console", page.path].concat();
        let route = |method| {
            Route::new(&PROTOCOL, method, &path, move |call| handle(call, page))
                .access(Access::Session)
        };
        routes.push(route(Method::GET));
        if page.submit.is_some() {
            routes.push(route(Method::POST));
        }
    }
    let sign_out = Route::new(
        &PROTOCOL,
        Method::POST,
        "/console/sign-out",
        sign_in::sign_out,
    );
    routes.push(sign_out.access(Access::Session));

    // These two pages are how a person gets a session, so they need none.
    for method in [Method::GET, Method::POST] {
        let sign_in = Route::new(
            &PROTOCOL,
            method.clone(),
            "/console/sign-in",
            sign_in::sign_in,
        );
        let set_up = Route::new(&PROTOCOL, method, "/console/set-up", sign_in::set_up);
        routes.push(sign_in.access(Access::Anyone));
        routes.push(set_up.access(Access::Anyone));
    }
    routes
}
