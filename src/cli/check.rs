//! `check`, `review` and `history`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context as _, Result, anyhow, ensure};
use clap::{Subcommand, ValueEnum};
use serde_json::json;

use super::{Context, Ending, dispatch::ask, output};
use crate::{
    app::commands::{Command, Event},
    domain::{
        directory::facts::Finding,
        registry::{LicenseCode, Npi, Question, Subject},
    },
    services::{
        import,
        screening::{Screened, Screening},
    },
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
    Link {
        answer: Answer,
        license: LicenseCode,
        npi: Npi,
    },
    /// Say whether a possible exclusion is this provider's
    Exclusion {
        answer: Answer,
        #[arg(value_name = "NPI|CODE")]
        provider: Subject,
        /// Its id, as `check` and `review list` give it
        exclusion: String,
        /// Confirm it although no name on file is the excluded person's
        #[arg(long)]
        other_name: bool,
    },
}

pub fn check(context: &Context, what: &str, out: Option<PathBuf>) -> Result<Ending> {
    let is_list = Path::new(what).exists();
    let subject = (!is_list)
        .then(|| {
            what.parse::<Subject>()
                .map_err(|cause| anyhow!("{cause}; nor is it a file"))
        })
        .transpose()?;
    let inputs = if is_list {
        import::inputs_at(&[what.into()])?
    } else {
        Vec::new()
    };
    let screening = ask(context, Command::Check(subject), &inputs, |event| {
        if let Event::Screened(all) = event {
            Some(all)
        } else {
            None
        }
    })?;
    let report = (is_list || out.is_some())
        .then(|| write_report(&screening, out))
        .transpose()?;
    let flagged = screening
        .people
        .iter()
        .filter(|person| person.needs_attention())
        .count();

    match (&screening.people[..], context.json) {
        ([only], true) if !is_list => {
            let mut answer = json!(only.assessment);
            (answer["checked_on"], answer["expiring"], answer["notes"]) = (
                json!(screening.checked_on),
                json!(only.expiring),
                json!(only.notes),
            );
            answer["caveat"] = json!(screening.exclusion_list.caveat());
            output::json(&answer)?;
        }
        (_, true) => output::json(
            &json!({"report": report, "need_attention": flagged, "caveat": screening.exclusion_list.caveat(), "screening": screening}),
        )?,
        (people, false) => {
            people
                .iter()
                .filter(|person| {
                    !is_list || person.needs_attention() || !person.expiring.is_empty()
                })
                .for_each(|person| show(person, is_list));
            let sources = if let ([only], false) = (people, is_list) {
                &only.assessment.sources
            } else {
                &screening.sources
            };
            sources.iter().for_each(|source| {
                output::line(format_args!(
                    "Source: {}",
                    source.describe_age(screening.checked_on)
                ))
            });
            screening
                .exclusion_list
                .caveat()
                .into_iter()
                .for_each(output::line);
            report.iter().for_each(|path| {
                output::line(format_args!(
                    "{} screened, {flagged} need attention; the report is {}",
                    people.len(),
                    path.display()
                ))
            });
        }
    }
    Ok(
        if flagged > 0 || screening.exclusion_list.caveat().is_some() {
            Ending::DoneWithFindings
        } else {
            Ending::Done
        },
    )
}

fn show(person: &Screened, is_list: bool) {
    let (assessment, line) = (
        &person.assessment,
        if is_list {
            format!("line {}: ", person.line)
        } else {
            String::new()
        },
    );
    let name = if assessment.name.is_empty() {
        &person.listed_name
    } else {
        &assessment.name
    };
    output::line(format_args!(
        "{line}{}: {}",
        format!("{} {name}", person.asked_as_text()).trim(),
        assessment.standing
    ));
    assessment
        .reasons
        .iter()
        .for_each(|reason| output::line(format_args!("  {reason}")));
    person
        .expiring
        .iter()
        .chain(&person.notes)
        .for_each(|note| output::line(format_args!("  {note}")));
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
    let path = out
        .or_else(|| names.find(|name| !name.exists()))
        .unwrap_or_default();
    let written = screening
        .to_csv()
        .and_then(|report| fs::write(&path, report));
    written
        .with_context(|| format!("cannot write {}", path.display()))
        .map(|()| path)
}

pub fn review(context: &Context, review: Review) -> Result<Ending> {
    let (question, answer, allows_other_name) = match review {
        Review::List => return list_questions(context),
        Review::Link {
            answer,
            license,
            npi,
        } => (Question::Link { license, npi }, answer, false),
        Review::Exclusion {
            answer,
            provider,
            exclusion,
            other_name,
        } => (
            Question::Exclusion {
                subject: provider,
                case: exclusion,
            },
            answer,
            other_name,
        ),
    };
    let command = Command::Decide(Finding {
        question,
        is_confirmed: answer == Answer::Confirm,
        allows_other_name,
        may_overrule: true,
    });
    let decision = ask(context, command, &[], |event| {
        if let Event::Decided(decision) = event {
            Some(decision)
        } else {
            None
        }
    })?;
    if context.json {
        output::json(&decision)?;
    } else {
        output::line(if decision.is_confirmed {
            "Confirmed."
        } else {
            "Dismissed."
        });
    }
    Ok(Ending::Done)
}

fn list_questions(context: &Context) -> Result<Ending> {
    let open = ask(context, Command::Questions, &[], |event| {
        if let Event::Questions(open) = event {
            Some(open)
        } else {
            None
        }
    })?;
    if context.json {
        output::json(&open)?;
    } else if open.is_empty() {
        output::line(
            "No license on file awaits a decision. For a provider without one, use bonafide check.",
        );
    }
    for item in open.iter().filter(|_| !context.json) {
        output::line(&item.text);
        output::line(match &item.question {
            Question::Link { license, npi } => {
                format!("  bonafide review link confirm|dismiss {license} {npi}")
            }
            Question::Exclusion { subject, case } => {
                format!("  bonafide review exclusion confirm|dismiss {subject} {case}")
            }
        });
    }
    Ok(if open.is_empty() {
        Ending::Done
    } else {
        Ending::DoneWithFindings
    })
}

pub fn history(context: &Context, code: LicenseCode) -> Result<Ending> {
    let revisions = ask(context, Command::History(code.clone()), &[], |event| {
        if let Event::History(all) = event {
            Some(all)
        } else {
            None
        }
    })?;
    ensure!(!revisions.is_empty(), "no license {code} is on file");
    if context.json {
        output::json(&revisions)?;
    }
    for revision in revisions.iter().filter(|_| !context.json) {
        let origin = revision
            .origin
            .as_ref()
            .map_or(String::new(), |origin| format!("  {origin}"));
        output::line(format_args!("{:.0}{origin}", revision.time));
        for change in &revision.changes {
            let from = if change.from.is_null() {
                String::new()
            } else {
                format!("{} -> ", change.from)
            };
            output::line(format_args!("  {}: {from}{}", change.field, change.to));
        }
    }
    Ok(Ending::Done)
}
