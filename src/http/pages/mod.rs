//! The web pages. Those outside the console show what a caller with no token may see, whoever asks.

mod look_up;
mod manual;
pub(super) mod practitioner;
mod provider;

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode, header},
};
use askama::Template;

use crate::{
    app::config::Config,
    http::support::{Access, Call, Problem, Protocol, Reply, Route, call::content_etag},
};

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";
const ASSETS: [(&str, &str, &str); 7] = [
    (
        "bonafide.service",
        "text/plain; charset=utf-8",
        include_str!("../../../config/bonafide.service"),
    ),
    (
        "topics.toml",
        "text/plain; charset=utf-8",
        include_str!("../../../assets/topics.toml"),
    ),
    (
        "site.css",
        "text/css",
        include_str!("../../../assets/pages/site.css"),
    ),
    (
        "site.js",
        "text/javascript",
        include_str!("../../../assets/pages/site.js"),
    ),
    (
        "icon.svg",
        "image/svg+xml",
        include_str!("../../../assets/pages/icon.svg"),
    ),
    (
        "bonafide.toml",
        "text/plain; charset=utf-8",
        include_str!("../../../config/bonafide.toml"),
    ),
    (
        "prior-auth-rules.toml",
        "text/plain; charset=utf-8",
        include_str!("../../../config/prior-auth-rules.toml"),
    ),
];

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, config| problem_page(problem, config),
};

/// What every page has around it.
pub(super) struct Frame {
    pub title: String,
    pub site_name: String,
    /// The base URL's path, for a server behind a proxy. Usually empty.
    pub root: String,
}

#[derive(Template)]
#[template(path = "problem.html", config = "assets/askama.toml")]
struct ProblemPage<'a> {
    frame: Frame,
    cause: &'a str,
}

impl Frame {
    pub(super) fn new(config: &Config, title: impl Into<String>) -> Self {
        let root = url::Url::parse(&config.base_url)
            .map_or(String::new(), |url| url.path().trim_end_matches('/').into());
        Self {
            title: title.into(),
            site_name: config.site_name.clone(),
            root,
        }
    }
}

pub(super) fn respond(status: StatusCode, page: &impl Template) -> Reply {
    Ok(respond_with(
        status,
        page.render().map_err(Problem::internal)?,
    ))
}

pub(super) fn respond_with(status: StatusCode, html: String) -> HttpResponse {
    HttpResponse::build(status)
        .content_type("text/html; charset=utf-8")
        .insert_header((header::CONTENT_SECURITY_POLICY, POLICY))
        .insert_header((header::REFERRER_POLICY, "same-origin"))
        .body(html)
}

pub(super) fn problem_page(problem: &Problem, config: &Config) -> HttpResponse {
    let page = ProblemPage {
        frame: Frame::new(config, problem.status.canonical_reason().unwrap_or("Error")),
        cause: &problem.message,
    };
    respond(problem.status, &page).unwrap_or_else(|failure| HttpResponse::new(failure.status))
}

async fn asset(call: Call) -> Reply {
    let Some((_, media_type, text)) = ASSETS.iter().find(|(name, ..)| *name == call.segment(0))
    else {
        return Err(Problem::not_found("there is no such file"));
    };
    let etag = content_etag(text);
    Ok(crate::http::support::with_header(
        call.unless_cached(etag, media_type, text.as_bytes().into()),
        header::CACHE_CONTROL,
        "no-cache".into(),
    ))
}

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(&PROTOCOL, Method::GET, "/", look_up::page).access(Access::PublicData),
        Route::new(&PROTOCOL, Method::GET, "/provider/{id}", provider::page)
            .access(Access::PublicData),
        Route::new(&PROTOCOL, Method::GET, "/docs", manual::page).access(Access::Anyone),
        Route::new(&PROTOCOL, Method::GET, "/docs/{topic}", manual::page).access(Access::Anyone),
        Route::new(&PROTOCOL, Method::GET, "/assets/{file}", asset).access(Access::Anyone),
    ]
}
