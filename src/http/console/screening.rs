//! The page that screens an uploaded staff list. Nothing of the list is kept.

use askama::Template;
use base64::{Engine, engine::general_purpose::STANDARD};

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, ListItem};
use crate::{
    domain::registry::Standing,
    http::{pages::Frame, support::Problem},
    services::{
        import::staff_list,
        screening::{self, ScreenedPerson, Screening},
    },
    system::clock::utc_date,
};

const MOST_SHOWN: usize = 500;

#[derive(Template)]
#[template(path = "console/screening.html", config = "assets/askama.toml")]
struct ScreeningPage {
    frame: Frame,
    layout: ConsoleLayout,
    outcome: Option<ScreeningOutcome>,
}

struct ScreeningOutcome {
    screening: Screening,
    /// The number of people who need attention.
    flagged: usize,
    /// The people shown, with those who need attention first.
    people: Vec<ListItem>,
    /// The report as CSV in base64. The page itself holds the download, so the server keeps
    /// nothing.
    report: String,
}

pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (frame, layout) = request.layout("Screening", "/screening");
    ConsoleResponse::page(&ScreeningPage {
        frame,
        layout,
        outcome: None,
    })
}

fn item(person: &ScreenedPerson) -> ListItem {
    let assessment = &person.assessment;
    let standing = assessment.standing;
    let name = if person.listed_name.is_empty() {
        &assessment.name
    } else {
        &person.listed_name
    };
    let reasons = assessment.reasons.iter().map(|reason| reason.text.clone());
    let tone = if !person.needs_attention() {
        "good"
    } else if standing == Standing::Barred {
        "barred"
    } else {
        "review"
    };
    let doubt = if standing == Standing::Good && person.needs_attention() {
        ", with a doubt"
    } else {
        ""
    };
    ListItem {
        title: format!("Line {}: {name} {}", person.line, person.asked_as_text()),
        lines: reasons
            .chain(person.notes.clone())
            .chain(person.expiring.clone())
            .collect(),
        badge: Some((tone, [assessment.cause.as_str(), doubt].concat())),
        ..ListItem::default()
    }
}

pub fn screen(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let ledger = &request.context.app.ledger;
    let today = utc_date(request.context.app.clock.now());
    let staff = staff_list::read(&*request.upload()?, &ledger.folder().scratch())
        .map_err(|error| Problem::bad_request(format!("{error:#}")))?;
    let mut screening = screening::screen(&ledger.snapshot(), staff, today)?;
    let report = STANDARD.encode(screening.to_csv()?);
    // The report keeps the list's order, but the page has the most urgent first.
    screening.people.sort_by_key(|person| {
        (
            !person.needs_attention(),
            person.assessment.standing,
            person.expiring.is_empty(),
        )
    });
    let people = screening.people.iter().take(MOST_SHOWN).map(item).collect();
    let flagged = screening
        .people
        .iter()
        .filter(|person| person.needs_attention())
        .count();
    let (frame, layout) = request.layout("Screening", "/screening");
    ConsoleResponse::page(&ScreeningPage {
        frame,
        layout,
        outcome: Some(ScreeningOutcome {
            screening,
            flagged,
            people,
            report,
        }),
    })
}
