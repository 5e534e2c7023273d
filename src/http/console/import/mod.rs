//! Importing a file: upload it, settle what is open, see what would change, and apply it.

mod choices;

use std::{sync::Arc, time::Duration};

use askama::Template;
use choices::Choices;

use super::{ConsoleLayout, ConsoleRequest, ConsoleResponse, Item, visit::when};
use crate::{
    app::commands,
    domain::{access::Owner, registry::License},
    http::{pages::Frame, support::Problem},
    services::{
        export,
        import::{self, Options, Phase, Report, Run, Stage, Upload, WarningKind, Warnings},
    },
    storage::{ledger::Record, log::Space},
};

/// A small file is read within this, and needs no page for its progress.
const PATIENCE: Duration = Duration::from_secs(1);
const REFUSALS_SHOWN: usize = 20;
const WARNINGS_SHOWN: usize = 3;

#[derive(Template)]
#[template(path = "console/import.html", config = "assets/askama.toml")]
struct StartPage {
    frame: Frame,
    desk: ConsoleLayout,
    uploads: Vec<Item>,
}

#[derive(Template)]
#[template(path = "console/import_review.html", config = "assets/askama.toml")]
struct ReviewPage {
    frame: Frame,
    desk: ConsoleLayout,
    id: uuid::Uuid,
    run: Run,
    choices: Choices,
}

fn own_uploads(visit: &ConsoleRequest) -> Vec<Arc<Upload>> {
    visit.app.uploads.of(&Owner::of(&visit.session.caller))
}

fn find(visit: &ConsoleRequest) -> Result<Arc<Upload>, Problem> {
    let found = own_uploads(visit)
        .into_iter()
        .find(|upload| visit.segments[0].parse() == Ok(upload.id));
    found.ok_or_else(|| {
        Problem::not_found(
            "this upload is no longer kept: the audit trail says whether it was imported",
        )
    })
}

pub fn page(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let item = |upload: Arc<Upload>| {
        let Run { options, phase, .. } = upload.run(Duration::ZERO);
        let (tone, words) = match phase {
            Phase::Running(_) => ("unknown", "Under way"),
            Phase::Ended(report) if !options.is_dry_run && !report.files.is_empty() => {
                ("good", "Imported")
            }
            Phase::Ended(_) | Phase::Unconfirmed(_) => ("review", "Not imported yet"),
            Phase::Failed(_) => ("barred", "Failed"),
        };
        let (title, link) = (
            upload.input.name.clone(),
            Some(format!("/import/{}", upload.id)),
        );
        Item {
            title,
            link,
            lines: vec![when(upload.received)],
            badge: Some((tone, words.into())),
            text: None,
        }
    };
    let (frame, desk) = visit.desk("Import", "/import");
    ConsoleResponse::page(&StartPage {
        frame,
        desk,
        uploads: own_uploads(visit).into_iter().map(item).collect(),
    })
}

pub fn receive(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let (options, owner) = (
        choices::chosen(&visit.fields)?,
        Owner::of(&visit.session.caller),
    );
    start(
        visit,
        &visit
            .app
            .uploads
            .add(owner, visit.upload()?, visit.app.clock.now()),
        options,
        "",
    )
}

fn start(
    visit: &ConsoleRequest,
    upload: &Arc<Upload>,
    options: Options,
    query: &str,
) -> Result<ConsoleResponse, Problem> {
    let (app, caller) = (visit.app.clone(), visit.session.caller.clone());
    upload.start(
        options,
        app.ledger.snapshot().time(),
        move |input, options, progress| {
            commands::import(
                &app,
                &caller,
                std::slice::from_ref(input),
                options,
                progress,
            )
        },
    )?;
    Ok(ConsoleResponse::Elsewhere(format!(
        "/import/{}{query}",
        upload.id
    )))
}

pub fn review(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let upload = find(visit)?;
    let (run, (frame, desk)) = (
        upload.run(PATIENCE),
        visit.desk(&upload.input.name, "/import"),
    );
    ConsoleResponse::page(&ReviewPage {
        frame,
        desk,
        id: upload.id,
        choices: Choices::of(&run, &visit.app.license_types),
        run,
    })
}

/// Only what was previewed is ever applied.
pub fn proceed(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let upload = find(visit)?;
    let Run {
        options: seen,
        phase,
        as_of,
        ..
    } = upload.run(Duration::ZERO);
    let is_current = visit
        .app
        .ledger
        .snapshot()
        .changed_since(Space::Public, License::KIND, as_of.as_microsecond())?
        .is_empty();
    let (options, query) = match (visit.fields.get("action"), phase) {
        ("confirm", Phase::Unconfirmed(_)) if !is_current => (
            Options {
                is_dry_run: true,
                ..seen
            },
            "?changed=true",
        ),
        ("confirm", Phase::Unconfirmed(_)) => (
            Options {
                is_confirmed: true,
                ..seen
            },
            "",
        ),
        ("confirm", _) | ("apply", Phase::Running(_)) => {
            return Ok(ConsoleResponse::Elsewhere(format!("/import/{}", upload.id)));
        }
        (action, phase) => match choices::chosen(&visit.fields)? {
            chosen if action != "apply" => (chosen, ""),
            chosen if chosen == seen && is_current && matches!(phase, Phase::Ended(_)) => (
                Options {
                    is_dry_run: false,
                    ..chosen
                },
                "",
            ),
            chosen => (chosen, "?changed=true"),
        },
    };
    start(visit, &upload, options, query)
}

pub fn refused(visit: &ConsoleRequest) -> Result<ConsoleResponse, Problem> {
    let upload = find(visit)?;
    let Phase::Ended(report) = upload.run(Duration::ZERO).phase else {
        return Err(Problem::not_found("the file has not been read to its end"));
    };
    let rows = import::refused_rows(&upload.input, &report, &visit.app.ledger.folder().scratch())?;
    Ok(ConsoleResponse::Download {
        name: "refused-rows.csv".into(),
        content: export::spreadsheet(rows)?,
    })
}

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

/// The messages speak of the command line's flags.
fn in_page_terms(cause: &str) -> String {
    let terms = [
        ("add --state", "fill in the issuing state"),
        ("add --type", "choose the license type"),
        (
            "add --assume-status active",
            "choose Active as the status of every license",
        ),
        ("--map", "the choices here"),
    ];
    terms.iter().fold(cause.into(), |text, (flag, words)| {
        text.replace(flag, words)
    })
}
