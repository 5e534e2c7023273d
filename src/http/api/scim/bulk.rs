//! `/Bulk`, which makes many writes in one commit.
//!
//! Each operation succeeds or fails by itself. A POST names its new resource with a `bulkId`, and
//! an operation that refers to `bulkId:NAME` runs after that POST, wherever it is in the list.

use std::collections::HashMap;

use actix_web::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::{
    ENDPOINTS, MESSAGES, Tenant, error_body, read_body, respond,
    write::{ScimAuthor, ScimWrite},
};
use crate::{
    domain::scim::{Cause, ScimKind, ScimRenderer, member},
    fhir::{items, pruned, text},
    http::support::{Call, ErrorCode, Problem, Reply},
    storage::ledger::{Record, Transaction},
};

pub const MAX_OPERATIONS: usize = 1_000;
const REFERENCE_PREFIX: &str = "bulkId:";

/// The id of the resource that each successful operation wrote, by the operation's `bulkId`.
type IdsByBulkId<'a> = HashMap<&'a str, String>;

/// An operation that has not run yet. Operations are known by their positions in the request.
struct WaitingOperation {
    index: usize,
    prerequisites: Vec<usize>,
}

pub async fn run(mut call: Call) -> Reply {
    let tenant = Tenant::of(&call)?;
    let request = read_body(&mut call).await?;
    let Some(operations) = member(&request, "Operations").as_array() else {
        return Err(Cause::InvalidSyntax
            .because("Operations must be a list")
            .into());
    };
    if operations.len() > MAX_OPERATIONS {
        return Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            ErrorCode::InvalidRequest,
            format!("a bulk request may have {MAX_OPERATIONS} operations"),
        ));
    }
    let author = ScimAuthor::of(&tenant);
    let base_url = tenant.base_url();
    let ledger = &call.context.app.ledger;
    let commit =
        ledger.commit(move |transaction| apply_all(transaction, &author, &base_url, &request));
    let results = commit.done().await?;
    let body = json!({
        "schemas": [format!("{MESSAGES}:BulkResponse")],
        "Operations": results,
    });
    Ok(respond(StatusCode::OK, &body))
}

/// Runs the operations, and returns the result of each that ran, in the order of the request.
///
/// A refused operation is rolled back alone. A server error fails the whole request.
fn apply_all(
    transaction: &mut Transaction,
    author: &ScimAuthor,
    base_url: &str,
    request: &Value,
) -> Result<Vec<Value>, Problem> {
    let operations = items(member(request, "Operations"));
    let mut failures_left = match member(request, "failOnErrors").as_u64() {
        None | Some(0) => u64::MAX,
        Some(limit) => limit,
    };
    let mut ids = IdsByBulkId::new();
    let mut results: Vec<Option<Value>> = vec![None; operations.len()];
    let mut waiting: Vec<_> = (0..operations.len())
        .map(|index| WaitingOperation {
            index,
            prerequisites: prerequisites(operations, index),
        })
        .collect();

    while !waiting.is_empty() && failures_left > 0 {
        let has_run = |&index: &usize| results[index].is_some();
        let ready = waiting
            .iter()
            .position(|operation| operation.prerequisites.iter().all(has_run));
        // If none is ready, they wait for each other in a circle. The first then runs, and fails.
        let index = waiting.remove(ready.unwrap_or(0)).index;
        let operation = &operations[index];
        let outcome = transaction
            .attempt(|transaction| apply_one(transaction, author, base_url, operation, &mut ids));
        let mut result = match outcome {
            Ok(result) => result,
            Err(problem) if problem.status.is_server_error() => return Err(problem),
            Err(problem) => {
                failures_left -= 1;
                failure_result(base_url, operation, &problem)
            }
        };
        result["method"] = member(operation, "method").clone();
        result["bulkId"] = bulk_id(operation).into();
        results[index] = Some(pruned(result));
    }
    Ok(results.into_iter().flatten().collect())
}

/// Lists the operations that must run before the one at `index`: those whose `bulkId` it refers to,
/// and earlier writes to the same resource.
fn prerequisites(operations: &[Value], index: usize) -> Vec<usize> {
    let operation = &operations[index];
    // With no ids known, resolving a copy lists every reference.
    let mut referred = Vec::new();
    resolve_references(&mut operation.clone(), &IdsByBulkId::new(), &mut referred);
    let resource_path = path_of(operation).filter(|path| path.trim_matches('/').contains('/'));

    let mut prerequisites = Vec::new();
    for (other_index, other) in operations.iter().enumerate() {
        let is_earlier_write =
            other_index < index && resource_path.is_some() && path_of(other) == resource_path;
        if is_earlier_write
            || bulk_id(other).is_some_and(|id| referred.iter().any(|name| name == id))
        {
            prerequisites.push(other_index);
        }
    }
    prerequisites
}

