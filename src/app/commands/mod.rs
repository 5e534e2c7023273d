//! What the command line can ask of a data folder. The same code runs in the command's own process
//! or, when a server holds the folder, in the server.

pub mod backup;
pub mod bulk;
pub mod remove;
pub mod repair;
pub mod screen;
pub mod verify;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use crate::{
    app::App,
    domain::{
        access::{
            Caller,
            audit::{self, AuditAction},
            manage,
        },
        directory::{
            WriteError, decisions,
            licenses::{self, Edit, HandChange},
        },
        patient_rosters::{PatientId, SharingChoice},
        registry::{License, LicenseCode, StaffDecision, Subject, SyncedFacts},
        scim,
    },
    services::{
        export,
        import::{self, ImportOutcome, Input, OnProgress, Progress, Report, UnusualShare},
        screening::{self, OpenQuestion, Revision, Screening},
        sync::{Secrets, Synced, Upstream},
    },
    storage::{
        StorageError,
        ledger::{Record, Transaction},
        log::FolderError,
    },
};

/// An import's audit event names at most this many files.
const MOST_FILES_AUDITED: usize = 100;

/// A request from the command line. It is serialized when a server carries it out.
#[derive(Debug, Serialize, Deserialize)]
pub enum Command {
    Import(import::ImportOptions),
    /// Screens one provider, or with `None` the staff lists that come with the command.
    Check(Option<Subject>),
    /// Lists the possible matches that wait for a decision.
    Questions,
    Decide(decisions::StaffAnswer),
    History(LicenseCode),
    ExportLicenses,
    ExportDirectory {
        request: export::ExportRequest,
        includes_restricted: bool,
    },
    Sync {
        upstream: Box<Upstream>,
        secrets: Secrets,
    },
    ForgetSource(Box<Upstream>),
    Manage(manage::ManageRequest),
    ListOptOuts,
    SetOptOut {
        patient: PatientId,
        is_opted_out: bool,
    },
    /// Erases patient data or, unless it is confirmed, only counts it.
    Remove {
        what: remove::Removal,
        is_confirmed: bool,
    },
    Verify {
        rebuilds_index: bool,
    },
    /// With no encryption named, the settings of whoever carries it out decide.
    Backup(backup::Encryption),
    /// Removes every trace of what was erased or, unless it is confirmed, only counts the files.
    Purge {
        is_confirmed: bool,
    },
    AcceptShortfalls,
}

/// What a command tells as it runs.
#[derive(Debug, Serialize, Deserialize)]
pub enum CommandEvent {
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
    Decided(StaffDecision),
    History(Vec<Revision>),
    /// A license's MLVS document, or `None` if it has none.
    License(LicenseCode, Option<String>),
    Choices(Vec<SharingChoice>),
    Removed(remove::RemovalCounts),
    Managed(Vec<manage::ManagedRecord>),
    Verified(verify::Verification),
    Purged(remove::Purge),
    /// The warnings that have ended, since the record was accepted as it is.
    Accepted(Vec<String>),
    /// A backup was written under this name in the scratch folder. The command line moves it out.
    BackedUp(String, crate::storage::log::BackupSummary),
}

/// A function that is given each event of a command.
pub type EmitEvent<'a> = &'a mut dyn FnMut(CommandEvent) -> Result<()>;

