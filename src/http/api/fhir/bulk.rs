//! `$export` and `$import`, and their jobs' status and files.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode, header},
};
use jiff::Timestamp;
use url::Url;

use super::{
    Access, Call, Context, PROTOCOL, Problem, Reply, Route, off_worker, operation, outcome,
    request::Parameters,
};
use crate::{
    app::commands::bulk,
    domain::access::{Owner, Permissions},
    fhir::ResourceType,
    http::support::{ErrorCode, call::http_date, download},
    services::export::{Job, OutputFile, Plan, Purpose, Request, State, Task},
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

impl Context {
    pub fn plan(&self, request: Request) -> Result<Plan, Problem> {
        Ok(Plan::new(
            request,
            self.caller.visibility(),
            &self.app.ledger.snapshot(),
            self.handling(),
        )?)
    }
}

async fn export(mut call: Call) -> Reply {
    let context = Context::of(&call);
    let request = Request::parse(&operation::inputs(&mut call).await?, context.is_lenient)?;
    let (ledger, caller) = (call.context.app.ledger.clone(), call.context.caller.clone());
    let plan = off_worker(move || context.plan(request)).await?;
    start(&call, move |task| plan.run(&ledger, &caller, task)).await
}

async fn import(mut call: Call) -> Reply {
    let urls = import_urls(&operation::inputs(&mut call).await?)?;
    let (app, caller) = (call.context.app.clone(), call.context.caller.clone());
    for (at, url) in urls
        .iter()
        .enumerate()
        .filter(|_| bulk::import_urls_chosen_by(&app) == ChosenBy::Caller)
    {
        app.outbound.check(url).map_err(|cause| {
            Problem::bad_request(format!("URL {} cannot be used: {cause}", at + 1))
        })?;
    }
    start(&call, move |task| {
        bulk::import_urls(&app, &caller, &urls, task)
    })
    .await
}

fn import_urls(inputs: &Parameters) -> Result<Vec<Url>, Problem> {
    let mut urls = Vec::new();
    for (name, value) in inputs {
        match name.as_str() {
            "input.url" | "input" | "url" => {
                let url = value
                    .parse()
                    .ok()
                    .filter(|url: &Url| matches!(url.scheme(), "http" | "https"));
                urls.push(url.ok_or_else(|| {
                    Problem::bad_request(format!(
                        "URL {} is not an http or https URL",
                        urls.len() + 1
                    ))
                })?);
            }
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
        Err(Problem::bad_request(
            "give at least one input parameter with a url part",
        ))
    } else {
        Ok(urls)
    }
}

async fn start(
    call: &Call,
    work: impl FnOnce(&mut Task) -> anyhow::Result<Timestamp> + Send + 'static,
) -> Reply {
    let (jobs, owner, site) = (
        call.context.app.jobs.clone(),
        Owner::of(&call.context.caller),
        &call.context.site.url,
    );
    let request = call.url();
    let id = off_worker(move || Ok(jobs.submit(owner, request, Purpose::Directory, work)?)).await?;
    Ok(accepted(
        Some(format!("{site}/fhir/jobs/{id}")),
        "the job was accepted; Content-Location gives its status",
    ))
}

pub fn accepted(location: Option<String>, message: &str) -> HttpResponse {
    let mut response = HttpResponse::Accepted();
    location
        .into_iter()
        .for_each(|url| _ = response.insert_header((header::CONTENT_LOCATION, url)));
    let outcome = outcome::of_issues([outcome::issue("information", "informational", message)]);
    response
        .content_type(super::Format::Json.content_type())
        .body(outcome.to_string())
}

fn find(call: &Call) -> Result<(Job, String), Problem> {
    let found = call
        .segment(0)
        .parse()
        .ok()
        .and_then(|id| call.context.app.jobs.get(id));
    let is_own = |job: &Job| {
        job.owner.is(&Owner::of(&call.context.caller))
            && job.purpose != Purpose::Claims
            && !matches!(job.state, State::Expired)
    };
    found.filter(|(job, _)| is_own(job)).ok_or_else(|| {
        Problem::not_found("you have no such job: it may have been deleted, or have expired")
    })
}

async fn status(call: Call) -> Reply {
    download::wait_briefly(&call, &find(&call)?.0).await;
    let (job, progress) = find(&call)?;
    match &job.state {
        State::Unfinished | State::Expired => Ok(download::not_yet(progress)),
        State::Failed(cause) => Err(Problem::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            ErrorCode::ServerError,
            cause,
        )),
        State::Done(completion) => {
            job.owner.require_clearance_of(&call.context.caller)?;
            let (mut response, files) = (
                HttpResponse::Ok(),
                format!("{}/fhir/jobs/{}/", call.context.site.url, job.id),
            );
            job.expires
                .into_iter()
                .for_each(|time| _ = response.insert_header((header::EXPIRES, http_date(time))));
            Ok(response.json(completion.manifest(
                &job.request,
                &files,
                !call.context.app.config.open,
            )))
        }
    }
}

async fn delete(call: Call) -> Reply {
    let (id, jobs) = (find(&call)?.0.id, call.context.app.jobs.clone());
    off_worker(move || {
        jobs.remove(|job| job.id == id);
        Ok(())
    })
    .await?;
    Ok(accepted(None, "the job and its files were deleted"))
}

async fn file(call: Call) -> Reply {
    let (job, _) = find(&call)?;
    let found = job.completion().and_then(|completion| {
        completion
            .files
            .iter()
            .find(|file| file.name() == call.segment(1))
    });
    serve_file(
        &call,
        &job,
        found.ok_or_else(|| Problem::not_found("the job has no such file"))?,
    )
}

/// The token that downloads must be good for the content, whatever the token that asked for it was.
pub fn serve_file(call: &Call, job: &Job, file: &OutputFile) -> Reply {
    job.owner.require_clearance_of(&call.context.caller)?;
    ResourceType::from_name(&file.kind).map_or(Ok(()), |kind| {
        call.context.caller.may(Permissions::READ, kind)
    })?;
    download::respond(call, job, file)
}
