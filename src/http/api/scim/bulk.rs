//! `/Bulk`. Each operation stands or falls by itself, and one that names a `bulkId` waits for it.

use std::collections::HashMap;

use actix_web::http::{Method, StatusCode};
use serde_json::{Value, json};

use super::{
    Call, ENDPOINTS, MESSAGES, Problem, Reply, Tenant, body, error, resources::Write, respond,
};
use crate::{
    domain::scim::{Cause, Viewer, member},
    fhir::{items, pruned, text},
    http::support::ErrorCode,
    storage::ledger::{Record, Transaction},
};

pub const MOST_OPERATIONS: usize = 1_000;
const PREFIX: &str = "bulkId:";

pub async fn run(mut call: Call) -> Reply {
    let (tenant, request) = (Tenant::of(&call)?, body(&mut call).await?);
    match member(&request, "Operations").as_array().map(Vec::len) {
        None => {
            return Err(Cause::InvalidSyntax
                .because("Operations must be a list")
                .into());
        }
        Some(..=MOST_OPERATIONS) => {}
        Some(_) => {
            return Err(Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                ErrorCode::InvalidRequest,
                format!("a bulk request may have {MOST_OPERATIONS} operations"),
            ));
        }
    }
    let answers = call
        .context
        .app
        .ledger
        .commit(move |transaction| all(transaction, &tenant, &request))
        .done()
        .await?;
    Ok(respond(
        StatusCode::OK,
        &json!({"schemas": [format!("{MESSAGES}:BulkResponse")], "Operations": answers}),
    ))
}

fn bulk_id(operation: &Value) -> Option<&str> {
    text(member(operation, "bulkId"))
}

/// Puts ids in place of the `bulkId`s that are known, and lists the others.
fn resolve(json: &mut Value, ids: &HashMap<&str, String>, unknown: &mut Vec<String>) {
    match json {
        Value::Array(elements) => elements
            .iter_mut()
            .for_each(|element| resolve(element, ids, unknown)),
        Value::Object(members) => {
            let may_refer = |name: &str| {
                ["value", "path", "manager"]
                    .iter()
                    .any(|own| name.to_lowercase().ends_with(own))
            };
            members
                .iter_mut()
                .filter(|(name, value)| !value.is_string() || may_refer(name))
                .for_each(|(_, value)| resolve(value, ids, unknown));
        }
        Value::String(text) => {
            let Some((before, name)) = text.split_once(PREFIX).filter(|(before, _)| {
                before.is_empty()
                    || ENDPOINTS
                        .iter()
                        .any(|(own, _)| before.trim_matches('/') == *own)
            }) else {
                return;
            };
            match ids.get(name) {
                Some(id) => *text = [before, id].concat(),
                None => unknown.push(name.into()),
            }
        }
        _ => {}
    }
}

fn all(
    transaction: &mut Transaction,
    tenant: &Tenant,
    request: &Value,
) -> Result<Vec<Value>, Problem> {
    let operations = items(member(request, "Operations"));
    let mut patience = member(request, "failOnErrors")
        .as_u64()
        .filter(|&most| most > 0)
        .unwrap_or(u64::MAX);
    let (mut ids, mut answers) = (HashMap::new(), vec![Value::Null; operations.len()]);
    let needs = |(own, operation): (usize, &Value)| {
        let mut names = Vec::new();
        resolve(&mut operation.clone(), &HashMap::new(), &mut names);
        // Writes to one resource keep their order.
        let path =
            text(member(operation, "path")).filter(|path| path.trim_matches('/').contains('/'));
        let precedes =
            |at: usize| at < own && path.is_some() && text(member(&operations[at], "path")) == path;
        Vec::from_iter((0..operations.len()).filter(|&at| {
            precedes(at)
                || bulk_id(&operations[at]).is_some_and(|own| names.iter().any(|name| name == own))
        }))
    };
    let mut waiting: Vec<_> = operations
        .iter()
        .enumerate()
        .map(needs)
        .enumerate()
        .collect();
    while !waiting.is_empty() && patience > 0 {
        // If none is ready they form a circle, and the first then fails.
        let ready = waiting
            .iter()
            .position(|(_, needed)| needed.iter().all(|&other| !answers[other].is_null()));
        let (at, _) = waiting.remove(ready.unwrap_or_default());
        let (operation, method) = (&operations[at], member(&operations[at], "method"));
        let mut answer = match transaction
            .attempt(|transaction| one(transaction, tenant, operation, &mut ids))
        {
            Ok(answer) => answer,
            Err(problem) if problem.status.is_server_error() => return Err(problem),
            Err(problem) => {
                patience -= 1;
                let location = text(member(operation, "path"))
                    .filter(|_| method != "POST")
                    .map(|path| [&tenant.base, path].concat());
                json!({"location": location, "status": problem.status.as_str(), "response": error(&problem)})
            }
        };
        (answer["method"], answer["bulkId"]) = (method.clone(), bulk_id(operation).into());
        answers[at] = pruned(answer);
    }
    Ok(answers
        .into_iter()
        .filter(|answer| !answer.is_null())
        .collect())
}

fn one<'a>(
    transaction: &mut Transaction,
    tenant: &Tenant,
    given: &'a Value,
    ids: &mut HashMap<&'a str, String>,
) -> Result<Value, Problem> {
    let (mut operation, mut unknown) = (given.clone(), Vec::new());
    resolve(&mut operation, ids, &mut unknown);
    if !unknown.is_empty() {
        return Err(Problem::new(
            StatusCode::CONFLICT,
            ErrorCode::Conflict,
            "it names a bulkId that is missing, has failed, or names it in turn",
        ));
    }
    let word = |name| text(member(&operation, name));
    let path = word("path").unwrap_or_default().trim_matches('/');
    let (endpoint, id) = path.split_once('/').unwrap_or((path, ""));
    let method = [Method::POST, Method::PUT, Method::PATCH, Method::DELETE]
        .into_iter()
        .find(|method| word("method").is_some_and(|own| own.eq_ignore_ascii_case(method.as_str())));
    let route = method
        .filter(|method| (method == Method::POST) == id.is_empty())
        .zip(ENDPOINTS.iter().find(|(name, _)| *name == endpoint));
    let (method, (_, kinds)) = route.ok_or_else(|| {
        Cause::InvalidValue.because(
            "method and path must be POST to /Users or /Groups, or PUT, PATCH or DELETE of one",
        )
    })?;
    let new_name = bulk_id(given).filter(|name| !ids.contains_key(name));
    if method == Method::POST && new_name.is_none() {
        return Err(Cause::InvalidValue
            .because("a POST needs a bulkId of its own")
            .into());
    }
    let write = Write {
        method,
        kind: kinds[0],
        id: id.into(),
        if_match: word("version").map(str::to_owned),
        body: member(&operation, "data").clone(),
    };
    let (resource, _) = write.apply(transaction, tenant)?;
    ids.extend(new_name.map(|name| (name, resource.id())));
    let meta = Viewer::new(transaction, &tenant.base).whole(&resource)?["meta"].take();
    Ok(
        json!({"location": meta["location"], "version": (write.method != Method::DELETE).then_some(&meta["version"]), "status": write.status().as_str()}),
    )
}
