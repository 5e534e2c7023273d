//! The `opt-out` command, which records and lists whether patients let their claims be shared.

use anyhow::Result;
use serde_json::{Value, json};

use super::{CommandContext, Ending, dispatch, output};
use crate::{
    app::commands::{Command, CommandEvent},
    domain::patient_rosters::{PatientId, SharingChoice},
};

#[derive(clap::Subcommand)]
pub enum OptOut {
    /// Withhold a patient's claims from every organization
    Add {
        #[arg(value_name = "MBI|BENE_ID", allow_negative_numbers = true)]
        patient: PatientId,
    },
    /// Share them again
    Remove {
        #[arg(value_name = "MBI|BENE_ID", allow_negative_numbers = true)]
        patient: PatientId,
    },
    /// List the choices on file
    List,
}

pub fn run(context: &CommandContext, verb: OptOut) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let command = match verb {
        OptOut::Add { patient } => Command::SetOptOut {
            patient,
            is_opted_out: true,
        },
        OptOut::Remove { patient } => Command::SetOptOut {
            patient,
            is_opted_out: false,
        },
        OptOut::List => Command::ListOptOuts,
    };
    dispatch::run(context, command, &[], &mut |event| {
        match event {
            CommandEvent::Doing(warning) => output::note(warning),
            CommandEvent::Choices(choices) => show(context, &choices)?,
            _ => {}
        }
        Ok(())
    })?;
    Ok(Ending::Done)
}

fn show(context: &CommandContext, choices: &[SharingChoice]) -> Result<()> {
    if context.json {
        output::json(&choices.iter().map(as_json).collect::<Vec<_>>())?;
    } else if choices.is_empty() {
        output::line("There are none.");
    } else {
        output::table(&choices.iter().map(as_row).collect::<Vec<_>>());
    }
    Ok(())
}

fn as_json(choice: &SharingChoice) -> Value {
    json!({
        "patient": choice.patient.value(),
        "opted_out": choice.is_opted_out,
        "recorded": choice.recorded,
    })
}

fn as_row(choice: &SharingChoice) -> Vec<String> {
    let words = if choice.is_opted_out {
        "opted out"
    } else {
        "opted in"
    };
    vec![
        choice.patient.value().into(),
        words.into(),
        format!("{:.0}", choice.recorded),
    ]
}
