//! A batch Bundle. Each entry stands or falls by itself, and shares the request's headers.

use serde_json::{Value, json};

use super::{Answer, Exchange, Needs, Problem, outcome, table};
use crate::fhir::{items, pruned};

const MOST_ENTRIES: usize = 1_000;
/// Answers are held in memory until the last is done.
const MOST_ANSWER_BYTES: usize = 32 << 20;

pub fn run(exchange: &Exchange) -> Result<Answer, Problem> {
    let bundle = exchange.resource("Bundle")?;
    if bundle["type"] != "batch" || items(&bundle["entry"]).len() > MOST_ENTRIES {
        return Err(Problem::bad_request(format!(
            "the Bundle must be a batch of at most {MOST_ENTRIES} entries"
        )));
    }
    let (mut entries, mut size) = (Vec::new(), 0);
    for entry in items(&bundle["entry"]) {
        let answer = if size < MOST_ANSWER_BYTES {
            one(exchange, entry)
        } else {
            Err(Problem::bad_request(
                "the batch's answer is full, so this entry was not done",
            ))
        };
        let answered = match answer {
            Ok(Answer {
                status,
                body,
                headers,
            }) => {
                let location = headers
                    .into_iter()
                    .find(|(name, _)| name.as_str().ends_with("location"))
                    .map(|(_, url)| url);
                pruned(
                    json!({"resource": body, "response": pruned(json!({"status": status.to_string(), "location": location}))}),
                )
            }
            Err(problem) => {
                json!({"response": {"status": problem.status.to_string(), "outcome": outcome(&problem)}})
            }
        };
        size += answered.to_string().len();
        entries.push(answered);
    }
    Ok(Answer::ok(pruned(
        json!({"resourceType": "Bundle", "type": "batch-response", "entry": entries}),
    )))
}

fn one(exchange: &Exchange, entry: &Value) -> Result<Answer, Problem> {
    let url = entry["request"]["url"].as_str().unwrap_or_default();
    let relative = url
        .strip_prefix(&exchange.base)
        .unwrap_or(url)
        .trim_start_matches('/');
    let (path, query) = relative.split_once('?').unwrap_or((relative, ""));
    let mut steps: Vec<_> = path.trim_end_matches('/').split('/').collect();
    let id = steps
        .get_mut(1)
        .filter(|step| !step.starts_with('$'))
        .map_or("", |step| std::mem::replace(step, "{id}"));
    let is_it = |line: &super::Line| {
        entry["request"]["method"] == line.method.as_str()
            && line.path == format!("/{}", steps.join("/"))
    };
    let line = table()
        .into_iter()
        .filter(|line| !matches!(line.needs, Needs::AllScopes | Needs::Nothing))
        .find(is_it);
    line.ok_or_else(|| {
        Problem::not_found("request.method and request.url name no FHIR route here")
    })?
    .run(&Exchange {
        url: format!("{}/{relative}", exchange.base),
        id: id.into(),
        query: form_urlencoded::parse(query.as_bytes())
            .into_owned()
            .collect(),
        body: entry["resource"].to_string().into_bytes().into(),
        ..exchange.clone()
    })
}
