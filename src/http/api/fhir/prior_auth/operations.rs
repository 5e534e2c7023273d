//! `$submit`, `$inquire` and `$submit-attachment`.

use std::collections::HashSet;

use actix_web::http::{StatusCode, header};
use serde_json::{Value, json};

use super::{records::audit_reads, render, rights};
use crate::{
    domain::{
        access::{OrgId, Permissions},
        prior_auth::{
            self, Authorization, PasEdition, PasRequest, PasResponse, PreparedRequest, Submitter,
        },
    },
    fhir::items,
    http::{
        api::fhir::{
            answer::FhirAnswer,
            body::{self, WRITE_BODY_LIMIT},
            context::FhirContext,
            format::WireFormat,
            outcome,
        },
        support::{Call, ErrorCode, Problem, Reply, workload::off_worker},
    },
    storage::ledger::Transaction,
};

#[derive(Clone, Copy, PartialEq)]
enum ClaimOperation {
    Submit,
    Inquire,
}

/// Chooses the answer's format. Like the reference server, it answers XML with XML, whatever
/// `Accept` says.
fn reply_format(call: &Call) -> Result<WireFormat, Problem> {
    let sent_xml = call
        .header(header::CONTENT_TYPE)
        .is_some_and(|label| label.contains("xml"));
    if sent_xml && !call.request.query_string().contains("_format") {
        Ok(WireFormat::Xml)
    } else {
        WireFormat::wanted(&call.request)
    }
}

/// Reads the body. One that cannot be parsed is reported as a fatal issue of structure.
async fn read_body(call: &mut Call) -> Result<Value, Problem> {
    let mut result = body::optional(call, WRITE_BODY_LIMIT).await;
    if let Err(problem) = &mut result
        && problem.status == StatusCode::BAD_REQUEST
    {
        problem.code = ErrorCode::Unparsable;
    }
    result
}

/// Reads a request's Bundle, which FHIR lets come either bare or within Parameters.
fn parse_request(
    context: &FhirContext,
    mut body: Value,
    operation: ClaimOperation,
) -> Result<PasRequest, Problem> {
    if body["resourceType"] == "Parameters" {
        body = items(&body["parameter"])
            .iter()
            .find(|given| given["name"] == "resource")
            .map(|given| given["resource"].clone())
            .unwrap_or_default();
    }
    let request = PasRequest::new(body)?;
    if context.edition == PasEdition::Strict {
        let issues = prior_auth::strict_issues(&request, operation == ClaimOperation::Inquire);
        if !issues.is_empty() {
            return Err(issues.into());
        }
    }
    Ok(request)
}

pub async fn submit(mut call: Call) -> Reply {
    let context = FhirContext::of(&call);
    let submitter = Submitter {
        caller: call.context.caller.clone(),
        organization: rights::submitting(&context)?,
        may_cancel: [Permissions::CREATE, Permissions::UPDATE]
            .into_iter()
            .any(|wanted| rights::undoing(&context, "Claim", wanted).is_ok()),
    };
    let format = reply_format(&call)?;
    let body = read_body(&mut call).await?;
    let prepare = {
        let context = context.clone();
        move || {
            let request = parse_request(&context, body, ClaimOperation::Submit)?;
            let app = &context.common.app;
            Ok(PreparedRequest::new(
                request,
                app.rules.load_full(),
                app.clock.now(),
            )?)
        }
    };
    let prepared = off_worker(prepare).await?;
    let store =
        move |transaction: &mut Transaction| prior_auth::submit(transaction, &submitter, prepared);
    let (authorization, request) = call.context.app.ledger.commit(store).done().await?;
    let location = poll_location(&authorization);
    let render = move || Ok(render::current_answer(&context, &authorization, &request));
    let mut answer = off_worker(render).await?;
    answer.status = StatusCode::CREATED;
    answer.location = Some(location);
    answer.into_response(&call, format).await
}

/// Returns the URL, below the base, at which the submitter can poll for a decision.
fn poll_location(authorization: &Authorization) -> String {
    let query = form_urlencoded::Serializer::new(String::new())
        .append_pair("identifier", &authorization.current().id.to_string())
        .append_pair("patient.identifier", &authorization.patient[0])
        .finish();
    format!("ClaimResponse?{query}")
}

pub async fn inquire(mut call: Call) -> Reply {
    let caller = &call.context.caller;
    let organization = caller.organization_for("ClaimResponse", Permissions::READ)?;
    let format = reply_format(&call)?;
    let body = read_body(&mut call).await?;
    let context = FhirContext::of(&call);
    let answer = off_worker(move || answer_inquiry(&context, organization, body)).await?;
    answer.into_response(&call, format).await
}

/// Finds the organization's requests that are like the example in the body.
fn answer_inquiry(
    context: &FhirContext,
    organization: OrgId,
    body: Value,
) -> Result<FhirAnswer, Problem> {
    let example = parse_request(context, body, ClaimOperation::Inquire)?;
    let snapshot = context.common.app.ledger.snapshot();
    for element in ["patient", "provider", "insurer"] {
        if example.claim()[element].is_null() {
            return Err(Problem::not_found(format!(
                "no request matches an inquiry without Claim.{element}"
            )));
        }
    }
    let found = prior_auth::inquire(&snapshot, organization, &example, context.edition)?;
    audit_reads(context, &found)?;
    let mut requests = Vec::new();
    for authorization in &found {
        requests.push(authorization.request(&snapshot, authorization.current())?);
    }
    let responses: Vec<_> = found
        .iter()
        .zip(&requests)
        .map(|(authorization, request)| {
            render::response(context, authorization, authorization.current(), request)
        })
        .collect();
    let result = match context.edition {
        PasEdition::Strict => bundle_for_each(&responses),
        PasEdition::Reference => merged_bundle(&responses)?,
    };
    Ok(FhirAnswer::of_json(&result))
}

/// Makes PAS 2.2's answer to an inquiry: Parameters with one Bundle for each match.
fn bundle_for_each(responses: &[PasResponse]) -> Value {
    let mut result = json!({"resourceType": "Parameters"});
    if !responses.is_empty() {
        let parameters = responses.iter().map(|response| {
            let bundle = response.inquiry_bundle(response.entries());
            json!({"name": "return", "resource": bundle})
        });
        result["parameter"] = parameters.collect();
    }
    result
}

/// Makes the reference server's answer to an inquiry: one Bundle, with the ClaimResponses first and
/// each other resource once.
fn merged_bundle(responses: &[PasResponse]) -> Result<Value, Problem> {
    let Some(newest) = responses.first() else {
        return Err(Problem::not_found(
            "none of your organization's requests matches the inquiry",
        ));
    };
    let mut seen_urls = HashSet::new();
    let mut entries: Vec<_> = responses
        .iter()
        .flat_map(|response| response.entries())
        .filter(|entry| seen_urls.insert(entry["fullUrl"].clone()))
        .collect();
    entries.sort_by_key(|entry| entry["resource"]["resourceType"] != "ClaimResponse");
    Ok(newest.inquiry_bundle(entries))
}

pub async fn attach(mut call: Call) -> Reply {
    let caller = call.context.caller.clone();
    let organization = rights::submitting(&FhirContext::of(&call))?;
    let format = reply_format(&call)?;
    let body = read_body(&mut call).await?;
    let store = move |transaction: &mut Transaction| {
        prior_auth::attach(transaction, &caller, organization, &body)
    };
    let added = call.context.app.ledger.commit(store).done().await?;
    let outcome = outcome::information(&format!("documents added to the request: {added}"));
    FhirAnswer::of_json(&outcome)
        .into_response(&call, format)
        .await
}