/// Runs one operation, adds its `bulkId` to `ids`, and returns its result.
fn apply_one<'a>(
    transaction: &mut Transaction,
    author: &ScimAuthor,
    base_url: &str,
    operation: &'a Value,
    ids: &mut IdsByBulkId<'a>,
) -> Result<Value, Problem> {
    let mut resolved = operation.clone();
    let mut unresolved = Vec::new();
    resolve_references(&mut resolved, ids, &mut unresolved);
    if !unresolved.is_empty() {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            ErrorCode::Conflict,
            "it names a bulkId that is missing, has failed, or names it in turn",
        ));
    }
    let write = parse_write(&resolved).ok_or_else(|| {
        Cause::InvalidValue.because(
            "method and path must be POST to /Users or /Groups, or PUT, PATCH or DELETE of one",
        )
    })?;
    let new_bulk_id = bulk_id(operation).filter(|name| !ids.contains_key(name));
    if write.method == Method::POST && new_bulk_id.is_none() {
        return Err(Cause::InvalidValue
            .because("a POST needs a bulkId of its own")
            .into());
    }

    let (resource, _warnings) = write.apply(transaction, author)?;
    if let Some(name) = new_bulk_id {
        ids.insert(name, resource.id());
    }
    let mut meta = ScimRenderer::new(transaction, base_url).meta(&resource)?;
    if write.method == Method::DELETE {
        meta["version"] = Value::Null;
    }
    Ok(json!({
        "location": meta["location"],
        "version": meta["version"],
        "status": write.success_status().as_str(),
    }))
}

/// Reads an operation, or returns `None` if its method and path do not make a write.
fn parse_write(operation: &Value) -> Option<ScimWrite> {
    let method_name = text(member(operation, "method"))?;
    let method = [Method::POST, Method::PUT, Method::PATCH, Method::DELETE]
        .into_iter()
        .find(|method| method_name.eq_ignore_ascii_case(method.as_str()))?;
    let path = path_of(operation)?.trim_matches('/');
    let (endpoint, id) = path.split_once('/').unwrap_or((path, ""));
    let needs_id = method != Method::POST;
    let has_id = !id.is_empty();
    if has_id != needs_id {
        return None;
    }
    Some(ScimWrite {
        method,
        kind: kind_at(endpoint)?,
        id: id.into(),
        if_match: text(member(operation, "version")).map(str::to_owned),
        body: member(operation, "data").clone(),
    })
}

fn failure_result(base_url: &str, operation: &Value, problem: &Problem) -> Value {
    let location = match path_of(operation) {
        Some(path) if member(operation, "method") != "POST" => Some([base_url, path].concat()),
        _ => None,
    };
    json!({
        "location": location,
        "status": problem.status.as_str(),
        "response": error_body(problem),
    })
}

/// Replaces each `bulkId:NAME` in `json` with its resource's id, or else adds NAME to `unresolved`.
fn resolve_references(json: &mut Value, ids: &IdsByBulkId, unresolved: &mut Vec<String>) {
    match json {
        Value::Array(elements) => {
            for element in elements {
                resolve_references(element, ids, unresolved);
            }
        }
        Value::Object(members) => {
            for (name, value) in members {
                if !value.is_string() || may_hold_reference(name) {
                    resolve_references(value, ids, unresolved);
                }
            }
        }
        Value::String(text) => {
            let Some((before, name)) = text.split_once(REFERENCE_PREFIX) else {
                return;
            };
            // A reference stands alone, or follows an endpoint as in `/Users/bulkId:NAME`.
            if !before.is_empty() && kind_at(before.trim_matches('/')).is_none() {
                return;
            }
            match ids.get(name) {
                Some(id) => *text = [before, id].concat(),
                None => unresolved.push(name.into()),
            }
        }
        _ => {}
    }
}

/// Tells whether a string member of this name can be an id. Others, such as a `userName`, are left
/// alone even if they look like references.
fn may_hold_reference(name: &str) -> bool {
    let name = name.to_lowercase();
    ["value", "path", "manager"]
        .iter()
        .any(|ending| name.ends_with(ending))
}

fn kind_at(endpoint: &str) -> Option<ScimKind> {
    ENDPOINTS
        .iter()
        .find(|(name, _)| *name == endpoint)
        .map(|&(_, kind)| kind)
}

fn bulk_id(operation: &Value) -> Option<&str> {
    text(member(operation, "bulkId"))
}

fn path_of(operation: &Value) -> Option<&str> {
    text(member(operation, "path"))
}
