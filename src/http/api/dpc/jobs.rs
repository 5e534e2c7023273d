//! A claims export's status and files. They belong to the organization, whichever of its tokens asked.

use actix_web::{
    HttpResponse,
    http::{Method, StatusCode, header},
};
use serde_json::{Value, json};

use super::{Access, BASE, Call, PROTOCOL, Problem, Reply, Route, off_worker};
use crate::{
    domain::{
        access::{Owner, Permissions},
        patient_rosters::{claims::Kind, may_have_claims},
    },
    http::support::{ErrorCode, call::http_date, download},
    services::export::{Completion, Content, Job, OutputFile, Purpose, State},
};

pub const DESCRIBED: [(&str, &str, &str); 3] = [
    ("get", "/Jobs/{id}", "A job's progress, or its manifest"),
    ("delete", "/Jobs/{id}", "Delete a job"),
    ("get", "/Data/{file}", "Download a file"),
];

pub fn routes() -> Vec<Route> {
    let at = |path: &str| [BASE, path].concat();
    let files = [
        "/Data/{file}",
        "/data/{file}",
        "/Data/{file}/{name}",
        "/data/{file}/{name}",
    ]
    .map(|path| Route::new(&PROTOCOL, Method::GET, &at(path), file));
    let jobs = [
        Route::new(&PROTOCOL, Method::GET, &at("/Jobs/{id}"), status),
        Route::new(&PROTOCOL, Method::DELETE, &at("/Jobs/{id}"), delete),
    ];
    jobs.into_iter()
        .chain(files)
        .map(|route| route.access(Access::Token))
        .collect()
}

fn unknown() -> Problem {
    Problem::not_found("your organization has no such job or file")
}

/// `foreign` is the answer for another organization's.
fn find(call: &Call, id: &str, foreign: StatusCode) -> Result<(Job, String), Problem> {
    let found = id
        .parse()
        .ok()
        .and_then(|id| call.context.app.jobs.get(id))
        .filter(|(job, _)| job.purpose == Purpose::Claims);
    let (job, progress) = found.ok_or_else(unknown)?;
    if job.owner.organization() != Owner::of(&call.context.caller).organization() {
        return Err(Problem {
            status: foreign,
            ..unknown()
        });
    }
    let mut reading = Kind::ALL.into_iter().map(|kind| {
        call.context
            .caller
            .organization_with(kind.name(), Permissions::READ)
    });
    reading.find(Result::is_ok).unwrap_or_else(|| {
        call.context
            .caller
            .organization_with("Patient", Permissions::READ)
    })?;
    match job.state {
        State::Expired => Err(Problem::new(
            StatusCode::GONE,
            ErrorCode::Expired,
            "the job has expired, with its files",
        )),
        _ => Ok((job, progress)),
    }
}

fn file_name(job: &Job, file: &OutputFile) -> String {
    format!(
        "{}-{}.{}.ndjson",
        job.id,
        file.part - 1,
        file.kind.to_lowercase()
    )
}

async fn status(call: Call) -> Reply {
    download::wait_briefly(
        &call,
        &find(&call, call.segment(0), StatusCode::UNAUTHORIZED)?.0,
    )
    .await;
    let (job, progress) = find(&call, call.segment(0), StatusCode::UNAUTHORIZED)?;
    match &job.state {
        State::Done(completion) => {
            let mut response = HttpResponse::Ok();
            job.expires
                .into_iter()
                .for_each(|time| _ = response.insert_header((header::EXPIRES, http_date(time))));
            Ok(response.json(manifest(&call, &job, completion)))
        }
        State::Failed(cause) => Err(Problem::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            ErrorCode::ServerError,
            cause,
        )),
        _ => Ok(download::not_yet(if progress.starts_with("RUNNING") {
            progress
        } else {
            "QUEUED: 0.00%".into()
        })),
    }
}

fn manifest(call: &Call, job: &Job, completion: &Completion) -> Value {
    let extension = |name: &str, key: &str, value: Value| json!({"url": format!("https://dpc.cms.gov/{name}"), key: value});
    let entry = |file: &OutputFile| {
        let details = [
            extension(
                "checksum",
                "valueString",
                format!("sha256:{}", file.sha256).into(),
            ),
            extension("file_length", "valueDecimal", file.bytes.into()),
        ];
        json!({"type": file.kind, "url": format!("{}{BASE}/Data/{}", call.context.site.url, file_name(job, file)), "count": file.count, "extension": details})
    };
    let list = |content| {
        completion
            .files
            .iter()
            .filter(|file| file.content == content)
            .map(entry)
            .collect::<Vec<_>>()
    };
    let times = [
        ("submit_time", job.submitted),
        ("complete_time", job.ended.unwrap_or(job.submitted)),
    ];
    json!({
        "transactionTime": format!("{:.6}", completion.transaction_time),
        "request": job.request,
        "requiresAccessToken": !call.context.app.config.open,
        "output": list(Content::Output),
        "error": list(Content::Error),
        "extension": times.map(|(name, time)| extension(name, "valueDateTime", format!("{time:.3}").into())),
    })
}

async fn delete(call: Call) -> Reply {
    let (id, jobs) = (
        find(&call, call.segment(0), StatusCode::UNAUTHORIZED)?.0.id,
        call.context.app.jobs.clone(),
    );
    let remove = move || {
        jobs.remove(|job| job.id == id);
        Ok(())
    };
    off_worker(remove)
        .await
        .map(|()| HttpResponse::Accepted().finish())
}

/// The name starts with its job's id, so a job segment before it adds nothing.
async fn file(call: Call) -> Reply {
    let name = call.segments.last().map_or("", String::as_str);
    let (job, _) = find(
        &call,
        name.get(..36).unwrap_or_default(),
        StatusCode::NOT_FOUND,
    )?;
    let file = job
        .completion()
        .and_then(|completion| {
            completion
                .files
                .iter()
                .find(|file| file_name(&job, file) == name)
        })
        .ok_or_else(unknown)?;
    // An error file names patients, and says who opted out.
    let kind = if file.content == Content::Output {
        &file.kind
    } else {
        "Patient"
    };
    let organization = call
        .context
        .caller
        .organization_with(kind, Permissions::READ);
    let own = job.owner.organization().filter(|_| {
        file.content != Content::Output && job.owner.is(&Owner::of(&call.context.caller))
    });
    may_have_claims(
        &call.context.app.ledger.snapshot(),
        &call.context.caller,
        own.map_or(organization, Ok)?,
    )?;
    download::respond(&call, &job, file)
}
