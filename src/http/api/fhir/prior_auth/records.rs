//! Reading, searching and deleting an organization's Bundles, Claims and ClaimResponses.
//!
//! All three are views of one submission, and share its id. An authorization is a chain of
//! submissions: the first request, and its updates.

use std::collections::BTreeSet;

use serde_json::Value;

use super::{render, rights};
use crate::{
    domain::{
        access::{
            OrgId, Permissions,
            audit::{self, AuditAction, AuditEvent},
        },
        fhir_search::Search,
        prior_auth::{self, Authorization, Identifier, PasEdition, PasResponse, Submission},
    },
    http::{
        api::fhir::{
            answer::FhirAnswer,
            bundle::{MadeResource, Paging, searchset},
            context::FhirContext,
            format::WireFormat,
            outcome,
            parameters::{self, ParameterPairs},
        },
        support::{Call, Problem, Reply, workload::off_worker},
    },
    storage::ledger::{Records, Transaction},
};

/// The default page is large, since the reference server has no pages and its clients follow none.
const DEFAULT_PAGE_SIZE: usize = 1_000;
const GET_PARAMETERS: &[&str] = &[
    "identifier",
    "patient.identifier",
    "status",
    "_count",
    "_after",
];
const DELETE_PARAMETERS: &[&str] = &["identifier", "patient.identifier", "status"];

#[derive(Clone, Copy, PartialEq)]
pub enum PasResource {
    Bundle,
    Claim,
    ClaimResponse,
}

impl PasResource {
    pub const ALL: [Self; 3] = [Self::Bundle, Self::Claim, Self::ClaimResponse];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bundle => "Bundle",
            Self::Claim => "Claim",
            Self::ClaimResponse => "ClaimResponse",
        }
    }

    /// Renders a submission as this type. One id names both of a submission's Bundles: the
    /// reference server gives the request, and PAS 2.2 the response.
    fn render(self, response: &PasResponse) -> Value {
        match (self, response.edition) {
            (Self::Bundle, PasEdition::Reference) => response.request_bundle(),
            (Self::Bundle, PasEdition::Strict) => response.bundle(),
            (Self::Claim, _) => response.claim(),
            (Self::ClaimResponse, _) => response.claim_response(),
        }
    }
}

/// The submissions that a URL asks for.
struct SubmissionQuery {
    kind: PasResource,
    /// The caller's organization, to which every look-up is limited.
    organization: OrgId,
    parameters: ParameterPairs,
    path_id: Option<String>,
}

impl SubmissionQuery {
    fn of(
        call: &Call,
        kind: PasResource,
        organization: OrgId,
        allowed: &[&str],
    ) -> Result<Self, Problem> {
        let query = Self {
            kind,
            organization,
            parameters: parameters::of_query(call),
            path_id: call.segments.first().cloned(),
        };
        parameters::allow_only(&query.parameters, allowed)?;
        if query.path_id.is_none() && query.patient().is_none() {
            return Err(Problem::bad_request("patient.identifier is required"));
        }
        Ok(query)
    }

    fn parameter(&self, name: &str) -> Option<&str> {
        parameters::token(&self.parameters, name)
    }

    fn patient(&self) -> Option<Identifier> {
        let is_given =
            |(name, value): &&(String, String)| name == "patient.identifier" && !value.is_empty();
        let (_, token) = self.parameters.iter().find(is_given)?;
        Some(Identifier::of_token(token))
    }

    /// Returns the id in the path, or else the one in `identifier`.
    fn id(&self) -> Option<&str> {
        self.path_id.as_deref().or(self.parameter("identifier"))
    }

    /// Finds the authorization with the query's id, unless it is for another patient than named.
    fn authorization(&self, records: &impl Records) -> Result<Option<Authorization>, Problem> {
        let id = self.id().unwrap_or_default();
        let found = Authorization::find(records, self.organization, id)?;
        let Some(patient) = self.patient() else {
            return Ok(found);
        };
        Ok(found.filter(|authorization| authorization.has_patient_token(&patient)))
    }

    fn matches_status(
        &self,
        context: &FhirContext,
        authorization: &Authorization,
        submission: &Submission,
    ) -> bool {
        let Some(wanted) = self.parameter("status") else {
            return true;
        };
        let actual = if self.kind == PasResource::ClaimResponse {
            authorization.response_status(submission, context.edition)
        } else {
            authorization.claim_status(submission)
        };
        wanted.split(',').any(|status| status == actual)
    }
}

/// Answers with one resource if the URL gives an id, or else with a page of a patient's.
pub async fn get(call: Call, kind: PasResource) -> Reply {
    let organization = call
        .context
        .caller
        .organization_with(kind.name(), Permissions::READ)?;
    let query = SubmissionQuery::of(&call, kind, organization, GET_PARAMETERS)?;
    let context = FhirContext::of(&call);
    if query.id().is_some() {
        let answer = off_worker(move || read(&context, &query)).await?;
        return answer.respond_to(&call).await;
    }
    let parameters = query.parameters.clone();
    let page = {
        let context = context.clone();
        off_worker(move || search(&context, &query)).await?
    };
    let paging = Paging {
        path: kind.name(),
        parameters: &parameters,
        total: Some(page.total),
        next: page.next,
    };
    searchset(&call, &context, &paging, page.resources.into_iter()).await
}

