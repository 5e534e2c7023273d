//! The pages for creating the first administrator, signing in and signing out.

use actix_web::{
    HttpRequest, HttpResponse,
    http::{Method, StatusCode, header},
};
use askama::Template;

use super::{Config, ConsoleRequest, FormFields, redirect, respond};
use crate::http::{
    pages::Frame,
    support::{Call, Problem, Reply, workload::off_worker},
};

const COOKIE: &str = "bonafide_session";

#[derive(Template)]
#[template(path = "console/sign_in.html", config = "assets/askama.toml")]
struct SignInPage<'a> {
    frame: Frame,
    /// The link's secret, when this is the first administrator's page.
    set_up: Option<&'a str>,
    name: &'a str,
    fault: Option<&'a str>,
}

/// Gives the value of the session's cookie, or an empty string if there is none.
pub fn session_secret(request: &HttpRequest) -> &str {
    let cookies = request
        .headers()
        .get_all(header::COOKIE)
        .filter_map(|line| line.to_str().ok())
        .flat_map(|line| line.split(';'));
    cookies
        .filter_map(|cookie| cookie.trim().split_once('='))
        .find(|(name, _)| *name == COOKIE)
        .map_or("", |(_, secret)| secret)
}

/// Redirects to a console page and sets the session's cookie. An empty secret removes the cookie.
fn redirect_with_cookie(call: &Call, secret: &str, path: &str) -> HttpResponse {
    let config = &call.context.app.config;
    let secure = if call.context.site.url.starts_with("https") {
        "; Secure"
    } else {
        ""
    };
    let expiry = if secret.is_empty() { "; Max-Age=0" } else { "" };
    let cookie = format!(
        "{COOKIE}={secret}; Path={}/console; HttpOnly; SameSite=Strict{secure}{expiry}",
        Frame::new(config, "").root
    );
    redirect(config, path)
        .insert_header((header::SET_COOKIE, cookie))
        .finish()
}

/// Shows the sign-in form to someone who opened a console page with no session.
pub fn sign_in_instead(problem: &Problem, request: &HttpRequest, config: &Config) -> HttpResponse {
    let fault = if request.method() == Method::POST {
        Some("your session had ended, so nothing was saved")
    } else {
        None
    };
    let page = SignInPage {
        frame: Frame::new(config, "Sign in"),
        set_up: None,
        name: "",
        fault,
    };
    respond(problem.status, &page).unwrap_or_else(|failure| HttpResponse::new(failure.status))
}

/// Enters the console if the attempt gave a session's secret, and otherwise shows the form.
/// `attempt` is `None` for a GET.
fn answer(
    call: &Call,
    fields: &FormFields,
    set_up: Option<&str>,
    attempt: Option<Result<String, Problem>>,
) -> Reply {
    let fault = match attempt {
        Some(Ok(secret)) => return Ok(redirect_with_cookie(call, &secret, "")),
        Some(Err(problem)) => Some(problem),
        None => None,
    };
    let frame = Frame::new(
        &call.context.app.config,
        if set_up.is_some() {
            "Create the first administrator"
        } else {
            "Sign in"
        },
    );
    let page = SignInPage {
        frame,
        set_up,
        name: fields.get("name"),
        fault: fault.as_ref().map(|problem| problem.message.as_str()),
    };
    respond(
        fault
            .as_ref()
            .map_or(StatusCode::OK, |problem| problem.status),
        &page,
    )
}

pub async fn sign_in(mut call: Call) -> Reply {
    let fields = FormFields::of(&mut call).await?;
    let app = call.context.app.clone();
    let address = call.context.caller.address;
    let name = fields.get("name").to_owned();
    let password = fields.get("password").to_owned();
    let work = move || Ok(app.sessions.sign_in(&name, &password, address)?);
    let attempt = if call.request.method() == Method::POST {
        Some(off_worker(work).await)
    } else {
        None
    };
    answer(&call, &fields, None, attempt)
}

pub async fn set_up(mut call: Call) -> Reply {
    let fields = FormFields::of(&mut call).await?;
    let app = call.context.app.clone();
    let address = call.context.caller.address;
    let secret = fields.get("secret").to_owned();
    let name = fields.get("name").to_owned();
    let password = fields.get("password").to_owned();
    let again = fields.get("again").to_owned();
    if !app.sessions.may_set_up(&secret)? {
        return Err(Problem::forbidden(
            "this link is used up or out of date. While there is no administrator, each start \
             prints a new one",
        ));
    }
    let work = move || {
        if password != again {
            return Err(Problem::bad_request("the two passwords differ"));
        }
        Ok(app.sessions.set_up(&secret, &name, &password, address)?)
    };
    let attempt = if call.request.method() == Method::POST {
        Some(off_worker(work).await)
    } else {
        None
    };
    answer(&call, &fields, Some(fields.get("secret")), attempt)
}

pub async fn sign_out(call: Call) -> Reply {
    let response = redirect_with_cookie(&call, "", "/sign-in");
    let secret = session_secret(&call.request).to_owned();
    // Reading the request checks its form token, so that another site cannot sign the user out.
    let request = ConsoleRequest::of(call, |_role| true).await?;
    request.context.app.sessions.end(&secret);
    Ok(response)
}
