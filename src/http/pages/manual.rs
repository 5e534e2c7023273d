//! The manual, from `docs/`, with this server's address in its examples.

use actix_web::http::StatusCode;
use askama::Template;
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use super::{Frame, respond};
use crate::http::support::{Call, Problem, Reply};

/// Pairs each name with the text of its Markdown file in `docs/`.
macro_rules! topics {
    ($($name:literal),*) => {
        [$(($name, include_str!(concat!("../../../docs/", $name, ".md")))),*]
    };
}

const TOPICS: &[(&str, &str)] = &topics!(
    "tutorial",
    "importing",
    "rosters",
    "statuses",
    "national-files",
    "exclusion-lists",
    "screening",
    "standing",
    "web-pages",
    "licenses",
    "directory",
    "searching",
    "bulk-data",
    "sync",
    "subscriptions",
    "prior-auth",
    "decisions",
    "claims",
    "staff",
    "restrictions",
    "access",
    "audit",
    "serving",
    "going-public",
    "limits",
    "standards",
    "backups",
    "damage",
    "performance",
    "architecture",
    "contributing",
    "testing"
);
/// These pages state the default addresses as facts, so the addresses are not replaced there.
const TOPICS_ABOUT_DEFAULTS: [&str; 2] = ["serving", "access"];
/// The label and path of each API, for the manual's first page.
const BASES: [(&str, &str); 7] = [
    ("License status (MLVS)", "/license"),
    ("FHIR directory, and prior authorization", "/fhir"),
    ("Prior authorization (PAS 2.2)", "/pas/2.2/fhir"),
    ("Patient rosters and claims (DPC)", "/api/v1"),
    ("Staff (SCIM)", "/scim/v2"),
    ("NPPES registry", "/api/?version=2.1"),
    ("Tokens (SMART)", "/auth/token"),
];

#[derive(Template)]
#[template(path = "manual.html", config = "assets/askama.toml")]
struct ManualPage<'a> {
    frame: Frame,
    site: &'a str,
    /// The rendered topic, or `None` on the manual's first page.
    html: Option<String>,
}

fn title(markdown: &str) -> &str {
    markdown
        .lines()
        .next()
        .unwrap_or_default()
        .trim_start_matches("# ")
}

pub async fn page(call: Call) -> Reply {
    let config = &call.context.app.config;
    let site = call.context.site.url.as_str();
    let topic = TOPICS
        .iter()
        .find(|(name, _)| *name == call.segment(0))
        .map(|(_, markdown)| *markdown);
    if topic.is_none() && !call.segments.is_empty() {
        return Err(Problem::not_found("the manual has no such page"));
    }
    let frame = Frame::new(config, topic.map_or("Manual", title));
    let site_in_examples = if TOPICS_ABOUT_DEFAULTS.contains(&call.segment(0)) {
        None
    } else {
        Some(site)
    };
    let html = topic.map(|markdown| to_html(markdown, site_in_examples));
    respond(StatusCode::OK, &ManualPage { frame, site, html })
}

/// Makes the id of the heading with which `events` starts. It is made as GitHub makes it, so that
/// one link serves in both places.
fn anchor(events: &[Event]) -> String {
    let mut words = String::new();
    for event in events {
        match event {
            Event::End(TagEnd::Heading(_)) => break,
            Event::Text(text) | Event::Code(text) => words.push_str(text),
            _ => {}
        }
    }
    words
        .to_lowercase()
        .replace(' ', "-")
        .chars()
        .filter(|sign| sign.is_alphanumeric() || "-_".contains(*sign))
        .collect()
}

/// Renders a topic, with its links pointed at this server's pages. If `site` is given, it replaces
/// the default addresses in the text.
fn to_html(markdown: &str, site: Option<&str>) -> String {
    let events: Vec<_> = Parser::new_ext(markdown, Options::ENABLE_TABLES).collect();
    let shown = events.iter().cloned().enumerate().map(|(at, mut event)| {
        match (&mut event, site) {
            (Event::Start(Tag::Heading { id, .. }), _) => *id = Some(anchor(&events[at..]).into()),
            (Event::Start(Tag::Link { dest_url, .. }), _) => {
                *dest_url = dest_url
                    .replace("../config/", "../assets/")
                    .replace(".md", "")
                    .into()
            }
            (Event::Text(text) | Event::Code(text), Some(site)) => {
                *text = text
                    .replace("http://localhost:9000", site)
                    .replace("https://localhost:9443", site)
                    .into()
            }
            _ => {}
        }
        event
    });
    let mut html = String::new();
    pulldown_cmark::html::push_html(&mut html, shown);
    // What scrolls sideways on a phone must be within a keyboard's reach.
    html.replace("<pre>", "<pre tabindex=\"0\">")
        .replace("<table>", "<div class=\"table\" tabindex=\"0\"><table>")
        .replace("</table>", "</table></div>")
}
