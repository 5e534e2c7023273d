//! Bulk data as the operator asks for it: an export to files, an import from URLs, and a sync.

use anyhow::{Result, ensure};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use url::Url;

use crate::{
    app::App,
    domain::{
        access::{
            Caller,
            audit::{self, AuditAction, AuditEvent},
        },
        fhir_search::SearchOptions,
    },
    fhir,
    services::{
        export::{Completion, ExportPlan, ExportRequest, JobTask, Output, OutputContent},
        import::{self, Download, PlaceInFile, Report, Stage},
        sync::{self, OnActivity, Secrets, Synced, Upstream},
    },
    storage::{
        index::Query,
        ledger::{Records, Snapshot},
        log::Space,
    },
    system::http_client::{self, BACKGROUND, ChosenBy, FetchError},
};

/// A finished export, whose files wait in the scratch folder.
#[derive(Debug, Serialize, Deserialize)]
pub struct Exported {
    /// The name of its folder within the scratch folder. The command line moves the files out, and
    /// removes it.
    pub folder: String,
    pub completion: Completion,
    /// Whether the directory has restricted content, which was left out.
    pub lacks_restricted: bool,
}

/// Exports the directory. Unless `includes_restricted`, it has only what the public may see.
pub(super) fn export_to_scratch(
    app: &App,
    caller: &Caller,
    request: ExportRequest,
    includes_restricted: bool,
    progress: OnActivity,
) -> Result<Exported> {
    let ledger = &app.ledger;
    let snapshot = ledger.snapshot();
    let visibility = if includes_restricted {
        caller.visibility()
    } else {
        Caller::anonymous(None).visibility()
    };
    let base = format!("{}/fhir", app.config.base_url);
    let plan = ExportPlan::new(
        request,
        visibility,
        &snapshot,
        SearchOptions {
            base: &base,
            now: app.clock.now(),
            is_lenient: false,
        },
    )?;
    let folder = tempfile::tempdir_in(ledger.folder().scratch())?;
    let mut task = JobTask {
        output: Output::new(folder.path(), app.jobs.limits.file_bytes),
        receipts: Vec::new(),
        progress,
    };
    let completion = Completion {
        transaction_time: plan.run(ledger, caller, &mut task)?,
        files: task.output.finish()?,
        receipts: Vec::new(),
    };
    let has_restricted = has_restricted_content(&snapshot)?;
    let folder = folder
        .keep()
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into();
    Ok(Exported {
        folder,
        completion,
        lacks_restricted: !includes_restricted && has_restricted,
    })
}

/// Tells whether any of the directory's resources carries a usage restriction.
fn has_restricted_content(snapshot: &Snapshot) -> Result<bool> {
    let kinds = fhir::ResourceType::directory().map(|kind| Query::kind(kind.name()));
    let query = Query::All(vec![Query::restricted(), Query::Any(kinds.collect())]);
    Ok(snapshot.search(Space::Public, &query, 0, 0)?.total > 0)
}

/// Tells how far the URLs of an `$import` are trusted. In open mode anyone is the operator, so they
/// get no more trust than a caller's.
pub fn import_urls_chosen_by(app: &App) -> ChosenBy {
    if app.config.open {
        ChosenBy::Caller
    } else {
        ChosenBy::Operator
    }
}

