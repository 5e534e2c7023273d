//! Links and possible exclusions, for a person to confirm or dismiss.

use askama::Template;

use super::{Desk, Frame, Problem, Shown, Visit};
use crate::{commands, directory::facts::Finding, registry::Question, screening::OpenQuestion};

const MOST_SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "console/matches.html")]
struct Page {
    frame: Frame,
    desk: Desk,
    total: usize,
    rows: Vec<Row>,
}

struct Row {
    asked: String,
    details: String,
    /// The [`Question`], as the form sends it back.
    json: String,
}

pub fn page(visit: &Visit) -> Result<Shown, Problem> {
    let (open, (frame, desk)) =
        (visit.appliance.questions.open(&visit.appliance.ledger.snapshot())?, visit.desk("Matches", "/matches"));
    let row = |OpenQuestion { question, text }: OpenQuestion| {
        let asked = match &question {
            Question::Link { license, npi } => format!("Is the license {license} held by the NPI {npi}?"),
            Question::Exclusion { subject, .. } => format!("Is the holder of {subject} this excluded person?"),
        };
        Ok(Row { asked, details: text, json: serde_json::to_string(&question)? })
    };
    Shown::page(&Page {
        frame,
        desk,
        total: open.len(),
        rows: open.into_iter().take(MOST_SHOWN).map(row).collect::<Result<_, Problem>>()?,
    })
}

pub fn decide(visit: &Visit) -> Result<Shown, Problem> {
    let given = serde_json::from_str(visit.fields.get("question")).ok().zip(visit.fields.get("confirmed").parse().ok());
    let (question, is_confirmed) =
        given.ok_or_else(|| Problem::bad_request("the form names no question and answer"))?;
    commands::decide(
        &visit.appliance,
        &visit.session.caller,
        Finding { question, is_confirmed, allows_other_name: false },
    )?;
    Ok(Shown::Elsewhere("/matches".into()))
}
