//! A batch Bundle. Each entry succeeds or fails by itself, and has the batch's caller and headers.

use serde_json::{Value, json};

use super::{
    answer::{DpcAnswer, outcome},
    request::DpcRequest,
    table,
};
use crate::{
    fhir::{items, pruned},
    http::support::Problem,
};

const MOST_ENTRIES: usize = 1_000;
/// The size after which further entries are refused, since answers stay in memory until the end.
const MOST_ANSWER_BYTES: usize = 32 << 20;

pub fn run(request: &DpcRequest) -> Result<DpcAnswer, Problem> {
    let bundle = request.resource("Bundle")?;
    if bundle["type"] != "batch" || items(&bundle["entry"]).len() > MOST_ENTRIES {
        return Err(Problem::bad_request(format!(
            "the Bundle must be a batch of at most {MOST_ENTRIES} entries"
        )));
    }
    let mut entries = Vec::new();
    let mut answer_bytes = 0;
    for entry in items(&bundle["entry"]) {
        let result = if answer_bytes < MOST_ANSWER_BYTES {
            run_entry(request, entry)
        } else {
            Err(Problem::bad_request(
                "the batch's answer is full, so this entry was not done",
            ))
        };
        let answered = match result {
            Ok(answer) => answer_entry(answer),
            Err(problem) => problem_entry(&problem),
        };
        answer_bytes += answered.to_string().len();
        entries.push(answered);
    }
    Ok(DpcAnswer::ok(pruned(json!({
        "resourceType": "Bundle",
        "type": "batch-response",
        "entry": entries,
    }))))
}

fn answer_entry(answer: DpcAnswer) -> Value {
    // A creation has `Location`, and an export `Content-Location`.
    let location = answer
        .headers
        .into_iter()
        .find(|(name, _)| name.as_str().ends_with("location"))
        .map(|(_, url)| url);
    let response = pruned(json!({"status": answer.status.to_string(), "location": location}));
    pruned(json!({"resource": answer.body, "response": response}))
}

fn problem_entry(problem: &Problem) -> Value {
    json!({"response": {"status": problem.status.to_string(), "outcome": outcome(problem)}})
}

fn run_entry(batch: &DpcRequest, entry: &Value) -> Result<DpcAnswer, Problem> {
    let base = batch.base();
    let url = entry["request"]["url"].as_str().unwrap_or_default();
    let relative = url
        .strip_prefix(&base)
        .unwrap_or(url)
        .trim_start_matches('/');
    let (path, query) = relative.split_once('?').unwrap_or((relative, ""));

    // The second segment is an id, unless it names an operation.
    let mut segments: Vec<_> = path.trim_end_matches('/').split('/').collect();
    let mut id = "";
    if let Some(second) = segments.get_mut(1)
        && !second.starts_with('$')
    {
        id = std::mem::replace(second, "{id}");
    }
    let pattern = format!("/{}", segments.join("/"));
    let method = &entry["request"]["method"];
    let route = table()
        .into_iter()
        .filter(|route| route.is_about_resources())
        .find(|route| *method == route.method.as_str() && route.path == pattern)
        .ok_or_else(|| {
            Problem::not_found("request.method and request.url name no FHIR route here")
        })?;
    route.run(&DpcRequest {
        url: format!("{base}/{relative}"),
        id: id.into(),
        query: form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect(),
        body: entry["resource"].to_string().into_bytes().into(),
        ..batch.clone()
    })
}
