//! The public web pages, and what they share with the console. They show only what a caller with no
//! token may see, whoever asks.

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
    http::support::{
        Access, Call, Problem, Protocol, Reply, Route, call::content_etag, with_header,
    },
};

const CONTENT_POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; \
    img-src 'self'; connect-src 'self'; form-action 'self'; base-uri 'none'; \
    frame-ancestors 'none'";
const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// A file that is compiled in, and served under `/assets`.
struct Asset {
    name: &'static str,
    media_type: &'static str,
    text: &'static str,
}

const ASSETS: [Asset; 7] = [
    Asset {
        name: "bonafide.service",
        media_type: PLAIN_TEXT,
        text: include_str!("../../../config/bonafide.service"),
    },
    Asset {
        name: "topics.toml",
        media_type: PLAIN_TEXT,
        text: include_str!("../../../assets/topics.toml"),
    },
    Asset {
        name: "site.css",
        media_type: "text/css",
        text: include_str!("../../../assets/pages/site.css"),
    },
    Asset {
        name: "site.js",
        media_type: "text/javascript",
        text: include_str!("../../../assets/pages/site.js"),
    },
    Asset {
        name: "icon.svg",
        media_type: "image/svg+xml",
        text: include_str!("../../../assets/pages/icon.svg"),
    },
    Asset {
        name: "bonafide.toml",
        media_type: PLAIN_TEXT,
        text: include_str!("../../../config/bonafide.toml"),
    },
    Asset {
        name: "prior-auth-rules.toml",
        media_type: PLAIN_TEXT,
        text: include_str!("../../../config/prior-auth-rules.toml"),
    },
];

pub static PROTOCOL: Protocol = Protocol {
    render_problem: |problem, _, config| problem_page(problem, config),
};

/// The values that `frame.html` needs. Every page's template struct has one, in the field `frame`.
pub(super) struct Frame {
    pub title: String,
    pub site_name: String,
    /// The path of the base URL, which starts every link. It is empty unless a proxy serves the
    /// site below a path.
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

/// Answers with HTML, under a policy that lets the browser load nothing from other sites.
pub(super) fn respond_with(status: StatusCode, html: String) -> HttpResponse {
    HttpResponse::build(status)
        .content_type("text/html; charset=utf-8")
        .insert_header((header::CONTENT_SECURITY_POLICY, CONTENT_POLICY))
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
    let Some(asset) = ASSETS.iter().find(|asset| asset.name == call.segment(0)) else {
        return Err(Problem::not_found("there is no such file"));
    };
    let etag = content_etag(asset.text);
    let response = call.unless_cached(etag, asset.media_type, asset.text.as_bytes().into());
    Ok(with_header(
        response,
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