/// Carries out a command, and blocks until it is done. An error from `emit` stops it. This does not
/// check that `caller` may give the command: whoever calls it must.
pub fn execute(
    app: &App,
    caller: &Caller,
    command: Command,
    inputs: &[Input],
    emit: EmitEvent,
) -> Result<()> {
    match command {
        Command::Import(options) => {
            let mut progress = |done| emit(CommandEvent::Progress(done));
            match import_or_ask(app, caller, inputs, &options, &mut progress)? {
                ImportOutcome::Finished(report) => emit(CommandEvent::Imported(report)),
                ImportOutcome::Unconfirmed(share) => emit(CommandEvent::Unconfirmed(share)),
            }
        }
        Command::ExportDirectory {
            request,
            includes_restricted,
        } => {
            let exported =
                bulk::export_to_scratch(app, caller, request, includes_restricted, &mut |text| {
                    emit(CommandEvent::Doing(text))
                })?;
            emit(CommandEvent::Exported(exported))
        }
        Command::ForgetSource(upstream) => {
            let report =
                bulk::forget_source(app, &upstream, &mut |text| emit(CommandEvent::Doing(text)))?;
            emit(CommandEvent::Imported(report.into()))
        }
        Command::Sync { upstream, secrets } => {
            let synced = bulk::sync(app, &upstream, &secrets, &mut |text| {
                emit(CommandEvent::Doing(text))
            })?;
            app.recall_approvals()?;
            emit(CommandEvent::Synced(synced.into()))
        }
        Command::Check(Some(subject)) => emit(CommandEvent::Screened(screen::provider(
            app, caller, subject,
        )?)),
        Command::Check(None) => {
            let inputs: Vec<_> = inputs.iter().collect();
            emit(CommandEvent::Screened(screen::staff_lists(
                app, caller, &inputs,
            )?))
        }
        Command::Questions => {
            let questions = app.questions.open(&app.ledger.snapshot())?;
            emit(CommandEvent::Questions(questions))
        }
        Command::Decide(finding) => emit(CommandEvent::Decided(decide(app, caller, finding)?)),
        Command::History(code) => {
            let revisions = screening::history(&app.ledger.snapshot(), &code)?;
            emit(CommandEvent::History(revisions))
        }
        Command::ExportLicenses => export_licenses(app, emit),
        Command::Manage(request) => emit(CommandEvent::Managed(app.manage(caller, request)?)),
        Command::ListOptOuts => emit(CommandEvent::Choices(SharingChoice::every(
            &app.ledger.snapshot(),
        )?)),
        Command::SetOptOut {
            patient,
            is_opted_out,
        } => set_opt_out(app, caller, patient, is_opted_out, emit),
        Command::Remove { what, is_confirmed } => emit(CommandEvent::Removed(remove::run(
            app,
            caller,
            what,
            is_confirmed,
        )?)),
        Command::Verify { rebuilds_index } => {
            let verification = verify::run(app, rebuilds_index, &|| ())?;
            emit(CommandEvent::Verified(verification))
        }
        Command::Backup(encryption) => back_up_to_scratch(app, caller, encryption, emit),
        Command::Purge { is_confirmed } => emit(CommandEvent::Purged(remove::purge(
            app,
            caller,
            is_confirmed,
        )?)),
        Command::AcceptShortfalls => emit(CommandEvent::Accepted(repair::accept_shortfalls(
            app, caller,
        )?)),
    }
}

/// Tells whether a command failed because the data folder cannot be written, or its disk fails.
pub fn is_disk_failure(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| {
        matches!(cause.downcast_ref(), Some(FolderError::Unwritable(..)))
            || matches!(
                cause.downcast_ref(),
                Some(StorageError::Failed(_) | StorageError::DiskFull)
            )
    })
}

fn set_opt_out(
    app: &App,
    caller: &Caller,
    patient: PatientId,
    is_opted_out: bool,
    emit: EmitEvent,
) -> Result<()> {
    let caller = caller.clone();
    let choice = app
        .ledger
        .commit(move |transaction| {
            SharingChoice::record(transaction, &caller, patient, is_opted_out)
        })
        .wait()?;
    if !choice.matches_claims(&app.ledger.snapshot())? {
        let warning = "warning: no imported Patient has this identifier. If theirs has only a \
                       bene id, record the choice under that too";
        emit(CommandEvent::Doing(warning.into()))?;
    }
    emit(CommandEvent::Choices(vec![choice]))
}

/// Writes a backup for the command line to collect, and removes it again if that cannot be told.
fn back_up_to_scratch(
    app: &App,
    caller: &Caller,
    encryption: backup::Encryption,
    emit: EmitEvent,
) -> Result<()> {
    let encryption = match encryption {
        backup::Encryption::None => backup::Encryption::in_settings(&app.config)?,
        named => named,
    };
    let scratch = app.ledger.folder().scratch();
    let (file, summary) = backup::write_in(app, caller, &scratch, &encryption)?;
    let (_, path) = file.keep()?;
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let told = emit(CommandEvent::BackedUp(name.into(), summary));
    if told.is_err() {
        let _ = std::fs::remove_file(path);
    }
    told
}

