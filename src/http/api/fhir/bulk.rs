//! `$export` and `$import`, and their jobs' status and files.
//!
//! A job belongs to the client or token that started it. Anyone else is told that there is no such
//! job, even within the same organization.

use actix_web::http::{Method, StatusCode};
use jiff::Timestamp;
use url::Url;

use super::{
    context::FhirContext,
    operation,
    outcome::{self, PROTOCOL},
    parameters::ParameterPairs,
};
use crate::{
    app::commands::bulk,
    domain::access::{Owner, Permissions},
    fhir::ResourceType,
    http::support::{
        Access, Call, ErrorCode, Problem, Reply, Route, download,
        job_status::{self, VisibleJob},
        workload::off_worker,
    },
    services::export::{
        BulkJob, Completion, ExportPlan, ExportRequest, JobPurpose, JobState, JobTask, OutputFile,
    },
    system::http_client::ChosenBy,
};

pub fn routes() -> Vec<Route> {
    vec![
        Route::new(&PROTOCOL, Method::GET, "/fhir/$export", export).access(Access::Token),
        Route::new(&PROTOCOL, Method::POST, "/fhir/$export", export).access(Access::Token),
        Route::new(&PROTOCOL, Method::POST, "/fhir/$import", import),
        Route::new(&PROTOCOL, Method::GET, "/fhir/jobs/{id}", status).access(Access::Token),
        Route::new(&PROTOCOL, Method::DELETE, "/fhir/jobs/{id}", delete).access(Access::Token),
        Route::new(&PROTOCOL, Method::GET, "/fhir/jobs/{id}/{file}", file).access(Access::Token),
    ]
}

/// Checks an export request, and limits it to what the caller may see.
pub fn plan_export(context: &FhirContext, request: ExportRequest) -> Result<ExportPlan, Problem> {
    let visibility = context.common.caller.visibility();
    let snapshot = context.common.app.ledger.snapshot();
    Ok(ExportPlan::new(
        request,
        visibility,
        &snapshot,
        context.handling(),
    )?)
}

async fn export(mut call: Call) -> Reply {
    let context = FhirContext::of(&call);
    let inputs = operation::inputs(&mut call).await?;
    let request = ExportRequest::parse(&inputs, context.is_lenient)?;
    let plan = off_worker(move || plan_export(&context, request)).await?;
    let ledger = call.context.app.ledger.clone();
    let caller = call.context.caller.clone();
    start_job(&call, move |task| plan.run(&ledger, &caller, task)).await
}

async fn import(mut call: Call) -> Reply {
    let urls = import_urls(&operation::inputs(&mut call).await?)?;
    let app = call.context.app.clone();
    let caller = call.context.caller.clone();
    if bulk::import_urls_chosen_by(&app) == ChosenBy::Caller {
        for (at, url) in urls.iter().enumerate() {
            app.outbound.check(url).map_err(|cause| {
                Problem::bad_request(format!("URL {} cannot be used: {cause}", at + 1))
            })?;
        }
    }
    start_job(&call, move |task| {
        bulk::import_urls(&app, &caller, &urls, task)
    })
    .await
}

fn import_urls(inputs: &ParameterPairs) -> Result<Vec<Url>, Problem> {
    let mut urls = Vec::new();
    for (name, value) in inputs {
        match name.as_str() {
            "input.url" | "input" | "url" => match Url::parse(value) {
                Ok(url) if matches!(url.scheme(), "http" | "https") => urls.push(url),
                _ => {
                    let cause = format!("URL {} is not an http or https URL", urls.len() + 1);
                    return Err(Problem::bad_request(cause));
                }
            },
            "inputFormat" if value.contains("ndjson") => {}
            // Each line says its own type, and compression is detected.
            "inputSource"
            | "input.type"
            | "storageDetail.type"
            | "storageDetail.contentEncoding" => {}
            _ => {
                let cause = format!(
                    "{name}: $import takes input parameters with a url part, which lead to NDJSON"
                );
                return Err(Problem::new(
                    StatusCode::BAD_REQUEST,
                    ErrorCode::NotSupported,
                    cause,
                ));
            }
        }
    }
    if urls.is_empty() {
        return Err(Problem::bad_request(
            "give at least one input parameter with a url part",
        ));
    }
    Ok(urls)
}

async fn start_job(
    call: &Call,
    work: impl FnOnce(&mut JobTask) -> anyhow::Result<Timestamp> + Send + 'static,
) -> Reply {
    let jobs = call.context.app.jobs.clone();
    let owner = Owner::of(&call.context.caller);
    let url = call.url();
    let id = off_worker(move || Ok(jobs.submit(owner, url, JobPurpose::Directory, work)?)).await?;
    Ok(outcome::accepted(
        Some(call.context.url_of(&format!("/fhir/jobs/{id}"))),
        "the job was accepted; Content-Location gives its status",
    ))
}

/// Finds the job that the path names, if it is the caller's. Claims are served only by DPC, which
/// has further checks for them.
fn find_own(call: &Call) -> Result<VisibleJob, Problem> {
    let unknown =
        || Problem::not_found("you have no such job: it may have been deleted, or have expired");
    let id = call.segment(0).parse().map_err(|_| unknown())?;
    let (job, progress) = call.context.app.jobs.get(id).ok_or_else(unknown)?;
    let is_own = job.owner.is(&Owner::of(&call.context.caller));
    if !is_own || job.purpose == JobPurpose::Claims || matches!(job.state, JobState::Expired) {
        return Err(unknown());
    }
    Ok(VisibleJob { job, progress })
}

async fn status(call: Call) -> Reply {
    let manifest = |job: &BulkJob, completion: &Completion| {
        job.owner.require_clearance_of(&call.context.caller)?;
        let files_url = call.context.url_of(&format!("/fhir/jobs/{}/", job.id));
        let needs_token = !call.context.app.config.open;
        Ok(completion.manifest(&job.request, &files_url, needs_token))
    };
    job_status::respond(&call, || find_own(&call), manifest).await
}

async fn delete(call: Call) -> Reply {
    job_status::delete(&call, find_own(&call)?.job.id).await?;
    Ok(outcome::accepted(
        None,
        "the job and its files were deleted",
    ))
}

async fn file(call: Call) -> Reply {
    let job = find_own(&call)?.job;
    let unknown = || Problem::not_found("the job has no such file");
    let files = &job.completion().ok_or_else(unknown)?.files;
    let file = files
        .iter()
        .find(|file| file.name() == call.segment(1))
        .ok_or_else(unknown)?;
    serve_file(&call, &job, file)
}

/// Serves a file of a job that is known to be the caller's. The token that downloads must have the
/// scopes for the content, whichever token started the job.
pub fn serve_file(call: &Call, job: &BulkJob, file: &OutputFile) -> Reply {
    job.owner.require_clearance_of(&call.context.caller)?;
    if let Some(kind) = ResourceType::from_name(&file.kind) {
        call.context.caller.may(Permissions::READ, kind)?;
    }
    download::respond(call, job, file)
}
