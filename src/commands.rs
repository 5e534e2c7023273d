//! What the command line can ask of a data folder. The same code runs in the command's own process or, when a
//! server holds the folder, in the server.

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{
    access::{
        Caller,
        audit::{self, Action, Outcome},
        manage,
    },
    appliance::Appliance,
    clock::utc_date,
    ingest::{self, Input, Progress, Report},
    registry::{self, LicenseCode},
};

/// Files named in an import's audit event.
const MOST_FILES_AUDITED: usize = 100;

#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    Import,
    ExportLicenses,
    Manage(manage::Request),
    Verify,
}

/// What a command tells as it runs.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    Progress(Progress),
    Imported(Report),
    /// A license's MLVS document, or `None` if it is withheld.
    License(LicenseCode, Option<String>),
    Managed(Vec<manage::Shown>),
    Verified(Result<audit::Head, String>),
}

pub type Emit<'a> = &'a mut dyn FnMut(Event) -> Result<()>;

/// Blocks until done. An error from `emit` stops the command.
pub fn execute(appliance: &Appliance, caller: &Caller, command: Command, inputs: &[Input], emit: Emit) -> Result<()> {
    match command {
        Command::Import => import(appliance, caller, inputs, emit),
        Command::ExportLicenses => registry::all_licenses(&appliance.ledger.snapshot())?.try_for_each(|license| {
            let license = license?;
            let text = license.document().map(|document| document.to_text()).transpose()?;
            emit(Event::License(license.stated.code, text))
        }),
        Command::Manage(request) => emit(Event::Managed(manage::run(&appliance.ledger, caller, request)?)),
        Command::Verify => emit(Event::Verified(audit::verify(&appliance.ledger.snapshot())?)),
    }
}

fn import(appliance: &Appliance, caller: &Caller, inputs: &[Input], emit: Emit) -> Result<()> {
    let Appliance { ledger, license_types, clock, .. } = appliance;
    let event =
        audit::Event::new(caller, Action::Import).on(inputs.iter().take(MOST_FILES_AUDITED).map(|input| &input.name));
    let begun = event.clone();
    let unfinished = ledger.commit(move |transaction| audit::begin(transaction, &begun)).wait()?;

    let report = ingest::import(
        ledger,
        inputs,
        license_types,
        appliance.config.strict_profiles,
        utc_date(clock.now()),
        &mut |done| emit(Event::Progress(done)),
    );
    let event = match &report {
        Ok(report) => event.saying(report.to_string()),
        Err(_) => event.ending(Outcome::Failed).saying("stopped before its end"),
    };
    let audited = ledger.commit(move |transaction| unfinished.finish(transaction, &event)).wait();
    let report = report?;
    audited?;
    emit(Event::Imported(report))
}
