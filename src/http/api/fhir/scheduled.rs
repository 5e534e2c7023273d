//! NDH's scheduled export, under both of its names, and each account's files.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde_json::json;

use super::{
    Access, Call, Context, PROTOCOL, Problem, Reply, Route, bulk, off_worker, operation,
    request::Parameters,
};
use crate::{
    domain::access::Owner,
    fhir,
    http::support::ErrorCode,
    services::export::{self, Job, OutputFile, Request, Schedule, ScheduleName, State},
    storage::ledger::{Record, Transaction},
};

const MOST_SCHEDULES_PER_CALLER: usize = 20;

/// The versions of NDH differ in their defaults.
#[derive(Clone, Copy, PartialEq)]
enum Edition {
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
    for (path, edition) in [
        ("/fhir/$ndhExport", Edition::Ballot),
        ("/fhir/$ndhschExport", Edition::Release),
    ] {
        routes.extend([Method::GET, Method::POST].map(|method| {
            Route::new(&PROTOCOL, method, path, move |call| schedule(call, edition))
        }));
    }
    routes
        .into_iter()
        .map(|route| route.access(Access::Token))
        .collect()
}

/// Takes a parameter out of the inputs. Any further name is a slip in NDH's text, which clients may have copied.
fn take(inputs: &mut Parameters, names: &[&str]) -> Result<Option<String>, Problem> {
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

fn take_flag(inputs: &mut Parameters, names: &[&str]) -> Result<Option<bool>, Problem> {
    take(inputs, names)?
        .map(|text| text.parse())
        .transpose()
        .map_err(|_| Problem::bad_request(format!("{}: expected true or false", names[0])))
}

fn missing(name: &str) -> Problem {
    Problem::bad_request(format!("{name} is missing"))
}

fn take_name(inputs: &mut Parameters, edition: Edition) -> Result<ScheduleName, Problem> {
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
        None if edition == Edition::Ballot => account.clone(),
        None => return Err(missing("_scheduledId")),
    };
    Ok(ScheduleName { account, id })
}

async fn schedule(mut call: Call, edition: Edition) -> Reply {
    let (mut inputs, context, owner) = (
        operation::inputs(&mut call).await?,
        Context::of(&call),
        Owner::of(&call.context.caller),
    );
    inputs.retain(|(name, value)| !(value.is_empty() || name == "_action" && value == "create"));
    let name = take_name(&mut inputs, edition)?;
    let location = Some(format!("{}/accounts/{}", context.base, name.account));
    if take_flag(&mut inputs, &["_cancel", "_cancle"])? == Some(true) {
        let cancel = move |transaction: &mut Transaction| {
            let found = Schedule::get(transaction, &name.record_id(&owner))?;
            let found = found.ok_or_else(|| {
                Problem::not_found(format!(
                    "you have no schedule {} for the account {}",
                    name.id, name.account
                ))
            })?;
            Ok::<_, Problem>(found.delete(transaction)?)
        };
        call.context.app.ledger.commit(cancel).done().await?;
        return Ok(bulk::accepted(location, "the schedule was cancelled"));
    }
    let start =
        take(&mut inputs, &["_startdate", "_startDate"])?.ok_or_else(|| missing("_startdate"))?;
    let frequency = take(&mut inputs, &["_frequency"])?.ok_or_else(|| missing("_frequency"))?;
    let schedule = Schedule {
        start: export::instant(&start).map_err(|error| error.in_parameter("_startdate"))?,
        frequency: frequency
            .parse()
            .map_err(|cause| Problem::bad_request(format!("_frequency: {cause}")))?,
        keeps_files: take_flag(&mut inputs, &["_keepFile"])?.unwrap_or(edition == Edition::Ballot),
        request: Request::parse(&inputs, context.is_lenient)?,
        base: context.base.clone(),
        created: call.context.app.clock.now(),
        last_run: None,
        owner,
        name,
    };
    off_worker(move || store(&context, schedule)).await?;
    Ok(bulk::accepted(
        location,
        "the export is scheduled; Content-Location lists the account's files",
    ))
}

/// Replaces a schedule of the same name, and starts its first run if that is due.
fn store(context: &Context, schedule: Schedule) -> Result<(), Problem> {
    context.plan(schedule.request.clone())?;
    let (app, stored) = (&context.app, schedule.clone());
    let put = move |transaction: &mut Transaction| {
        let is_other =
            |other: &Schedule| other.owner.is(&stored.owner) && other.name != stored.name;
        if Schedule::every(transaction)?
            .into_iter()
            .filter(is_other)
            .count()
            >= MOST_SCHEDULES_PER_CALLER
        {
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

/// A run's files, under the names that NDH gives them.
fn files_of(run: &Job) -> Vec<(String, AccountFile<'_>)> {
    let (id, time) = (
        run.schedule().map_or("", |name| &name.id),
        run.submitted.strftime("%Y-%m-%d-%H-%M-%S"),
    );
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

fn status_of(run: &Job) -> &'static str {
    match run.state {
        State::Unfinished => "pending",
        State::Done(_) => "completed ready for download",
        State::Failed(_) | State::Expired => "error",
    }
}

/// Newest first.
fn runs(call: &Call) -> Vec<Job> {
    let owner = Owner::of(&call.context.caller);
    let is_run = |job: &Job| {
        job.owner.is(&owner)
            && job
                .schedule()
                .is_some_and(|name| name.account == call.segment(0))
    };
    call.context
        .app
        .jobs
        .all(is_run)
        .into_iter()
        .rev()
        .collect()
}

fn url_of(call: &Call, file: &str) -> String {
    format!(
        "{}/fhir/accounts/{}/{file}",
        call.context.site.url,
        call.segment(0)
    )
}

async fn listing(call: Call) -> Reply {
    let (app, owner, runs) = (
        &call.context.app,
        Owner::of(&call.context.caller),
        runs(&call),
    );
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
    let describe_run = |run: &Job| {
        json!({
            "id": run.schedule().map(|name| &name.id),
            "status": status_of(run),
            "job": format!("{}/fhir/jobs/{}", call.context.site.url, run.id),
            "files": files_of(run).iter().map(|(name, _)| url_of(&call, name)).collect::<Vec<_>>(),
        })
    };
    let (schedules, runs): (Vec<_>, Vec<_>) = (
        schedules.iter().map(describe).collect(),
        runs.iter().map(describe_run).collect(),
    );
    Ok(HttpResponse::Ok().json(json!({"schedules": schedules, "runs": runs})))
}

async fn file(call: Call) -> Reply {
    for run in runs(&call) {
        let files = files_of(&run);
        let text = match files.iter().find(|(name, _)| name == call.segment(1)) {
            None => continue,
            Some((_, AccountFile::Data(file))) => return bulk::serve_file(&call, &run, file),
            Some((_, AccountFile::Status)) => match &run.state {
                State::Failed(cause) => format!("{}\n{cause}\n", status_of(&run)),
                _ => format!("{}\n", status_of(&run)),
            },
            Some((_, AccountFile::Links)) => files
                .iter()
                .filter(|(_, file)| matches!(file, AccountFile::Data(_)))
                .map(|(name, _)| url_of(&call, name) + "\n")
                .collect(),
        };
        return Ok(HttpResponse::Ok()
            .content_type("text/plain; charset=utf-8")
            .body(text));
    }
    Err(Problem::not_found("the account has no such file"))
}
