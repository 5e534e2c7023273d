//! What the command line can ask of a data folder. The same code runs in the command's own process or, when a
//! server holds the folder, in the server.

pub mod backup;
pub mod bulk;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{
    app::App,
    domain::{
        access::{
            Caller,
            audit::{self, Action},
            manage,
        },
        directory::{
            WriteError, facts,
            licenses::{self, Edit, HandChange},
        },
        patient_rosters::{Choice, PatientId},
        registry::{Decision, License, LicenseCode, Subject},
        scim,
    },
    services::{
        export,
        import::{
            self, Input, Progress, Report, UnusualShare,
            staff_list::{self, StaffMember},
        },
        screening::{self, OpenQuestion, Revision, Screening},
        sync::{Secrets, Synced, Upstream},
    },
    storage::ledger::{Record, Transaction},
    system::clock::utc_date,
};

/// Files named in an import's audit event.
const MOST_FILES_AUDITED: usize = 100;

#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    Import(import::Options),
    /// One provider, or with `None` the staff lists that come with the command.
    Check(Option<Subject>),
    Questions,
    Decide(facts::Finding),
    History(LicenseCode),
    ExportLicenses,
    ExportDirectory {
        request: export::Request,
        includes_restricted: bool,
    },
    Sync {
        upstream: Box<Upstream>,
        secrets: Secrets,
    },
    ForgetSource(Box<Upstream>),
    Manage(manage::Request),
    /// Records whether a patient has opted out, or with `None` lists all choices.
    OptOut(Option<(PatientId, bool)>),
    Verify {
        rebuilds_index: bool,
    },
    Backup,
}

/// What a command tells as it runs.
#[derive(Debug, Serialize, Deserialize)]
pub enum Event {
    Progress(Progress),
    /// Progress that only words can give.
    Doing(String),
    Exported(bulk::Exported),
    Synced(Box<Synced>),
    Imported(Box<Report>),
    /// Nothing was imported; the user must confirm it first.
    Unconfirmed(UnusualShare),
    Screened(Screening),
    Questions(Vec<OpenQuestion>),
    Decided(Decision),
    History(Vec<Revision>),
    /// A license's MLVS document, or `None` if it has none.
    License(LicenseCode, Option<String>),
    Choices(Vec<Choice>),
    Managed(Vec<manage::Shown>),
    Verified(backup::Verification),
    /// The file's name within the scratch folder. The command moves it out.
    BackedUp(String, crate::storage::log::BackupSummary),
}

pub type Emit<'a> = &'a mut dyn FnMut(Event) -> Result<()>;

/// Blocks until done. An error from `emit` stops the command.
pub fn execute(
    app: &App,
    caller: &Caller,
    command: Command,
    inputs: &[Input],
    emit: Emit,
) -> Result<()> {
    match command {
        Command::Import(options) => {
            let report = import(app, caller, inputs, &options, &mut |done| {
                emit(Event::Progress(done))
            });
            emit(
                report
                    .map(|report| Event::Imported(report.into()))
                    .or_else(|error| error.downcast().map(Event::Unconfirmed))?,
            )
        }
        Command::ExportDirectory {
            request,
            includes_restricted,
        } => {
            let exported =
                bulk::export_to_scratch(app, caller, request, includes_restricted, &mut |text| {
                    emit(Event::Doing(text))
                })?;
            emit(Event::Exported(exported))
        }
        Command::ForgetSource(upstream) => {
            let report = bulk::forget_source(app, &upstream, &mut |text| emit(Event::Doing(text)))?;
            emit(Event::Imported(report.into()))
        }
        Command::Sync { upstream, secrets } => {
            let synced = bulk::sync(app, &upstream, &secrets, &mut |text| {
                emit(Event::Doing(text))
            })?;
            emit(Event::Synced(synced.into()))
        }
        Command::Check(subject) => {
            app.apply_due_dates()?;
            let alone = |subject| StaffMember {
                line: 0,
                first_name: String::new(),
                last_name: String::new(),
                subjects: vec![subject],
                faults: Vec::new(),
            };
            let mut staff: Vec<_> = subject.map(alone).into_iter().collect();
            for input in inputs {
                staff.extend(staff_list::read(input, &app.ledger.folder().scratch())?);
            }
            emit(Event::Screened(screening::screen(
                &app.ledger.snapshot(),
                staff,
                utc_date(app.clock.now()),
            )?))
        }
        Command::Questions => emit(Event::Questions(
            app.questions.open(&app.ledger.snapshot())?,
        )),
        Command::Decide(finding) => emit(Event::Decided(decide(app, caller, finding)?)),
        Command::History(code) => emit(Event::History(screening::history(
            &app.ledger.snapshot(),
            &code,
        )?)),
        Command::ExportLicenses => export_licenses(app, emit),
        Command::Manage(request) => emit(Event::Managed(app.manage(caller, request)?)),
        Command::OptOut(None) => emit(Event::Choices(Choice::every(&app.ledger.snapshot())?)),
        Command::OptOut(Some((patient, is_opted_out))) => {
            let caller = caller.clone();
            let choice = app
                .ledger
                .commit(move |transaction| {
                    Choice::record(transaction, &caller, patient, is_opted_out)
                })
                .wait()?;
            if !choice.matches_claims(&app.ledger.snapshot())? {
                emit(Event::Doing("warning: no imported Patient has this identifier. If theirs has only a bene id, record the choice under that too".into()))?;
            }
            emit(Event::Choices(vec![choice]))
        }
        Command::Verify { rebuilds_index } => {
            emit(Event::Verified(backup::verify(app, rebuilds_index)?))
        }
        Command::Backup => {
            let (file, summary) = backup::write_in(app, caller, &app.ledger.folder().scratch())?;
            let path = file.keep()?.1;
            let told = emit(Event::BackedUp(
                path.file_name()
                    .unwrap_or_default()
                    .to_string_lossy()
                    .into(),
                summary,
            ));
            told.inspect_err(|_| drop(std::fs::remove_file(path)))
        }
    }
}

