//! Screening an uploaded staff list. Nothing of it is kept.

use askama::Template;
use base64::{Engine, engine::general_purpose::STANDARD};

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, Item};
use crate::{
    domain::registry::Standing,
    http::{pages::Frame, support::Problem},
    services::{
        import::staff_list,
        screening::{self, Screened, Screening},
    },
    system::clock::utc_date,
};

const MOST_SHOWN: usize = 500;

#[derive(Template)]
#[template(path = "console/screening.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: ConsoleLayout,
    outcome: Option<Outcome>,
}

struct Outcome {
    screening: Screening,
    flagged: usize,
    /// Those who need attention first.
    people: Vec<Item>,
    /// The CSV in base64, so that the page itself holds the download.
    report: String,
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (frame, desk) = visit.desk("Screening", "/screening");
    ConsoleResponse::page(&Page {
        frame,
        desk,
        outcome: None,
    })
}

fn item(person: &Screened) -> Item {
    let (assessment, standing) = (&person.assessment, person.assessment.standing);
    let name = if person.listed_name.is_empty() {
        &assessment.name
    } else {
        &person.listed_name
    };
    let reasons = assessment.reasons.iter().map(|reason| reason.text.clone());
    let tone = match standing {
        _ if !person.needs_attention() => "good",
        Standing::Barred => "barred",
        _ => "review",
    };
    let doubt = if standing == Standing::Good && person.needs_attention() {
        ", with a doubt"
    } else {
        ""
    };
    Item {
        title: format!("Line {}: {name} {}", person.line, person.asked_as_text()),
        lines: reasons
            .chain(person.notes.clone())
            .chain(person.expiring.clone())
            .collect(),
        badge: Some((tone, [assessment.cause.as_str(), doubt].concat())),
        ..Item::default()
    }
}

pub fn screen(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (ledger, today) = (&visit.app.ledger, utc_date(visit.app.clock.now()));
    let staff = staff_list::read(&*visit.upload()?, &ledger.folder().scratch())
        .map_err(|error| Problem::bad_request(format!("{error:#}")))?;
    let mut screening = screening::screen(&ledger.snapshot(), staff, today)?;
    let report = STANDARD.encode(screening.to_csv()?);
    screening.people.sort_by_key(|person| {
        (
            !person.needs_attention(),
            person.assessment.standing,
            person.expiring.is_empty(),
        )
    });
    let (people, flagged) = (
        screening.people.iter().take(MOST_SHOWN).map(item).collect(),
        screening
            .people
            .iter()
            .filter(|person| person.needs_attention())
            .count(),
    );
    let (frame, desk) = visit.desk("Screening", "/screening");
    ConsoleResponse::page(&Page {
        frame,
        desk,
        outcome: Some(Outcome {
            screening,
            flagged,
            people,
            report,
        }),
    })
}
