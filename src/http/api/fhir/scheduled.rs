//! The scheduled export of the National Directory of Healthcare (NDH), and each account's files.
//!
//! An account is only a name that the caller chooses. Schedules and runs are found by their owner
//! as well, so two callers can use one name without seeing each other's files.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde_json::json;

use super::{
    bulk,
    context::FhirContext,
    operation,
    outcome::{self, PROTOCOL},
    parameters::ParameterPairs,
};
use crate::{
    domain::access::Owner,
    fhir,
    http::support::{Access, Call, ErrorCode, Problem, Reply, Route, workload::off_worker},
    services::export::{
        self, BulkJob, ExportRequest, JobState, OutputFile, Schedule, ScheduleName,
    },
    storage::ledger::{Record, Transaction},
};

const MOST_SCHEDULES_PER_CALLER: usize = 20;

/// The version of NDH that a request follows. Each has its own operation name and defaults.
#[derive(Clone, Copy, PartialEq)]
enum NdhVersion {
    Ballot,
    Release,
}

pub fn routes() -> Vec<Route> {
    let mut routes = vec![
        Route::new(&PROTOCOL, Method::GET, "/fhir/accounts/{account}", listing),
        Route::new(
            &PROTOCOL,
            Method::GET,
            "/fhir/accounts/{account}/{file}",
            file,
        ),
    ];
    for (path, version) in [
        ("/fhir/$ndhExport", NdhVersion::Ballot),
        ("/fhir/$ndhschExport", NdhVersion::Release),
    ] {
        for method in [Method::GET, Method::POST] {
            let handler = move |call| schedule(call, version);
            routes.push(Route::new(&PROTOCOL, method, path, handler));
        }
    }
    routes
        .into_iter()
        .map(|route| route.access(Access::Token))
        .collect()
}

/// Removes a parameter from the inputs, and returns its value. Each name after the first is a
/// misspelling in NDH's own text, which clients may have copied.
fn take(inputs: &mut ParameterPairs, names: &[&str]) -> Result<Option<String>, Problem> {
    let mut values: Vec<_> = inputs
        .extract_if(.., |(name, _)| names.contains(&name.as_str()))
        .map(|(_, value)| value)
        .collect();
    if values.len() > 1 {
        Err(Problem::bad_request(format!("{} is given twice", names[0])))
    } else {
        Ok(values.pop())
    }
}

fn take_flag(inputs: &mut ParameterPairs, names: &[&str]) -> Result<Option<bool>, Problem> {
    take(inputs, names)?
        .map(|text| text.parse())
        .transpose()
        .map_err(|_| Problem::bad_request(format!("{}: expected true or false", names[0])))
}

fn missing(name: &str) -> Problem {
    Problem::bad_request(format!("{name} is missing"))
}

fn take_name(inputs: &mut ParameterPairs, version: NdhVersion) -> Result<ScheduleName, Problem> {
    let account = take(inputs, &["_account"])?.ok_or_else(|| missing("_account"))?;
    if !fhir::is_valid_id(&account.replace(['_', '@'], "-")) {
        return Err(Problem::bad_request(
            "_account: use 1 to 64 letters, digits and the signs - _ . @",
        ));
    }
    let id = match take(inputs, &["_scheduledId", "_schedlued_id"])? {
        Some(id) if fhir::is_valid_id(&id) => id,
        Some(_) => {
            return Err(Problem::bad_request(
                "_scheduledId: use 1 to 64 letters, digits, dashes and dots",
            ));
        }
        None if version == NdhVersion::Ballot => account.clone(),
        None => return Err(missing("_scheduledId")),
    };
    Ok(ScheduleName { account, id })
}

async fn schedule(mut call: Call, version: NdhVersion) -> Reply {
    let mut inputs = operation::inputs(&mut call).await?;
    let context = FhirContext::of(&call);
    let owner = Owner::of(&call.context.caller);
    inputs.retain(|(name, value)| {
        let is_default_action = name == "_action" && value == "create";
        !value.is_empty() && !is_default_action
    });
    let name = take_name(&mut inputs, version)?;
    let location = Some(format!("{}/accounts/{}", context.base, name.account));
    if take_flag(&mut inputs, &["_cancel", "_cancle"])? == Some(true) {
        cancel(&call, owner, name).await?;
        return Ok(outcome::accepted(location, "the schedule was cancelled"));
    }
    let start =
        take(&mut inputs, &["_startdate", "_startDate"])?.ok_or_else(|| missing("_startdate"))?;
    let frequency = take(&mut inputs, &["_frequency"])?.ok_or_else(|| missing("_frequency"))?;
    let schedule = Schedule {
        start: export::instant(&start).map_err(|error| error.in_parameter("_startdate"))?,
        frequency: frequency
            .parse()
            .map_err(|cause| Problem::bad_request(format!("_frequency: {cause}")))?,
        keeps_files: take_flag(&mut inputs, &["_keepFile"])?
            .unwrap_or(version == NdhVersion::Ballot),
        request: ExportRequest::parse(&inputs, context.is_lenient)?,
        base: context.base.clone(),
        created: call.context.app.clock.now(),
        last_run: None,
        owner,
        name,
    };
    off_worker(move || store(&context, schedule)).await?;
    Ok(outcome::accepted(
        location,
        "the export is scheduled; Content-Location lists the account's files",
    ))
}

async fn cancel(call: &Call, owner: Owner, name: ScheduleName) -> Result<(), Problem> {
    let delete = move |transaction: &mut Transaction| {
        let Some(schedule) = Schedule::get(transaction, &name.record_id(&owner))? else {
            return Err(Problem::not_found(format!(
                "you have no schedule {} for the account {}",
                name.id, name.account
            )));
        };
        schedule.delete(transaction)?;
        Ok(())
    };
    call.context.app.ledger.commit(delete).done().await
}