fn export_licenses(app: &App, emit: Emit) -> Result<()> {
    app.apply_due_dates()?;
    for license in License::all(&app.ledger.snapshot())? {
        let license = license?;
        let text = license
            .document()
            .map(|document| document.to_text())
            .transpose()?;
        emit(Event::License(license.stated.code, text))?;
    }
    Ok(())
}

pub fn import(
    app: &App,
    caller: &Caller,
    inputs: &[Input],
    options: &import::Options,
    progress: &mut dyn FnMut(Progress) -> Result<()>,
) -> Result<Report> {
    let App {
        ledger,
        license_types,
        clock,
        config,
        ..
    } = app;
    let rules = import::Rules {
        types: license_types,
        is_strict: config.strict_profiles,
        grace: config.license_grace(),
        today: utc_date(clock.now()),
    };
    let mode = scim::Mode {
        is_provisioning: false,
        npi_check: config.scim_npi_check,
    };
    let mut work = || match options.organization {
        Some(organization) => import::scim::import(
            ledger,
            inputs,
            (caller, organization),
            mode,
            options.is_dry_run,
        ),
        None => import::import(ledger, inputs, options, rules, progress),
    };
    let event = audit::Event::new(caller, Action::Import).on(inputs
        .iter()
        .take(MOST_FILES_AUDITED)
        .map(|input| &input.name));
    if options.is_dry_run {
        return work();
    }
    // A question is no failure.
    let asked = || {
        work()
            .map(Ok)
            .or_else(|error| error.downcast::<UnusualShare>().map(Err))
    };
    let summary = |outcome: &Result<Report, _>| {
        outcome.as_ref().map_or(
            "not confirmed, so nothing was stored".into(),
            Report::to_string,
        )
    };
    Ok(audit::around(ledger, event, asked, summary)??)
}

pub fn decide(app: &App, caller: &Caller, finding: facts::Finding) -> Result<Decision, WriteError> {
    let answer = if finding.is_confirmed {
        "confirmed"
    } else {
        "dismissed"
    };
    let event = audit::Event::new(caller, Action::Decide)
        .on([finding.question.id()])
        .saying(answer);
    let change = move |transaction: &mut Transaction| {
        audit::record(transaction, &event)?;
        facts::decide(transaction, finding)
    };
    app.ledger.commit(change).wait()
}

pub fn edit_license(app: &App, caller: &Caller, edit: Edit) -> Result<(), WriteError> {
    let action = match (&edit.change, edit.version) {
        (HandChange::Withdraw, _) => Action::Delete,
        (_, None) => Action::Create,
        _ => Action::Update,
    };
    let event = audit::Event::new(caller, action).on([License::key(edit.code.as_str()).path()]);
    let grace = app.config.license_grace();
    let change = move |transaction: &mut Transaction| {
        audit::record(transaction, &event)?;
        licenses::edit_license(transaction, edit, grace)
    };
    app.ledger.commit(change).wait()
}
