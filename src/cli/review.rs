//! The command `review`, which lists and decides doubtful links to NPIs and possible exclusions.

use anyhow::Result;
use clap::{Subcommand, ValueEnum};

use super::{CommandContext, Ending, dispatch::ask, output};
use crate::{
    app::commands::{Command, CommandEvent},
    domain::{
        directory::facts::StaffAnswer,
        registry::{LicenseCode, Npi, Question, Subject},
    },
};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum ReviewAnswer {
    Confirm,
    Dismiss,
}

#[derive(Subcommand)]
pub enum ReviewCommand {
    /// List the links and possible exclusions that await a decision, for the licenses on file
    List,
    /// Say whether a license is an NPI's
    Link {
        answer: ReviewAnswer,
        license: LicenseCode,
        npi: Npi,
    },
    /// Say whether a possible exclusion is this provider's
    Exclusion {
        answer: ReviewAnswer,
        #[arg(value_name = "NPI|CODE")]
        provider: Subject,
        /// Its id, as `check` and `review list` give it
        exclusion: String,
        /// Confirm it although no name on file is the excluded person's
        #[arg(long)]
        other_name: bool,
    },
}

pub fn run(context: &CommandContext, review: ReviewCommand) -> Result<Ending> {
    match review {
        ReviewCommand::List => list_questions(context),
        ReviewCommand::Link {
            answer,
            license,
            npi,
        } => decide(context, finding(Question::Link { license, npi }, answer)),
        ReviewCommand::Exclusion {
            answer,
            provider,
            exclusion,
            other_name,
        } => {
            let question = Question::Exclusion {
                subject: provider,
                case: exclusion,
            };
            let finding = StaffAnswer {
                allows_other_name: other_name,
                ..finding(question, answer)
            };
            decide(context, finding)
        }
    }
}

/// Makes the operator's finding, which may overrule an earlier decision.
fn finding(question: Question, answer: ReviewAnswer) -> StaffAnswer {
    StaffAnswer {
        question,
        is_confirmed: answer == ReviewAnswer::Confirm,
        allows_other_name: false,
        may_overrule: true,
    }
}

fn decide(context: &CommandContext, finding: StaffAnswer) -> Result<Ending> {
    let command = Command::Decide(finding);
    let decision = ask(context, command, &[], |event| match event {
        CommandEvent::Decided(decision) => Some(decision),
        _ => None,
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

fn list_questions(context: &CommandContext) -> Result<Ending> {
    let open = ask(context, Command::Questions, &[], |event| match event {
        CommandEvent::Questions(open) => Some(open),
        _ => None,
    })?;
    if context.json {
        output::json(&open)?;
    } else if open.is_empty() {
        output::line(
            "No license on file awaits a decision. For a provider without one, use bonafide check.",
        );
    } else {
        for item in &open {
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
    }
    Ok(if open.is_empty() {
        Ending::Done
    } else {
        Ending::DoneWithFindings
    })
}