/// Stores a schedule in place of any of the same name, and starts its first run if that is due.
fn store(context: &FhirContext, schedule: Schedule) -> Result<(), Problem> {
    // Planning now refuses a request that would fail on every run.
    bulk::plan_export(context, schedule.request.clone())?;
    let app = &context.common.app;
    let stored = schedule.clone();
    let put = move |transaction: &mut Transaction| {
        let is_other =
            |other: &Schedule| other.owner.is(&stored.owner) && other.name != stored.name;
        let others = Schedule::every(transaction)?.into_iter().filter(is_other);
        if others.count() >= MOST_SCHEDULES_PER_CALLER {
            let cause =
                format!("you have {MOST_SCHEDULES_PER_CALLER} schedules already: cancel one");
            return Err(Problem::new(
                StatusCode::TOO_MANY_REQUESTS,
                ErrorCode::SlowDown,
                cause,
            ));
        }
        Ok(stored.put(transaction, None)?)
    };
    app.ledger.commit(put).wait()?;
    schedule
        .advance(&app.ledger, &app.jobs, app.clock.now())
        .map_err(Problem::internal)
}

enum AccountFile<'a> {
    Status,
    Links,
    Data(&'a OutputFile),
}

/// Lists a run's files, under the names that NDH gives them.
fn files_of(run: &BulkJob) -> Vec<(String, AccountFile<'_>)> {
    let id = run.schedule().map_or("", |name| &name.id);
    let time = run.submitted.strftime("%Y-%m-%d-%H-%M-%S");
    let mut files = vec![(format!("{id}-status-{time}.txt"), AccountFile::Status)];
    if let Some(completion) = run.completion() {
        files.push((format!("{id}-ndjson-links-{time}.txt"), AccountFile::Links));
        for file in &completion.files {
            let stem = file
                .name()
                .trim_end_matches(&format!("-{}.ndjson", file.part))
                .to_lowercase();
            let part = if file.part > 1 {
                format!("-{}", file.part)
            } else {
                String::new()
            };
            files.push((
                format!("{id}-{stem}-{time}{part}.ndjson"),
                AccountFile::Data(file),
            ));
        }
    }
    files
}

fn status_of(run: &BulkJob) -> &'static str {
    match run.state {
        JobState::Unfinished => "pending",
        JobState::Done(_) => "completed ready for download",
        JobState::Failed(_) | JobState::Expired => "error",
    }
}

/// Lists the caller's runs for the account in the path, newest first.
fn runs(call: &Call) -> Vec<BulkJob> {
    let owner = Owner::of(&call.context.caller);
    let is_run = |job: &BulkJob| {
        job.owner.is(&owner)
            && job
                .schedule()
                .is_some_and(|name| name.account == call.segment(0))
    };
    let oldest_first = call.context.app.jobs.all(is_run);
    oldest_first.into_iter().rev().collect()
}

fn file_url(call: &Call, file: &str) -> String {
    let account = call.segment(0);
    call.context
        .url_of(&format!("/fhir/accounts/{account}/{file}"))
}

async fn listing(call: Call) -> Reply {
    let app = &call.context.app;
    let owner = Owner::of(&call.context.caller);
    let runs = runs(&call);
    let mut schedules = Schedule::every(&app.ledger.snapshot())?;
    schedules
        .retain(|schedule| schedule.owner.is(&owner) && schedule.name.account == call.segment(0));
    if schedules.is_empty() && runs.is_empty() {
        return Err(Problem::not_found(
            "you have no schedule or file for this account",
        ));
    }
    let describe = |schedule: &Schedule| {
        json!({
            "id": schedule.name.id,
            "frequency": schedule.frequency.to_string(),
            "keepFile": schedule.keeps_files,
            "nextRun": schedule.next_run(&app.jobs),
        })
    };
    let describe_run = |run: &BulkJob| {
        let files = files_of(run);
        let urls: Vec<_> = files
            .iter()
            .map(|(name, _)| file_url(&call, name))
            .collect();
        json!({
            "id": run.schedule().map(|name| &name.id),
            "status": status_of(run),
            "job": call.context.url_of(&format!("/fhir/jobs/{}", run.id)),
            "files": urls,
        })
    };
    let schedules: Vec<_> = schedules.iter().map(describe).collect();
    let runs: Vec<_> = runs.iter().map(describe_run).collect();
    Ok(HttpResponse::Ok().json(json!({"schedules": schedules, "runs": runs})))
}

async fn file(call: Call) -> Reply {
    for run in runs(&call) {
        let files = files_of(&run);
        let text = match files.iter().find(|(name, _)| name == call.segment(1)) {
            None => continue,
            Some((_, AccountFile::Data(file))) => return bulk::serve_file(&call, &run, file),
            Some((_, AccountFile::Status)) => match &run.state {
                JobState::Failed(cause) => format!("{}\n{cause}\n", status_of(&run)),
                _ => format!("{}\n", status_of(&run)),
            },
            Some((_, AccountFile::Links)) => files
                .iter()
                .filter(|(_, file)| matches!(file, AccountFile::Data(_)))
                .map(|(name, _)| file_url(&call, name) + "\n")
                .collect(),
        };
        return Ok(HttpResponse::Ok()
            .content_type("text/plain; charset=utf-8")
            .body(text));
    }
    Err(Problem::not_found("the account has no such file"))
}
