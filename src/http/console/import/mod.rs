//! Importing a file: upload it, settle what is open, see what would change, and apply it.

mod choices;

use std::{sync::Arc, time::Duration};

use askama::Template;
use choices::ImportChoices;

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, ListItem, request::format_time};
use crate::{
    app::commands,
    domain::{access::Owner, registry::License},
    http::{pages::Frame, support::Problem},
    services::{
        export,
        import::{
            self, ImportOptions, ImportUpload, MissingOption, Report, ReportFinding, Stage,
            UploadPhase, UploadRun, WarningKind, Warnings,
        },
    },
    storage::{
        ledger::{Record, Records},
        log::Space,
    },
};

/// A small file is read within this, and needs no page for its progress.
const PATIENCE: Duration = Duration::from_secs(1);
const REFUSALS_SHOWN: usize = 20;
const WARNINGS_SHOWN: usize = 3;
/// This query makes the review page explain why it shows another preview.
const CHANGED_SINCE_PREVIEW: &str = "?changed=true";

#[derive(Template)]
#[template(path = "console/import.html", config = "assets/askama.toml")]
struct UploadPage {
    frame: Frame,
    layout: ConsoleLayout,
    uploads: Vec<ListItem>,
}

#[derive(Template)]
#[template(path = "console/import_review.html", config = "assets/askama.toml")]
struct ImportReviewPage {
    frame: Frame,
    layout: ConsoleLayout,
    id: uuid::Uuid,
    run: UploadRun,
    choices: ImportChoices,
}

fn own_uploads(request: &ConsoleRequest) -> Vec<Arc<ImportUpload>> {
    request
        .context
        .app
        .uploads
        .of(&Owner::of(&request.session.caller))
}

/// Finds the upload that the path names, among the user's own.
fn find(request: &ConsoleRequest) -> Result<Arc<ImportUpload>, Problem> {
    let found = own_uploads(request)
        .into_iter()
        .find(|upload| request.segments[0].parse() == Ok(upload.id));
    found.ok_or_else(|| {
        Problem::not_found(
            "this upload is no longer kept: the audit trail says whether it was imported",
        )
    })
}

/// Shows the form for uploading a file, and the user's recent uploads.
pub fn page(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (frame, layout) = request.layout("Import", "/import");
    let uploads = own_uploads(request).into_iter().map(list_item).collect();
    ConsoleResponse::page(&UploadPage {
        frame,
        layout,
        uploads,
    })
}

fn list_item(upload: Arc<ImportUpload>) -> ListItem {
    let UploadRun { options, phase, .. } = upload.run(Duration::ZERO);
    let (tone, words) = match phase {
        UploadPhase::Running(_) => ("unknown", "Under way"),
        UploadPhase::Ended(report) if !options.is_dry_run && !report.files.is_empty() => {
            ("good", "Imported")
        }
        UploadPhase::Ended(_) | UploadPhase::Unconfirmed(_) => ("review", "Not imported yet"),
        UploadPhase::Failed(_) => ("barred", "Failed"),
    };
    ListItem {
        title: upload.input.name.clone(),
        link: Some(review_path(&upload)),
        lines: vec![format_time(upload.received)],
        badge: Some((tone, words.into())),
        text: None,
    }
}

fn review_path(upload: &ImportUpload) -> String {
    format!("/import/{}", upload.id)
}

/// Takes an uploaded file, and starts its preview.
pub fn receive(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let options = choices::chosen(&request.fields)?;
    let owner = Owner::of(&request.session.caller);
    let upload =
        request
            .context
            .app
            .uploads
            .add(owner, request.upload()?, request.context.app.clock.now());
    start(request, &upload, options, "")
}

/// Starts a preview or an import in the background, and redirects to its page with `query`.
fn start(
    request: &ConsoleRequest,
    upload: &Arc<ImportUpload>,
    options: ImportOptions,
    query: &str,
) -> Result<ConsoleResponse, Problem> {
    let app = request.context.app.clone();
    let caller = request.session.caller.clone();
    let as_of = app.ledger.snapshot().end();
    upload.start(options, as_of, move |input, options, progress| {
        let inputs = std::slice::from_ref(input);
        commands::import_or_ask(&app, &caller, inputs, options, progress)
    })?;
    Ok(ConsoleResponse::Redirect(review_path(upload) + query))
}

