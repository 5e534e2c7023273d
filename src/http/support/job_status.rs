//! Polling and deleting a background job, as FHIR's bulk operations and DPC both do.

use std::time::Duration;

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use serde::Serialize;
use uuid::Uuid;

use super::{Call, ErrorCode, Problem, Reply, call::http_date, workload::off_worker};
use crate::{
    domain::access::Permissions,
    services::export::{BulkJob, Completion, JobState},
};

/// How long a status request waits for its job to end, so that a small job needs only one.
const BRIEF_WAIT: Duration = Duration::from_millis(750);

/// A job that the caller may see.
pub struct VisibleJob {
    pub job: BulkJob,
    /// The text of the `X-Progress` header while the job is unfinished.
    pub progress: String,
}

/// Answers a status request: 202 while the job runs, 500 if it failed, or else its manifest.
///
/// Nothing here checks whose job it is. `find` must refuse a job that the caller may not see. It is
/// called before the wait and again after it.
pub async fn respond<M: Serialize>(
    call: &Call,
    find: impl Fn() -> Result<VisibleJob, Problem>,
    manifest: impl FnOnce(&BulkJob, &Completion) -> Result<M, Problem>,
) -> Reply {
    let ended = call.context.app.jobs.until_ended(find()?.job.id);
    let _ = tokio::time::timeout(BRIEF_WAIT, ended).await;
    let VisibleJob { job, progress } = find()?;
    match &job.state {
        JobState::Unfinished | JobState::Expired => Ok(HttpResponse::Accepted()
            .insert_header(("x-progress", progress))
            .insert_header((header::RETRY_AFTER, 1))
            .finish()),
        JobState::Failed(cause) => Err(Problem::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            ErrorCode::ServerError,
            cause,
        )),
        JobState::Done(completion) => {
            let manifest = manifest(&job, completion)?;
            let mut response = HttpResponse::Ok();
            if let Some(time) = job.expires {
                response.insert_header((header::EXPIRES, http_date(time)));
            }
            Ok(response.json(manifest))
        }
    }
}

/// Deletes a job and its files. The handler must have checked that the job is the caller's.
pub async fn delete(call: &Call, id: Uuid) -> Result<(), Problem> {
    // FHIR's resource for a piece of work is Task.
    call.context
        .require_if_strict("Task", Permissions::DELETE)?;
    let jobs = call.context.app.jobs.clone();
    off_worker(move || {
        jobs.remove(|job| job.id == id);
        Ok(())
    })
    .await
}
