//! `opt-out`.

use anyhow::Result;
use serde_json::json;

use super::{Context, Ending, dispatch, output};
use crate::{
    app::commands::{Command, Event},
    domain::patient_rosters::{Choice, PatientId},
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

pub fn run(context: &Context, verb: OptOut) -> Result<Ending> {
    dispatch::require_folder(context)?;
    let choice = match verb {
        OptOut::Add { patient } => Some((patient, true)),
        OptOut::Remove { patient } => Some((patient, false)),
        OptOut::List => None,
    };
    dispatch::run(context, Command::OptOut(choice), &[], &mut |event| {
        if let Event::Doing(warning) = &event {
            output::note(warning);
        }
        let Event::Choices(choices) = event else {
            return Ok(());
        };
        let as_json = |choice: &Choice| json!({"patient": choice.patient.value(), "opted_out": choice.is_opted_out, "recorded": choice.recorded});
        let as_row = |choice: &Choice| {
            vec![
                choice.patient.value().into(),
                if choice.is_opted_out {
                    "opted out"
                } else {
                    "opted in"
                }
                .into(),
                format!("{:.0}", choice.recorded),
            ]
        };
        match &choices[..] {
            all if context.json => output::json(&all.iter().map(as_json).collect::<Vec<_>>())?,
            [] => output::line("There are none."),
            all => output::table(&all.iter().map(as_row).collect::<Vec<_>>()),
        }
        Ok(())
    })?;
    Ok(Ending::Done)
}