/// Reads one resource. Asking for a ClaimResponse by `identifier` is a poll, which gets the newest
/// response of the chain, whichever submission it names.
fn read(context: &FhirContext, query: &SubmissionQuery) -> Result<FhirAnswer, Problem> {
    let snapshot = context.common.app.ledger.snapshot();
    let is_poll = query.kind == PasResource::ClaimResponse && query.path_id.is_none();
    let missing = || {
        Problem::not_found(format!(
            "your organization has no such {}",
            query.kind.name()
        ))
    };
    let authorization = query.authorization(&snapshot)?.ok_or_else(missing)?;
    let submission = if is_poll {
        authorization.current()
    } else {
        let id = query.id().unwrap_or_default();
        authorization.submission(id).ok_or_else(missing)?
    };
    if !query.matches_status(context, &authorization, submission) {
        return Err(missing());
    }
    audit_reads(context, [&authorization])?;
    let request = authorization.request(&snapshot, submission)?;
    if is_poll {
        return Ok(render::current_answer(context, &authorization, &request));
    }
    let response = render::response(context, &authorization, submission, &request);
    Ok(FhirAnswer::of_json(&query.kind.render(&response)))
}

/// Records that these requests are shown, and blocks until that is stored.
pub fn audit_reads<'a>(
    context: &FhirContext,
    shown: impl IntoIterator<Item = &'a Authorization>,
) -> Result<(), Problem> {
    let names: BTreeSet<_> = shown.into_iter().map(Authorization::audit_name).collect();
    if names.is_empty() {
        return Ok(());
    }
    let event = AuditEvent::new(&context.common.caller, AuditAction::ReadPatient).on(names);
    Ok(audit::record_now(&context.common.app.ledger, event)?)
}

struct SubmissionPage {
    resources: Vec<MadeResource>,
    total: usize,
    next: Option<String>,
}

/// Returns the text by which submissions are ordered, which is also the value of `_after`.
fn cursor(submission: &Submission) -> String {
    format!("{:.9}_{}", submission.received, submission.id)
}

/// Lists a page of a patient's submissions, oldest first.
fn search(context: &FhirContext, query: &SubmissionQuery) -> Result<SubmissionPage, Problem> {
    let snapshot = context.common.app.ledger.snapshot();
    let authorizations = match query.patient() {
        Some(patient) => {
            Authorization::with_patient_token(&snapshot, query.organization, &patient)?
        }
        None => Vec::new(),
    };
    // In PAS 2.2 every response is active, so one that was replaced would pass for the answer.
    let is_only_current =
        query.kind == PasResource::ClaimResponse && context.edition == PasEdition::Strict;
    let mut matches = Vec::new();
    for authorization in &authorizations {
        for submission in &authorization.submissions {
            let is_replaced = submission.id != authorization.current().id;
            if query.matches_status(context, authorization, submission)
                && !(is_only_current && is_replaced)
            {
                matches.push((authorization, submission));
            }
        }
    }
    matches.sort_by_cached_key(|(_, submission)| cursor(submission));

    let after = query.parameter("_after").unwrap_or_default();
    let page_size = match query.parameter("_count") {
        Some(count) => Search::page_size(count)?,
        None => DEFAULT_PAGE_SIZE,
    };
    let start = matches.partition_point(|(_, submission)| cursor(submission).as_str() <= after);
    let rest = &matches[start..];
    let page = &rest[..rest.len().min(page_size)];

    audit_reads(
        context,
        page.iter().map(|(authorization, _)| *authorization),
    )?;
    let mut resources = Vec::new();
    for (authorization, submission) in page {
        let request = authorization.request(&snapshot, submission)?;
        let response = render::response(context, authorization, submission, &request);
        resources.push(MadeResource {
            full_url: format!("{}/{}/{}", context.base, query.kind.name(), submission.id),
            resource: query.kind.render(&response),
        });
    }
    let next = match page.last() {
        Some((_, last)) if page.len() < rest.len() => Some(cursor(last)),
        _ => None,
    };
    Ok(SubmissionPage {
        resources,
        total: matches.len(),
        next,
    })
}

/// Erases the whole authorization to which the named submission belongs.
pub async fn delete(call: Call, kind: PasResource) -> Reply {
    let context = FhirContext::of(&call);
    let organization = rights::undoing(&context, kind.name(), Permissions::DELETE)?;
    let query = SubmissionQuery::of(&call, kind, organization, DELETE_PARAMETERS)?;
    let format = WireFormat::wanted(&call.request)?;
    if query.id().is_none() {
        return Err(Problem::bad_request("identifier is required"));
    }
    let change = move |transaction: &mut Transaction| erase(&context, transaction, &query);
    let was_found = call.context.app.ledger.commit(change).done().await?;
    let notifier = call.context.app.notifier.clone();
    off_worker(move || Ok(notifier.tend()?)).await?;
    FhirAnswer::of_json(&outcome::of_deletion(was_found))
        .into_response(&call, format)
        .await
}

/// Erases the authorization that matches the query, and returns whether there was one.
fn erase(
    context: &FhirContext,
    transaction: &mut Transaction,
    query: &SubmissionQuery,
) -> Result<bool, Problem> {
    let Some(authorization) = query.authorization(transaction)? else {
        return Ok(false);
    };
    let named = authorization.submission(query.id().unwrap_or_default());
    if !named.is_some_and(|named| query.matches_status(context, &authorization, named)) {
        return Ok(false);
    }
    prior_auth::delete(transaction, &context.common.caller, &authorization)?;
    Ok(true)
}
