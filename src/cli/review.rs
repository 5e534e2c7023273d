//! The command `review`, which lists and decides doubtful links to NPIs and possible exclusions.

use anyhow::Result;
use clap::{Subcommand, ValueEnum};

use super::{CommandContext, Ending, dispatch::ask, output};
use crate::{
    app::commands::{Command, CommandEvent},
    domain::{
        directory::decisions::StaffAnswer,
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
        /// An NPI, a license code, or the name of someone on a staff list who has neither
        #[arg(value_name = "NPI|CODE|NAME")]
        provider: String,
        /// Its id, as `check` and `review list` give it
        exclusion: String,
        /// Confirm it although no name on file is the excluded person's
        #[arg(long)]
        other_name: bool,
        /// Why, for the record
        #[arg(
            long,
            value_name = "TEXT",
            default_value = "",
            hide_default_value = true
        )]
        reason: String,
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
            reason,
        } => {
            let question = exclusion_question(provider, exclusion)?;
            let finding = StaffAnswer {
                allows_other_name: other_name,
                reason,
                ..finding(question, answer)
            };
            decide(context, finding)
        }
    }
}

fn exclusion_question(provider: String, case: String) -> Result<Question> {
    // A mistyped NPI or code must not pass for a name.
    let has_digit = provider.contains(|letter: char| letter.is_ascii_digit());
    if has_digit && !provider.contains(' ') {
        let subject = provider.parse()?;
        return Ok(Question::Exclusion { subject, case });
    }
    Ok(match provider.parse() {
        Ok(subject @ Subject::License(_)) if has_digit => Question::Exclusion { subject, case },
        _ => Question::Namesake {
            name: provider,
            case,
        },
    })
}

/// Gives the command that answers a question.
pub fn command_for(question: &Question) -> String {
    let (party, case) = match question {
        Question::Link { license, npi } => {
            return format!("bonafide review link confirm|dismiss {license} {npi}");
        }
        Question::Exclusion { subject, case } => (subject.to_string(), case),
        Question::Namesake { name, case } => (name.clone(), case),
    };
    let party = output::quoted(&party);
    format!("bonafide review exclusion confirm|dismiss {party} {case} --reason \"WHY\"")
}

/// Makes the operator's finding, which may overrule an earlier decision.
fn finding(question: Question, answer: ReviewAnswer) -> StaffAnswer {
    StaffAnswer {
        question,
        is_confirmed: answer == ReviewAnswer::Confirm,
        reason: String::new(),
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
            output::line(format_args!("  {}", command_for(&item.question)));
        }
    }
    Ok(if open.is_empty() {
        Ending::Done
    } else {
        Ending::DoneWithFindings
    })
}