fn export_licenses(app: &App, emit: EmitEvent) -> Result<()> {
    app.apply_due_dates()?;
    let snapshot = app.ledger.snapshot();
    for license in License::all(&snapshot)? {
        let local = license?;
        let code = local.stated.code.clone();
        let license =
            SyncedFacts::worst_of_license(&snapshot, &code, Some(local.clone()))?.unwrap_or(local);
        let text = license
            .document()
            .map(|document| document.to_text())
            .transpose()?;
        emit(CommandEvent::License(license.stated.code, text))?;
    }
    Ok(())
}

/// Imports files where nobody can be asked, so that an unusually large withdrawal is an error.
pub fn import(
    app: &App,
    caller: &Caller,
    inputs: &[Input],
    options: &import::ImportOptions,
    progress: OnProgress,
) -> Result<Report> {
    match import_or_ask(app, caller, inputs, options, progress)? {
        ImportOutcome::Finished(report) => Ok(*report),
        ImportOutcome::Unconfirmed(share) => Err(share.into()),
    }
}

/// Imports files, unless the user must first confirm an unusually large withdrawal. All but a dry
/// run is recorded in the audit trail.
pub fn import_or_ask(
    app: &App,
    caller: &Caller,
    inputs: &[Input],
    options: &import::ImportOptions,
    progress: OnProgress,
) -> Result<ImportOutcome> {
    let App {
        ledger,
        license_types,
        config,
        ..
    } = app;
    let rules = import::ImportRules {
        types: license_types,
        is_strict: config.strict_profiles,
        grace: config.license_grace(),
        today: app.today(),
    };
    let mode = scim::ScimMode {
        is_provisioning: false,
        npi_check: config.scim_npi_check,
    };
    let mut work = || match options.organization {
        Some(organization) => {
            let report = import::scim::import(
                ledger,
                inputs,
                caller,
                organization,
                mode,
                options.is_dry_run,
            )?;
            Ok(ImportOutcome::Finished(report.into()))
        }
        None => {
            let outcome = import::import(ledger, inputs, options, rules, progress)?;
            // A list that was just imported may be stale already, or no longer.
            app.apply_due_dates()?;
            app.recall_approvals()?;
            Ok(outcome)
        }
    };
    if options.is_dry_run {
        return work();
    }
    let names = inputs
        .iter()
        .take(MOST_FILES_AUDITED)
        .map(|input| &input.name);
    let event = audit::AuditEvent::new(caller, AuditAction::Import).on(names);
    let summary = |outcome: &ImportOutcome| match outcome {
        ImportOutcome::Finished(report) => report.to_string(),
        ImportOutcome::Unconfirmed(_) => "not confirmed, so nothing was stored".into(),
    };
    audit::around(ledger, event, work, summary)
}

/// Records whether a possible match is real, in one commit with its audit event.
pub fn decide(
    app: &App,
    caller: &Caller,
    finding: decisions::StaffAnswer,
) -> Result<StaffDecision, WriteError> {
    let answer = if finding.is_confirmed {
        "confirmed"
    } else {
        "dismissed"
    };
    let event = audit::AuditEvent::new(caller, AuditAction::Decide)
        .on([finding.question.id()])
        .saying(answer);
    let change = move |transaction: &mut Transaction| {
        audit::record(transaction, &event)?;
        decisions::decide(transaction, finding)
    };
    let decision = app.ledger.commit(change).wait()?;
    app.recall_approvals()?;
    Ok(decision)
}

/// Applies a change made by hand to a license, in one commit with its audit event.
pub fn edit_license(app: &App, caller: &Caller, edit: Edit) -> Result<(), WriteError> {
    let action = match (&edit.change, edit.version) {
        (HandChange::Withdraw, _) => AuditAction::Delete,
        (_, None) => AuditAction::Create,
        _ => AuditAction::Update,
    };
    let event =
        audit::AuditEvent::new(caller, action).on([License::key(edit.code.as_str()).path()]);
    let grace = app.config.license_grace();
    let change = move |transaction: &mut Transaction| {
        audit::record(transaction, &event)?;
        licenses::edit_license(transaction, edit, grace)
    };
    app.ledger.commit(change).wait()?;
    Ok(app.recall_approvals()?)
}
