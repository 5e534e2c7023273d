//! The page that screens an uploaded staff list. Nothing of the list is kept.

use askama::Template;
use base64::{Engine, engine::general_purpose::STANDARD};

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse};
use crate::{
    app::commands,
    domain::registry::Standing,
    http::{pages::Frame, support::Problem},
    services::screening::{ScreenedPerson, Screening},
    storage::StorageError,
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
    /// The people shown, worst first.
    people: Vec<PersonCard>,
    /// The report as CSV in base64. The page itself holds the download, so the server keeps
    /// nothing.
    report: String,
}

struct PersonCard {
    title: String,
    /// The CSS class of the finding's badge.
    tone: &'static str,
    finding: String,
    lines: Vec<String>,
    matches: Vec<MatchToDecide>,
}

struct MatchToDecide {
    text: String,
    /// The question in JSON, which the form sends to the page of matches.
    question: String,
}

pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (frame, layout) = request.layout("Screening", "/screening");
    ConsoleResponse::page(&ScreeningPage {
        frame,
        layout,
        outcome: None,
    })
}

fn card(person: &ScreenedPerson) -> Result<PersonCard, Problem> {
    let assessment = &person.assessment;
    let name = if person.listed_name.is_empty() {
        &assessment.name
    } else {
        &person.listed_name
    };
    let tone = if !person.needs_attention() {
        "good"
    } else if assessment.standing == Standing::Barred {
        "barred"
    } else {
        "review"
    };
    let mut matches = Vec::new();
    for (question, reason) in person.open_matches() {
        matches.push(MatchToDecide {
            text: reason.text.clone(),
            question: serde_json::to_string(&question)?,
        });
    }
    let mut lines: Vec<_> = person.reasons().map(|reason| reason.text.clone()).collect();
    lines.retain(|line| matches.iter().all(|open| open.text != *line));
    lines.extend([&person.notes[..], &person.remarks, &person.expiring].concat());
    Ok(PersonCard {
        title: format!("{name} {} ({})", person.asked_as_text(), person.place()),
        tone,
        finding: person.finding().into(),
        lines,
        matches,
    })
}

pub fn screen(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let upload = request.upload()?;
    let screening =
        commands::screen::staff_lists(&request.context.app, &request.session.caller, &[&upload])
            .map_err(|error| match error.downcast::<StorageError>() {
                Ok(failure) => failure.into(),
                Err(fault) => Problem::bad_request(format!("{fault:#}")),
            })?;
    let report = STANDARD.encode(screening.to_csv()?);
    let shown = screening.worst_first().into_iter().take(MOST_SHOWN);
    let people = shown.map(card).collect::<Result<_, _>>()?;
    let (frame, layout) = request.layout("Screening", "/screening");
    ConsoleResponse::page(&ScreeningPage {
        frame,
        layout,
        outcome: Some(ScreeningOutcome {
            screening,
            people,
            report,
        }),
    })
}