/// Shows how far an upload's latest run has come, or its report.
pub fn review(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let upload = find(request)?;
    let run = upload.run(PATIENCE);
    let (frame, layout) = request.layout(&upload.input.name, "/import");
    ConsoleResponse::page(&ImportReviewPage {
        frame,
        layout,
        id: upload.id,
        choices: ImportChoices::of(&run, &request.context.app.license_types),
        run,
    })
}

/// Acts on a button of the review page.
///
/// Only what was previewed is ever applied. If the choices or the licenses on file have changed
/// since, the user gets a new preview instead.
pub fn proceed(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let upload = find(request)?;
    let UploadRun {
        options: previewed,
        phase,
        as_of,
        ..
    } = upload.run(Duration::ZERO);
    let is_current = request
        .context
        .app
        .ledger
        .snapshot()
        .changed_from(Space::Public, License::KIND, as_of + 1)?
        .is_empty();
    match (request.fields.get("action"), phase) {
        ("confirm", UploadPhase::Unconfirmed(_)) if is_current => {
            let options = ImportOptions {
                is_confirmed: true,
                ..previewed
            };
            start(request, &upload, options, "")
        }
        ("confirm", UploadPhase::Unconfirmed(_)) => {
            let options = ImportOptions {
                is_dry_run: true,
                ..previewed
            };
            start(request, &upload, options, CHANGED_SINCE_PREVIEW)
        }
        // The button was pressed twice.
        ("confirm", _) | ("apply", UploadPhase::Running(_)) => {
            Ok(ConsoleResponse::Redirect(review_path(&upload)))
        }
        ("apply", phase) => {
            let chosen = choices::chosen(&request.fields)?;
            if chosen == previewed && is_current && matches!(phase, UploadPhase::Ended(_)) {
                let options = ImportOptions {
                    is_dry_run: false,
                    ..chosen
                };
                start(request, &upload, options, "")
            } else {
                start(request, &upload, chosen, CHANGED_SINCE_PREVIEW)
            }
        }
        _ => start(request, &upload, choices::chosen(&request.fields)?, ""),
    }
}

/// Sends the refused rows as a spreadsheet, to be corrected and imported again.
pub fn refused(request: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let upload = find(request)?;
    let UploadPhase::Ended(report) = upload.run(Duration::ZERO).phase else {
        return Err(Problem::not_found("the file has not been read to its end"));
    };
    let rows = import::refused_rows(
        &upload.input,
        &report,
        &request.context.app.ledger.folder().scratch(),
    )?;
    Ok(ConsoleResponse::Download {
        name: "refused-rows.csv".into(),
        content: export::spreadsheet(rows)?,
    })
}

/// Returns the counts to show, with their labels. The rarer ones are left out when zero.
fn counts(report: &Report) -> impl Iterator<Item = (&'static str, u64)> {
    let usual = [
        ("New", report.added),
        ("Changed", report.changed),
        ("Unchanged", report.unchanged),
        ("Refused", report.refused),
    ];
    let rarer = [
        ("Repeated", report.repeated),
        ("Skipped", report.skipped),
        ("Withdrawn", report.withdrawn),
    ];
    usual
        .into_iter()
        .chain(rarer.into_iter().filter(|(_, count)| *count > 0))
}

/// The warnings that have no place of their own on the page.
fn other_warnings(report: &Report) -> Vec<&Warnings> {
    let has_own_place =
        |kind: WarningKind| kind.is_serious() || kind == WarningKind::IgnoredColumns;
    report
        .warnings
        .iter()
        .filter(|group| !has_own_place(group.kind))
        .collect()
}

/// Returns a refusal's cause, with any advice worded for this page's form.
fn cause_for_page(refusal: &ReportFinding) -> String {
    refusal.worded(|missing| match missing {
        MissingOption::Kind => "choose what the file is, and fill in its state",
        MissingOption::State => "fill in the issuing state",
        MissingOption::LicenseType => "choose the license type",
        MissingOption::AssumeActive => "choose Active as the status of every license",
    })
}
