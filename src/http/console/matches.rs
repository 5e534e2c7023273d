//! Links and possible exclusions, for a person to confirm or dismiss.

use askama::Template;

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse};
use crate::{
    app::commands,
    domain::{
        directory::facts::Finding,
        registry::{Decision, Exclusion, Question},
    },
    http::{pages::Frame, support::Problem},
    services::screening::OpenQuestion,
    storage::{index::Query, ledger::Record, log::Seq},
};

const MOST_SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "console/matches.html", config = "assets/askama.toml")]
struct Page {
    frame: Frame,
    desk: ConsoleLayout,
    total: usize,
    rows: Vec<Row>,
    /// Newest first, each with whether it was confirmed.
    decided: Vec<(Row, bool)>,
}

struct Row {
    asked: String,
    details: String,
    /// The [`Question`], as the form sends it back.
    json: String,
}

fn row(question: &Question, details: String) -> Result<Row, Problem> {
    let asked = match question {
        Question::Link { license, npi } => {
            format!("Is the license {license} held by the NPI {npi}?")
        }
        Question::Exclusion { subject, .. } => {
            format!("Is the holder of {subject} this excluded person?")
        }
    };
    Ok(Row {
        asked,
        details,
        json: serde_json::to_string(question)?,
    })
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (snapshot, (frame, desk)) = (
        visit.app.ledger.snapshot(),
        visit.desk("Matches", "/matches"),
    );
    let (open, mut decided) = (visit.app.questions.open(&snapshot)?, Vec::new());
    for entry in snapshot.newest(
        Decision::SPACE,
        &Query::kind(Decision::KIND),
        Seq::MAX,
        MOST_SHOWN,
    )? {
        let Decision {
            question,
            is_confirmed,
            decided_on,
        } = entry.parse()?;
        let exclusion = match &question {
            Question::Exclusion { case, .. } => Exclusion::of_case(&snapshot, case)?.pop(),
            Question::Link { .. } => None,
        };
        let about = exclusion.map_or(String::new(), |exclusion| format!("{exclusion} · "));
        decided.push((
            row(&question, format!("{about}Decided {decided_on}"))?,
            is_confirmed,
        ));
    }
    let total = open.len();
    let rows = open
        .into_iter()
        .take(MOST_SHOWN)
        .map(|OpenQuestion { question, text }| row(&question, text));
    ConsoleResponse::page(&Page {
        frame,
        desk,
        total,
        rows: rows.collect::<Result<_, _>>()?,
        decided,
    })
}

pub fn decide(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let given = serde_json::from_str(visit.fields.get("question"))
        .ok()
        .zip(visit.fields.get("confirmed").parse().ok());
    let (question, is_confirmed) =
        given.ok_or_else(|| Problem::bad_request("the form names no question and answer"))?;
    let finding = Finding {
        question,
        is_confirmed,
        allows_other_name: false,
        may_overrule: visit.fields.has("overrule", true),
    };
    commands::decide(&visit.app, &visit.session.caller, finding)?;
    Ok(ConsoleResponse::Elsewhere("/matches".into()))
}