/// Does the work of an `$import` job. Its output is one summary, and an outcome for each line or
/// URL that was refused.
pub fn import_urls(
    app: &App,
    caller: &Caller,
    urls: &[Url],
    task: &mut JobTask,
) -> Result<Timestamp> {
    let mut inputs = Vec::new();
    let mut unfetched = Report::default();
    for (at, url) in urls.iter().enumerate() {
        (task.progress)(format!("downloading file {} of {}", at + 1, urls.len()))?;
        match download(app, url) {
            Ok(download) => inputs.push(download.input),
            Err(error) => unfetched.refuse(
                PlaceInFile::file(&http_client::url_without_secrets(url)),
                format_args!("cannot be downloaded: {error}"),
            ),
        }
    }
    (task.progress)("checking".into())?;
    let options = import::ImportOptions {
        takes_only_fhir: true,
        ..Default::default()
    };
    let mut report = super::import(app, caller, &inputs, &options, &mut |done| {
        let stage = if done.stage == Stage::Checking {
            "checking"
        } else {
            "storing"
        };
        let percent = (done.bytes_done * 100 / done.bytes_total.max(1)).min(100);
        (task.progress)(format!("{stage}: {percent}%"))
    })?;
    for refusal in unfetched.refusals {
        report.refuse(refusal.place, refusal.cause);
    }
    ensure!(
        !report.files.is_empty(),
        "none of the files could be imported. {}",
        report
            .refusals
            .first()
            .map(ToString::to_string)
            .unwrap_or_default()
    );
    write_outcomes(&report, task)?;
    Ok(app.ledger.snapshot().time())
}

fn download(app: &App, url: &Url) -> Result<Download, FetchError> {
    let request = app
        .outbound
        .get(url, import_urls_chosen_by(app), |request, _| {
            request.header("accept-encoding", "gzip")
        });
    let response = BACKGROUND.block_on(request)?;
    Download::of(
        response,
        http_client::url_without_secrets(url),
        &app.ledger.folder().scratch(),
    )
}

/// Writes the report as OperationOutcomes: a summary with the warnings, and an error for each
/// refusal.
fn write_outcomes(report: &Report, task: &mut JobTask) -> Result<()> {
    let mut issues = vec![fhir::outcome_issue(
        "information",
        "informational",
        &report.to_string(),
    )];
    for warning in report.warnings.iter().flat_map(|group| &group.examples) {
        issues.push(fhir::outcome_issue(
            "warning",
            "processing",
            &warning.to_string(),
        ));
    }
    let summary = fhir::outcome(issues).to_string();
    task.output.write(
        OutputContent::Output,
        "OperationOutcome",
        summary.as_bytes(),
    )?;
    for refusal in &report.refusals {
        let issue = fhir::outcome_issue("error", "invalid", &refusal.to_string());
        let outcome = fhir::outcome([issue]).to_string();
        task.output
            .write(OutputContent::Error, "OperationOutcome", outcome.as_bytes())?;
    }
    Ok(())
}

/// Brings the copy of another server's directory up to date.
pub fn sync(app: &App, upstream: &Upstream, secrets: &Secrets, tell: OnActivity) -> Result<Synced> {
    with_source(
        app,
        upstream,
        tell,
        |services, tell| sync::run(services, upstream, secrets, tell),
        |synced| synced.report.to_string(),
    )
}

/// Stops following another server, and removes its copies.
pub fn forget_source(app: &App, upstream: &Upstream, tell: OnActivity) -> Result<Report> {
    with_source(
        app,
        upstream,
        tell,
        |services, _| sync::forget(services, upstream),
        Report::to_string,
    )
}

/// Runs `work` as one audited event, once no other sync is running.
fn with_source<T>(
    app: &App,
    upstream: &Upstream,
    tell: OnActivity,
    work: impl FnOnce(&sync::SyncServices, OnActivity) -> Result<T>,
    summary: fn(&T) -> String,
) -> Result<T> {
    let App {
        ledger,
        outbound,
        clock,
        config,
        syncing,
        ..
    } = app;
    let _only_sync = match syncing.try_lock() {
        Some(guard) => guard,
        None => {
            tell("waiting for another sync to end".into())?;
            syncing.lock()
        }
    };
    let services = sync::SyncServices {
        ledger,
        outbound,
        clock,
        is_strict: config.strict_profiles,
    };
    let event =
        AuditEvent::new(&Caller::operator(None), AuditAction::Import).on([upstream.base()?]);
    audit::around(ledger, event, || work(&services, tell), summary)
}
