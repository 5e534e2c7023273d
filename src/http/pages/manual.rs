//! The manual, from `docs/`, with this server's address in its examples.

use actix_web::http::StatusCode;
use askama::Template;
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

use super::{Frame, respond};
use crate::http::support::{Call, Problem, Reply};

macro_rules! topics {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../../docs/", $name, ".md")))),*] };
}

const TOPICS: &[(&str, &str)] = &topics!(
    "tutorial",
    "importing",
    "rosters",
    "statuses",
    "national-files",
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
    "performance",
    "architecture",
    "testing"
);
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
struct Page<'a> {
    frame: Frame,
    site: &'a str,
    /// None on the first page.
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
    let (config, site) = (&call.context.app.config, &call.context.site.url);
    let topic = TOPICS
        .iter()
        .find(|(name, _)| *name == call.segment(0))
        .map(|(_, markdown)| *markdown);
    if topic.is_none() && !call.segments.is_empty() {
        return Err(Problem::not_found("the manual has no such page"));
    }
    let frame = Frame::new(config, topic.map_or("Manual", title));
    // These two pages state the default addresses as facts.
    let own = Some(site.as_str()).filter(|_| !["serving", "access"].contains(&call.segment(0)));
    respond(
        StatusCode::OK,
        &Page {
            html: topic.map(|markdown| html(markdown, own)),
            frame,
            site,
        },
    )
}

/// As GitHub makes it, so that one link serves in both places.
fn anchor(rest: &[Event]) -> String {
    let heading = rest
        .iter()
        .take_while(|event| !matches!(event, Event::End(TagEnd::Heading(_))));
    let words: String = heading
        .filter_map(|event| {
            if let Event::Text(text) | Event::Code(text) = event {
                Some(&**text)
            } else {
                None
            }
        })
        .collect();
    words
        .to_lowercase()
        .replace(' ', "-")
        .chars()
        .filter(|sign| sign.is_alphanumeric() || "-_".contains(*sign))
        .collect()
}

fn html(markdown: &str, site: Option<&str>) -> String {
    let (events, mut html) = (
        Vec::from_iter(Parser::new_ext(markdown, Options::ENABLE_TABLES)),
        String::new(),
    );
    let shown = events.iter().cloned().enumerate().map(|(at, mut event)| {
        match (&mut event, site) {
            (Event::Start(Tag::Heading { id, .. }), _) => *id = Some(anchor(&events[at..]).into()),
            (Event::Start(Tag::Link { dest_url, .. }), _) => {
                *dest_url = dest_url
                    .replace("../../../config/", "../../../assets/")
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
    pulldown_cmark::html::push_html(&mut html, shown);
    // What scrolls sideways on a phone must be within a keyboard's reach.
    html.replace("<pre>", "<pre tabindex=\"0\">")
        .replace("<table>", "<div class=\"table\" tabindex=\"0\"><table>")
        .replace("</table>", "</table></div>")
}
