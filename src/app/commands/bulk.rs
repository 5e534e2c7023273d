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
            audit::{self, Action, Event},
        },
        fhir_search::Handling,
    },
    fhir,
    services::{
        export::{Completion, Content, Output, Plan, Request, Task},
        import::{self, Download, Place, Report, Stage},
        sync::{self, Secrets, Synced, Tell, Upstream},
    },
    storage::{index::Query, ledger::Records, log::Space},
    system::http_client::{self, BACKGROUND, ChosenBy},
};

#[derive(Debug, Serialize, Deserialize)]
pub struct Exported {
    /// Within the scratch folder. The command moves its files out, and removes it.
    pub folder: String,
    pub completion: Completion,
    /// Whether the directory has restricted content, which was left out.
    pub lacks_restricted: bool,
}

pub(super) fn export_to_scratch(
    app: &App,
    caller: &Caller,
    request: Request,
    includes_restricted: bool,
    progress: Tell,
) -> Result<Exported> {
    let (ledger, snapshot) = (&app.ledger, app.ledger.snapshot());
    let visibility = if includes_restricted {
        caller.visibility()
    } else {
        Caller::anonymous(None).visibility()
    };
    let base = format!("{}/fhir", app.config.base_url);
    let plan = Plan::new(
        request,
        visibility,
        &snapshot,
        Handling {
            base: &base,
            now: app.clock.now(),
            is_lenient: false,
        },
    )?;
    let folder = tempfile::tempdir_in(ledger.folder().scratch())?;
    let mut task = Task {
        output: Output::new(folder.path(), app.jobs.limits.file_bytes),
        progress,
    };
    let completion = Completion {
        transaction_time: plan.run(ledger, caller, &mut task)?,
        files: task.output.finish()?,
    };
    let live = Query::Any(
        fhir::ResourceType::directory()
            .map(|kind| Query::kind(kind.name()))
            .collect(),
    );
    let restricted = snapshot
        .search(
            Space::Public,
            &Query::All(vec![Query::restricted(), live]),
            0,
            0,
        )?
        .total;
    let folder = folder
        .keep()
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into();
    Ok(Exported {
        folder,
        completion,
        lacks_restricted: !includes_restricted && restricted > 0,
    })
}

/// In open mode anyone is the operator, so a URL gets no more trust than a caller's.
pub fn import_urls_chosen_by(app: &App) -> ChosenBy {
    if app.config.open {
        ChosenBy::Caller
    } else {
        ChosenBy::Operator
    }
}

/// The work of an `$import` job. Its output is one summary, and an outcome for each line or URL that was refused.
pub fn import_urls(app: &App, caller: &Caller, urls: &[Url], task: &mut Task) -> Result<Timestamp> {
    let (mut inputs, mut unfetched) = (Vec::new(), Report::default());
    for (at, url) in urls.iter().enumerate() {
        (task.progress)(format!("downloading file {} of {}", at + 1, urls.len()))?;
        let get = app
            .outbound
            .get(url, import_urls_chosen_by(app), |request, _| {
                request.header("accept-encoding", "gzip")
            });
        let scratch = app.ledger.folder().scratch();
        match BACKGROUND
            .block_on(get)
            .and_then(|response| Download::of(response, http_client::shown(url), &scratch))
        {
            Ok(download) => inputs.push(download.0),
            Err(error) => unfetched.refuse(
                Place::file(&http_client::shown(url)),
                format_args!("cannot be downloaded: {error}"),
            ),
        }
    }
    (task.progress)("checking".into())?;
    let options = import::Options {
        takes_only_fhir: true,
        ..Default::default()
    };
    let mut report = super::import(app, caller, &inputs, &options, &mut |done| {
        let stage = if done.stage == Stage::Checking {
            "checking"
        } else {
            "storing"
        };
        (task.progress)(format!(
            "{stage}: {}%",
            (done.bytes_done * 100 / done.bytes_total.max(1)).min(100)
        ))
    })?;
    unfetched
        .refusals
        .into_iter()
        .for_each(|refusal| report.refuse(refusal.place, refusal.cause));
    let mut refusals = report
        .refusals
        .iter()
        .map(|refusal| format!("{}: {}", refusal.place, refusal.cause));
    ensure!(
        !report.files.is_empty(),
        "none of the files could be imported. {}",
        refusals.next().unwrap_or_default()
    );

    let examples = report.warnings.iter().flat_map(|group| &group.examples);
    let warnings = examples.map(|warning| {
        fhir::outcome_issue(
            "warning",
            "processing",
            &format!("{}: {}", warning.place, warning.cause),
        )
    });
    let summary = fhir::outcome(
        [fhir::outcome_issue(
            "information",
            "informational",
            &report.to_string(),
        )]
        .into_iter()
        .chain(warnings),
    );
    task.output.write(
        Content::Output,
        "OperationOutcome",
        summary.to_string().as_bytes(),
    )?;
    for refusal in refusals {
        let outcome = fhir::outcome([fhir::outcome_issue("error", "invalid", &refusal)]);
        task.output.write(
            Content::Error,
            "OperationOutcome",
            outcome.to_string().as_bytes(),
        )?;
    }
    Ok(app.ledger.snapshot().time())
}

pub fn sync(app: &App, upstream: &Upstream, secrets: &Secrets, tell: Tell) -> Result<Synced> {
    with_source(
        app,
        upstream,
        tell,
        |services, tell| sync::run(services, upstream, secrets, tell),
        |synced| synced.report.to_string(),
    )
}

pub fn forget_source(app: &App, upstream: &Upstream, tell: Tell) -> Result<Report> {
    with_source(
        app,
        upstream,
        tell,
        |services, _| sync::forget(services, upstream),
        Report::to_string,
    )
}

fn with_source<T>(
    app: &App,
    upstream: &Upstream,
    tell: Tell,
    work: impl FnOnce(&sync::Services, Tell) -> Result<T>,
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
    let _alone = match syncing.try_lock() {
        Some(guard) => guard,
        None => tell("waiting for another sync to end".into()).map(|()| syncing.lock())?,
    };
    let services = sync::Services {
        ledger,
        outbound,
        clock,
        is_strict: config.strict_profiles,
    };
    let event = Event::new(&Caller::operator(None), Action::Import).on([upstream.base()?]);
    audit::around(ledger, event, || work(&services, tell), summary)
}
