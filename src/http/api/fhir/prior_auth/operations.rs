//! `$submit`, `$inquire` and `$submit-attachment`.

use actix_web::http::{StatusCode, header};
use serde_json::{Value, json};

use super::{Answer, Call, Context, Format, Problem, Reply, outcome};
use crate::{
    domain::{
        access::Permissions,
        prior_auth::{self, Edition, Prepared, Request},
    },
    fhir::items,
    http::{
        api::fhir::{WRITE_BODY_LIMIT, off_worker, optional_body},
        support::ErrorCode,
    },
    storage::ledger::Transaction,
};

/// The reference server answers in the format that it was sent, whatever is accepted.
fn reply_format(call: &Call) -> Result<Format, Problem> {
    let sent = call
        .header(header::CONTENT_TYPE)
        .filter(|label| label.contains("xml") && !call.request.query_string().contains("_format"));
    if sent.is_some() {
        Ok(Format::Xml)
    } else {
        Format::wanted(&call.request)
    }
}

async fn body(call: &mut Call) -> Result<Value, Problem> {
    let unparsable = |problem: Problem| {
        if problem.status == StatusCode::BAD_REQUEST {
            Problem {
                code: ErrorCode::Unparsable,
                ..problem
            }
        } else {
            problem
        }
    };
    optional_body(call, WRITE_BODY_LIMIT)
        .await
        .map_err(unparsable)
}

/// FHIR lets an operation's one resource come bare or within Parameters.
fn request(context: &Context, mut body: Value, is_inquiry: bool) -> Result<Request, Problem> {
    if body["resourceType"] == "Parameters" {
        body = items(&body["parameter"])
            .iter()
            .find(|given| given["name"] == "resource")
            .map(|given| given["resource"].clone())
            .unwrap_or_default();
    }
    let request = Request::new(body)?;
    let issues = if context.edition == Edition::Strict {
        prior_auth::strict_issues(&request, is_inquiry)
    } else {
        Vec::new()
    };
    if issues.is_empty() {
        Ok(request)
    } else {
        Err(issues.into())
    }
}

pub async fn submit(mut call: Call) -> Reply {
    let organization = call
        .context
        .caller
        .organization_for("Claim", Permissions::CREATE)?;
    let (format, body, context) = (
        reply_format(&call)?,
        body(&mut call).await?,
        Context::of(&call),
    );
    let (checker, caller) = (context.clone(), call.context.caller.clone());
    let prepare = move || {
        Ok(Prepared::new(
            request(&checker, body, false)?,
            checker.app.rules.load_full(),
            checker.app.clock.now(),
        )?)
    };
    let prepared = off_worker(prepare).await?;
    let store = move |transaction: &mut Transaction| {
        prior_auth::submit(transaction, &caller, organization, prepared)
    };
    let (authorization, request) = call.context.app.ledger.commit(store).done().await?;
    let pairs = [
        ("identifier", authorization.current().id.to_string()),
        ("patient.identifier", authorization.patient[0].clone()),
    ];
    let location = Some(format!(
        "ClaimResponse?{}",
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs(pairs)
            .finish()
    ));
    let answer = off_worker(move || Ok(context.answer(&authorization, &request))).await?;
    Answer {
        status: StatusCode::CREATED,
        location,
        ..answer
    }
    .into_response(&call, format)
    .await
}

pub async fn inquire(mut call: Call) -> Reply {
    let organization = call
        .context
        .caller
        .organization_for("ClaimResponse", Permissions::READ)?;
    let (format, body, context) = (
        reply_format(&call)?,
        body(&mut call).await?,
        Context::of(&call),
    );
    let find = move || {
        let (example, snapshot) = (
            request(&context, body, true)?,
            context.app.ledger.snapshot(),
        );
        if let Some(absent) = ["patient", "provider", "insurer"]
            .into_iter()
            .find(|name| example.claim()[name].is_null())
        {
            return Err(Problem::not_found(format!(
                "no request matches an inquiry without Claim.{absent}"
            )));
        }
        let found = prior_auth::inquire(&snapshot, organization, &example, context.edition)?;
        let requests = found
            .iter()
            .map(|authorization| authorization.request(&snapshot, authorization.current()))
            .collect::<Result<Vec<_>, _>>()?;
        let responses: Vec<_> = found
            .iter()
            .zip(&requests)
            .map(|(authorization, request)| {
                context.response(authorization, authorization.current(), request)
            })
            .collect();
        Ok(Answer::of_json(
            &match (context.edition, responses.first()) {
                (Edition::Strict, None) => json!({"resourceType": "Parameters"}),
                (Edition::Strict, _) => {
                    let each = responses
                    .iter()
                    .map(|response| json!({"name": "return", "resource": response.inquiry_bundle(response.entries())}));
                    json!({"resourceType": "Parameters", "parameter": each.collect::<Vec<_>>()})
                }
                (Edition::Reference, None) => {
                    return Err(Problem::not_found(
                        "none of your organization's requests matches the inquiry",
                    ));
                }
                (Edition::Reference, Some(newest)) => newest.inquiry_bundle(merged(
                    responses.iter().flat_map(|response| response.entries()),
                )),
            },
        ))
    };
    off_worker(find).await?.into_response(&call, format).await
}

/// The ClaimResponses first, and each other resource once.
fn merged(entries: impl Iterator<Item = Value>) -> Vec<Value> {
    let mut urls = std::collections::HashSet::new();
    let mut entries: Vec<_> = entries
        .filter(|entry| urls.insert(entry["fullUrl"].clone()))
        .collect();
    entries.sort_by_key(|entry| entry["resource"]["resourceType"] != "ClaimResponse");
    entries
}

pub async fn attach(mut call: Call) -> Reply {
    let (organization, caller) = (
        call.context
            .caller
            .organization_for("Claim", Permissions::CREATE)?,
        call.context.caller.clone(),
    );
    let (format, body) = (reply_format(&call)?, body(&mut call).await?);
    let added = call
        .context
        .app
        .ledger
        .commit(move |transaction| prior_auth::attach(transaction, &caller, organization, &body))
        .done()
        .await?;
    let outcome = outcome::of_issues([outcome::issue(
        "information",
        "informational",
        &format!("documents added to the request: {added}"),
    )]);
    Answer::of_json(&outcome).into_response(&call, format).await
}
