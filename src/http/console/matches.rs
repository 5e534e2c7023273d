//! Links and possible exclusions, for a person to confirm or dismiss.

use askama::Template;

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse};
use crate::{
    app::commands,
    domain::{
        directory::decisions::StaffAnswer,
        registry::{Exclusion, Question, StaffDecision},
    },
    http::{pages::Frame, support::Problem},
    services::screening::OpenQuestion,
    storage::{
        index::Query,
        ledger::Record,
        log::{Seq, Space},
    },
};

const MOST_SHOWN: usize = 100;

#[derive(Template)]
#[template(path = "console/matches.html", config = "assets/askama.toml")]
struct MatchesPage {
    frame: Frame,
    layout: ConsoleLayout,
    total: usize,
    rows: Vec<QuestionRow>,
    /// The latest decisions, newest first.
    decided: Vec<DecidedRow>,
}

struct DecidedRow {
    row: QuestionRow,
    is_confirmed: bool,
}

struct QuestionRow {
    asked: String,
    details: String,
    /// The [`Question`] in JSON, which the form sends back.
    json: String,
}

fn row(question: &Question, details: String) -> Result<QuestionRow, Problem> {
    let asked = match question {
        Question::Link { license, npi } => {
            format!("Is the license {license} held by the NPI {npi}?")
        }
        Question::Exclusion { subject, .. } => {
            format!("Is the holder of {subject} this excluded person?")
        }
        Question::Namesake { name, .. } => format!("Is {name} this excluded person?"),
    };
    Ok(QuestionRow {
        asked,
        details,
        json: serde_json::to_string(question)?,
    })
}

pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let snapshot = request.context.app.ledger.snapshot();
    let (frame, layout) = request.layout("Matches", "/matches");
    let open = request.context.app.questions.open(&snapshot)?;
    let mut decided = Vec::new();
    let mut entries = Vec::new();
    for space in [Space::Public, Space::Operator] {
        let decisions = Query::kind(StaffDecision::KIND);
        entries.extend(snapshot.newest(space, &decisions, Seq::MAX, MOST_SHOWN)?);
    }
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.seq));
    for entry in entries.iter().take(MOST_SHOWN) {
        let StaffDecision {
            question,
            is_confirmed,
            decided_on,
            reason,
            ..
        } = entry.parse()?;
        let exclusion = match question.case() {
            Some(case) => Exclusion::of_case(&snapshot, case)?.pop(),
            None => None,
        };
        let about = exclusion.map_or(String::new(), |exclusion| format!("{exclusion} · "));
        decided.push(DecidedRow {
            row: row(&question, format!("{about}Decided {decided_on}. {reason}"))?,
            is_confirmed,
        });
    }
    let total = open.len();
    let rows = open
        .into_iter()
        .take(MOST_SHOWN)
        .map(|OpenQuestion { question, text }| row(&question, text));
    ConsoleResponse::page(&MatchesPage {
        frame,
        layout,
        total,
        rows: rows.collect::<Result<_, _>>()?,
        decided,
    })
}

pub fn decide(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let incomplete = || Problem::bad_request("the form names no question and answer");
    let fields = &request.fields;
    let question = serde_json::from_str(fields.get("question")).map_err(|_| incomplete())?;
    let is_confirmed = fields.get("confirmed").parse().map_err(|_| incomplete())?;
    let finding = StaffAnswer {
        question,
        is_confirmed,
        reason: fields.get("reason").into(),
        allows_other_name: false,
        may_overrule: fields.has("overrule", true),
    };
    commands::decide(&request.context.app, &request.session.caller, finding)?;
    Ok(ConsoleResponse::Redirect("/matches".into()))
}
