//! `check`, `review` and `history`.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::{Subcommand, ValueEnum};
use serde_json::json;

use super::{Context, Ending, dispatch, output};
use crate::{
    commands::{Command, Event},
    ingest,
    registry::{LicenseCode, Npi, Question, Subject},
    screening::{Screened, Screening},
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Answer {
    Confirm,
    Dismiss,
}

#[derive(Subcommand)]
pub enum Review {
    /// List the links and possible exclusions that await a decision, for the licenses on file
    List,
    /// Say whether a license is an NPI's
    Link { answer: Answer, license: LicenseCode, npi: Npi },
    /// Say whether a possible exclusion is this provider's
    Exclusion {
        answer: Answer,
        #[arg(value_name = "NPI|CODE")]
        provider: Subject,
        /// Its id, as `check` and `review list` give it
        exclusion: String,
    },
}

/// Runs a command that answers with one event.
fn ask<T>(context: &Context, command: Command, inputs: &[ingest::Input], pick: fn(Event) -> Option<T>) -> Result<T> {
    dispatch::require_folder(context)?;
    let mut answer = None;
    dispatch::run(context, command, inputs, &mut |event| {
        answer = pick(event).or(answer.take());
        Ok(())
    })?;
    answer.context("the command gave no answer")
}

pub fn check(context: &Context, what: &str, out: Option<PathBuf>) -> Result<Ending> {
    let is_list = Path::new(what).exists();
    let subject = (!is_list)
        .then(|| what.parse::<Subject>().map_err(|cause| anyhow!("{cause}; nor is it a file")))
        .transpose()?;
    let inputs = if is_list { ingest::inputs_at(&[what.into()])? } else { Vec::new() };
    let screening = ask(context, Command::Check(subject), &inputs, |event| {
        if let Event::Screened(all) = event { Some(all) } else { None }
    })?;
    let report = (is_list || out.is_some()).then(|| write_report(&screening, out)).transpose()?;
    let flagged = screening.people.iter().filter(|person| person.needs_attention()).count();

    match (&screening.people[..], context.json) {
        ([only], true) if !is_list => {
            let mut answer = json!(only.assessment);
            (answer["checked_on"], answer["expiring"], answer["notes"]) =
                (json!(screening.checked_on), json!(only.expiring), json!(only.notes));
            answer["caveat"] = json!(screening.exclusion_list.caveat());
            output::json(&answer)?;
        }
        (_, true) => output::json(
            &json!({"report": report, "need_attention": flagged, "caveat": screening.exclusion_list.caveat(), "screening": screening}),
        )?,
        (people, false) => {
            people
                .iter()
                .filter(|person| !is_list || person.needs_attention() || !person.expiring.is_empty())
                .for_each(|person| show(person, is_list));
            let sources =
                if let ([only], false) = (people, is_list) { &only.assessment.sources } else { &screening.sources };
            sources
                .iter()
                .for_each(|source| output::line(format_args!("Source: {}", source.describe_age(screening.checked_on))));
            screening.exclusion_list.caveat().into_iter().for_each(output::line);
            report.iter().for_each(|path| {
                output::line(format_args!(
                    "{} screened, {flagged} need attention; the report is {}",
                    people.len(),
                    path.display()
                ))
            });
        }
    }
    Ok(if flagged > 0 || screening.exclusion_list.caveat().is_some() { Ending::DoneWithFindings } else { Ending::Done })
}

fn asked(person: &Screened) -> String {
    person.asked.iter().map(Subject::to_string).collect::<Vec<_>>().join(" ")
}

fn show(person: &Screened, is_list: bool) {
    let (assessment, line) =
        (&person.assessment, if is_list { format!("line {}: ", person.line) } else { String::new() });
    let name = if assessment.name.is_empty() { &person.listed_name } else { &assessment.name };
    output::line(format_args!("{line}{}: {}", format!("{} {name}", asked(person)).trim(), assessment.standing));
    assessment.reasons.iter().for_each(|reason| output::line(format_args!("  {reason}")));
    person.expiring.iter().chain(&person.notes).for_each(|note| output::line(format_args!("  {note}")));
}

fn write_report(screening: &Screening, out: Option<PathBuf>) -> Result<PathBuf> {
    let today = screening.checked_on;
    // An earlier report of the same day may be someone's evidence.
    let mut names = (1..).map(|count| {
        PathBuf::from(if count == 1 {
            format!("screening-{today}.csv")
        } else {
            format!("screening-{today}-{count}.csv")
        })
    });
    let path = out.or_else(|| names.find(|name| !name.exists())).unwrap_or_default();
    let write = || {
        let mut file = File::create(&path)?;
        // Without this mark, Excel shows accents wrongly.
        std::io::Write::write_all(&mut file, "\u{feff}".as_bytes())?;
        let mut writer = csv::Writer::from_writer(file);
        writer.write_record(
            "checked_on line listed_name asked name_on_file npi standing reasons exclusion_list expiring notes sources"
                .split(' '),
        )?;
        for person in &screening.people {
            let assessment = &person.assessment;
            let cells = [
                today.to_string(),
                person.line.to_string(),
                person.listed_name.clone(),
                asked(person),
                assessment.name.clone(),
                assessment.npi.map(String::from).unwrap_or_default(),
                assessment.standing.to_string(),
                assessment.reasons.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "),
                assessment.exclusion_list.caveat().unwrap_or("checked").into(),
                person.expiring.join("; "),
                person.notes.join("; "),
                assessment.sources.iter().map(|source| source.describe_age(today)).collect::<Vec<_>>().join("; "),
            ];
            writer.write_record(cells.map(as_text_cell))?;
        }
        writer.flush().map_err(anyhow::Error::from)
    };
    write().with_context(|| format!("cannot write {}", path.display())).map(|()| path)
}

/// A spreadsheet would run a cell that starts like a formula.
fn as_text_cell(cell: String) -> String {
    if cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']) {
        format!("'{cell}")
    } else {
        cell
    }
}

