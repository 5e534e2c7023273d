//! A claims export's status and files. They belong to the organization, whichever of its tokens
//! started the export.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode},
};
use serde_json::{Value, json};
use uuid::fmt::Hyphenated;

use super::{answer::PROTOCOL, request::BASE};
use crate::{
    domain::{
        access::{OrgId, Owner, Permissions},
        patient_rosters::{ClaimsReceipt, claims::ClaimsResourceType, may_have_claims},
    },
    http::support::{
        Access, Call, ErrorCode, Problem, Reply, Route, download,
        job_status::{self, VisibleJob},
        workload::off_worker,
    },
    services::export::{BulkJob, Completion, JobPurpose, JobState, OutputContent, OutputFile},
};

const FILE_PATHS: [&str; 4] = [
    "/Data/{file}",
    "/data/{file}",
    "/Data/{file}/{name}",
    "/data/{file}/{name}",
];

/// Lists the routes that are not in DPC's table, since they wait or stream. The OpenAPI description
/// lists them by hand.
pub fn routes() -> Vec<Route> {
    let job_path = format!("{BASE}/Jobs/{{id}}");
    let mut routes = vec![
        Route::new(&PROTOCOL, Method::GET, &job_path, status),
        Route::new(&PROTOCOL, Method::DELETE, &job_path, delete),
    ];
    for path in FILE_PATHS {
        routes.push(Route::new(
            &PROTOCOL,
            Method::GET,
            &[BASE, path].concat(),
            file,
        ));
    }
    routes
        .into_iter()
        .map(|route| route.access(Access::Token))
        .collect()
}

fn unknown() -> Problem {
    Problem::not_found("your organization has no such job or file")
}

/// Finds a claims job of the caller's organization. Another organization's is refused with
/// `status_if_foreign`, since DPC's status for it differs by route.
fn find_own(call: &Call, id: &str, status_if_foreign: StatusCode) -> Result<VisibleJob, Problem> {
    let id = id.parse().map_err(|_| unknown())?;
    let (job, progress) = call.context.app.jobs.get(id).ok_or_else(unknown)?;
    if job.purpose != JobPurpose::Claims {
        return Err(unknown());
    }
    let caller = &call.context.caller;
    if job.owner.organization() != Owner::of(caller).organization() {
        return Err(Problem {
            status: status_if_foreign,
            ..unknown()
        });
    }
    // A scope for any exported type will do. A caller with none is told to get the one for Patient.
    let may_read = |kind| caller.organization_with(kind, Permissions::READ);
    if !ClaimsResourceType::ALL
        .iter()
        .any(|kind| may_read(kind.name()).is_ok())
    {
        may_read("Patient")?;
    }
    if matches!(job.state, JobState::Expired) {
        return Err(Problem::new(
            StatusCode::GONE,
            ErrorCode::Expired,
            "the job has expired, with its files",
        ));
    }
    Ok(VisibleJob { job, progress })
}

/// Names a file as DPC does, with its parts counted from 0.
fn file_name(job: &BulkJob, file: &OutputFile) -> String {
    format!(
        "{}-{}.{}.ndjson",
        job.id,
        file.part - 1,
        file.kind.to_lowercase()
    )
}

async fn status(call: Call) -> Reply {
    let find = || {
        let mut found = find_own(&call, call.segment(0), StatusCode::UNAUTHORIZED)?;
        if !found.progress.starts_with("RUNNING") {
            found.progress = "QUEUED: 0.00%".into();
        }
        Ok(found)
    };
    job_status::respond(&call, find, |job, completion| {
        Ok(manifest(&call, job, completion))
    })
    .await
}

fn extension(name: &str, value_key: &str, value: impl Into<Value>) -> Value {
    json!({"url": format!("https://dpc.cms.gov/{name}"), value_key: value.into()})
}

fn manifest(call: &Call, job: &BulkJob, completion: &Completion) -> Value {
    let entries = |content| -> Vec<Value> {
        let files = completion
            .files
            .iter()
            .filter(|file| file.content == content);
        files.map(|file| manifest_entry(call, job, file)).collect()
    };
    let ended = job.ended.unwrap_or(job.submitted);
    json!({
        "transactionTime": format!("{:.6}", completion.transaction_time),
        "request": job.request,
        "requiresAccessToken": !call.context.app.config.open,
        "output": entries(OutputContent::Output),
        "error": entries(OutputContent::Error),
        "extension": [
            extension("submit_time", "valueDateTime", format!("{:.3}", job.submitted)),
            extension("complete_time", "valueDateTime", format!("{ended:.3}")),
        ],
    })
}

fn manifest_entry(call: &Call, job: &BulkJob, file: &OutputFile) -> Value {
    let path = format!("{BASE}/Data/{}", file_name(job, file));
    json!({
        "type": file.kind,
        "url": call.context.url_of(&path),
        "count": file.count,
        "extension": [
            extension("checksum", "valueString", format!("sha256:{}", file.sha256)),
            extension("file_length", "valueDecimal", file.bytes),
        ],
    })
}

async fn delete(call: Call) -> Reply {
    let job = find_own(&call, call.segment(0), StatusCode::UNAUTHORIZED)?.job;
    job_status::delete(&call, job.id).await?;
    Ok(HttpResponse::Accepted().finish())
}

/// Serves a file. Its name starts with its job's id, so a segment before the name is ignored.
async fn file(call: Call) -> Reply {
    let name = call.segments.last().map_or("", String::as_str);
    let job_id = name.get(..Hyphenated::LENGTH).unwrap_or_default();
    let job = find_own(&call, job_id, StatusCode::NOT_FOUND)?.job;
    let completion = job.completion().ok_or_else(unknown)?;
    let file = completion
        .files
        .iter()
        .find(|file| file_name(&job, file) == name)
        .ok_or_else(unknown)?;

    let caller = &call.context.caller;
    let organization = if file.content == OutputContent::Output {
        caller.organization_with(&file.kind, Permissions::READ)?
    } else {
        // An error file names patients and says who opted out. So it needs the scope for Patient,
        // except from the client or token that started the job.
        match job.owner.organization() {
            Some(organization) if job.owner.is(&Owner::of(caller)) => organization,
            _ => caller.organization_with("Patient", Permissions::READ)?,
        }
    };
    // The organization may have lost its grant since the job ran.
    may_have_claims(&call.context.app.ledger.snapshot(), caller, organization)?;
    if file.content == OutputContent::Output {
        check_grounds(&call, completion, organization).await?;
    }
    download::respond(&call, &job, file)
}

/// Refuses files that hold claims which the organization may no longer have. The refusal does not
/// say whose, or why.
async fn check_grounds(
    call: &Call,
    completion: &Completion,
    organization: OrgId,
) -> Result<(), Problem> {
    let snapshot = call.context.app.ledger.snapshot();
    let policy = call.context.app.attribution_policy();
    let receipts = completion.receipts.clone();
    let exported = completion.transaction_time;
    let check = move || {
        Ok(ClaimsReceipt::all_hold(
            &snapshot,
            &receipts,
            organization,
            exported,
            policy,
        )?)
    };
    if off_worker(check).await? {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::GONE,
        ErrorCode::Expired,
        "what your organization may have has changed since this export: start another",
    ))
}
