//! The first administrator, signing in and signing out.

use actix_web::{
    HttpRequest, HttpResponse,
    http::{Method, StatusCode, header},
};
use askama::Template;

use super::{Config, ConsoleRequest, Fields, redirect, respond};
use crate::http::{
    pages::Frame,
    support::{Call, Problem, Reply, workload::off_worker},
};

const COOKIE: &str = "bonafide_session";

#[derive(Template)]
#[template(path = "console/sign_in.html", config = "assets/askama.toml")]
struct Page<'a> {
    frame: Frame,
    /// The link's secret, when this is the first administrator's page.
    set_up: Option<&'a str>,
    name: &'a str,
    fault: Option<&'a str>,
}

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

/// With an empty secret, it takes the cookie away.
fn with_session(call: &Call, secret: &str, path: &str) -> HttpResponse {
    let config = &call.context.app.config;
    let secure = if call.context.site.url.starts_with("https") {
        "; Secure"
    } else {
        ""
    };
    let ending = if secret.is_empty() { "; Max-Age=0" } else { "" };
    let cookie = format!(
        "{COOKIE}={secret}; Path={}/console; HttpOnly; SameSite=Strict{secure}{ending}",
        Frame::new(config, "").root
    );
    redirect(config, path)
        .insert_header((header::SET_COOKIE, cookie))
        .finish()
}

/// For whoever opens a page with no session.
pub fn invitation(problem: &Problem, request: &HttpRequest, config: &Config) -> HttpResponse {
    let fault = (request.method() == Method::POST)
        .then_some("your session had ended, so nothing was saved");
    let page = Page {
        frame: Frame::new(config, "Sign in"),
        set_up: None,
        name: "",
        fault,
    };
    respond(problem.status, &page).unwrap_or_else(|failure| HttpResponse::new(failure.status))
}

/// `attempt` is what a POST came to.
fn answer(
    call: &Call,
    fields: &Fields,
    set_up: Option<&str>,
    attempt: Option<Result<String, Problem>>,
) -> Reply {
    let fault = match attempt {
        Some(Ok(secret)) => return Ok(with_session(call, &secret, "")),
        other => other.and_then(Result::err),
    };
    let frame = Frame::new(
        &call.context.app.config,
        if set_up.is_some() {
            "Create the first administrator"
        } else {
            "Sign in"
        },
    );
    let page = Page {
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
    let (fields, app, address) = (
        Fields::of(&mut call).await?,
        call.context.app.clone(),
        call.context.caller.address,
    );
    let [name, password] = ["name", "password"].map(|name| fields.get(name).to_owned());
    let work = move || Ok(app.sessions.sign_in(&name, &password, address)?);
    let attempt = if call.request.method() == Method::POST {
        Some(off_worker(work).await)
    } else {
        None
    };
    answer(&call, &fields, None, attempt)
}

pub async fn set_up(mut call: Call) -> Reply {
    let (fields, app, address) = (
        Fields::of(&mut call).await?,
        call.context.app.clone(),
        call.context.caller.address,
    );
    let [secret, name, password, again] =
        ["secret", "name", "password", "again"].map(|name| fields.get(name).to_owned());
    if !app.sessions.may_set_up(&secret)? {
        return Err(Problem::forbidden(
            "this link is used up or out of date. While there is no administrator, each start prints a new one",
        ));
    }
    let work = move || match password == again {
        true => Ok(app.sessions.set_up(&secret, &name, &password, address)?),
        false => Err(Problem::bad_request("the two passwords differ")),
    };
    let attempt = if call.request.method() == Method::POST {
        Some(off_worker(work).await)
    } else {
        None
    };
    answer(&call, &fields, Some(fields.get("secret")), attempt)
}

pub async fn sign_out(call: Call) -> Reply {
    let (response, secret) = (
        with_session(&call, "", "/sign-in"),
        session_secret(&call.request).to_owned(),
    );
    ConsoleRequest::of(call, |_| true)
        .await?
        .app
        .sessions
        .end(&secret);
    Ok(response)
}