pub fn review(context: &Context, review: Review) -> Result<Ending> {
    let (question, answer) = match review {
        Review::List => return list_questions(context),
        Review::Link { answer, license, npi } => (Question::Link { license, npi }, answer),
        Review::Exclusion { answer, provider, exclusion } => {
            (Question::Exclusion { subject: provider, case: exclusion }, answer)
        }
    };
    let command = Command::Decide { question, is_confirmed: answer == Answer::Confirm };
    let decision =
        ask(context, command, &[], |event| if let Event::Decided(decision) = event { Some(decision) } else { None })?;
    if context.json {
        output::json(&decision)?;
    } else {
        output::line(if decision.is_confirmed { "Confirmed." } else { "Dismissed." });
    }
    Ok(Ending::Done)
}

fn list_questions(context: &Context) -> Result<Ending> {
    let open =
        ask(
            context,
            Command::Questions,
            &[],
            |event| if let Event::Questions(open) = event { Some(open) } else { None },
        )?;
    if context.json {
        output::json(&open)?;
    } else if open.is_empty() {
        output::line("No license on file awaits a decision. For a provider without one, use bonafide check.");
    }
    for item in open.iter().filter(|_| !context.json) {
        output::line(&item.text);
        output::line(match &item.question {
            Question::Link { license, npi } => format!("  bonafide review link confirm|dismiss {license} {npi}"),
            Question::Exclusion { subject, case } => {
                format!("  bonafide review exclusion confirm|dismiss {subject} {case}")
            }
        });
    }
    Ok(if open.is_empty() { Ending::Done } else { Ending::DoneWithFindings })
}

pub fn history(context: &Context, code: LicenseCode) -> Result<Ending> {
    let revisions = ask(context, Command::History(code.clone()), &[], |event| {
        if let Event::History(all) = event { Some(all) } else { None }
    })?;
    ensure!(!revisions.is_empty(), "no license {code} is on file");
    if context.json {
        output::json(&revisions)?;
    }
    for revision in revisions.iter().filter(|_| !context.json) {
        let origin =
            revision.origin.as_ref().map_or(String::new(), |origin| format!("  {}, row {}", origin.file, origin.row));
        output::line(format_args!("{:.0}{origin}", revision.time));
        for change in &revision.changes {
            let from = if change.from.is_null() { String::new() } else { format!("{} -> ", change.from) };
            output::line(format_args!("  {}: {from}{}", change.field, change.to));
        }
    }
    Ok(Ending::Done)
}
