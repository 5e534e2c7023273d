//! Reading, searching and deleting an organization's Bundles, Claims and ClaimResponses.

use serde_json::Value;

use super::{Answer, Call, Context, Format, Problem, Reply, deletion_outcome, token};
use crate::{
    domain::{
        access::{OrgId, Permissions},
        fhir_search::Search,
        prior_auth::{self, Authorization, Edition, Response},
    },
    http::api::fhir::{
        bundle::{Paging, searchset},
        off_worker, operation,
        request::{self, Parameters},
    },
    storage::ledger::{Records, Transaction},
};

/// The reference server has no pages, so its clients follow none.
const DEFAULT_PAGE: usize = 1_000;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Bundle,
    Claim,
    ClaimResponse,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Bundle, Self::Claim, Self::ClaimResponse];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bundle => "Bundle",
            Self::Claim => "Claim",
            Self::ClaimResponse => "ClaimResponse",
        }
    }

    /// One id names both of a submission's Bundles. The reference server gives the request, and 2.2 the response.
    fn resource(self, response: &Response) -> Value {
        match (self, response.edition) {
            (Self::Bundle, Edition::Reference) => response.request_bundle(),
            (Self::Bundle, Edition::Strict) => response.bundle(),
            (Self::Claim, _) => response.claim(),
            (Self::ClaimResponse, _) => response.claim_response(),
        }
    }
}

/// What a URL asks for.
struct Wanted {
    kind: Kind,
    organization: OrgId,
    parameters: Parameters,
    /// From the path.
    id: Option<String>,
}

impl Wanted {
    fn of(call: &Call, kind: Kind, known: &[&str]) -> Result<Self, Problem> {
        let organization = call
            .context
            .caller
            .organization_for(kind.name(), Permissions::READ)?;
        let (parameters, id) = (
            request::parameters(call.request.query_string().as_bytes()),
            call.segments.first().cloned(),
        );
        operation::take_only(&parameters, known)?;
        if id.is_none() && token(&parameters, "patient.identifier").is_none() {
            return Err(Problem::bad_request("patient.identifier is required"));
        }
        Ok(Self {
            kind,
            organization,
            parameters,
            id,
        })
    }

    fn named_id(&self) -> Option<&str> {
        self.id.as_deref().or(token(&self.parameters, "identifier"))
    }

    fn authorization(&self, records: &impl Records) -> Result<Option<Authorization>, Problem> {
        let found = Authorization::find(
            records,
            self.organization,
            self.named_id().unwrap_or_default(),
        )?;
        Ok(found.filter(|authorization| {
            token(&self.parameters, "patient.identifier")
                .is_none_or(|patient| authorization.is_for(&[patient.into()]))
        }))
    }

    fn has_status(
        &self,
        context: &Context,
        authorization: &Authorization,
        submission: &prior_auth::Submission,
    ) -> bool {
        let own = if self.kind == Kind::ClaimResponse {
            authorization.response_status(submission, context.edition)
        } else {
            authorization.claim_status(submission)
        };
        token(&self.parameters, "status")
            .is_none_or(|wanted| wanted.split(',').any(|status| status == own))
    }
}

pub async fn get(call: Call, kind: Kind) -> Reply {
    let (wanted, context) = (
        Wanted::of(
            &call,
            kind,
            &[
                "identifier",
                "patient.identifier",
                "status",
                "_count",
                "_after",
            ],
        )?,
        Context::of(&call),
    );
    if wanted.named_id().is_some() {
        return off_worker(move || one(&context, &wanted))
            .await?
            .into_response(&call, Format::wanted(&call.request)?)
            .await;
    }
    let (parameters, searcher) = (wanted.parameters.clone(), context.clone());
    let Page {
        resources,
        total,
        next,
    } = off_worker(move || page(&searcher, &wanted)).await?;
    searchset(
        &call,
        &context,
        &Paging {
            path: kind.name(),
            parameters: &parameters,
            total: Some(total),
            next,
        },
        resources.into_iter(),
    )
    .await
}

/// A poll, which is a ClaimResponse by `identifier`, gives the newest response whichever id of the chain it names.
fn one(context: &Context, wanted: &Wanted) -> Result<Answer, Problem> {
    let (snapshot, is_poll) = (
        context.app.ledger.snapshot(),
        wanted.kind == Kind::ClaimResponse && wanted.id.is_none(),
    );
    let missing = || {
        Problem::not_found(format!(
            "your organization has no such {}",
            wanted.kind.name()
        ))
    };
    let authorization = wanted.authorization(&snapshot)?.ok_or_else(missing)?;
    let submission = if is_poll {
        Some(authorization.current())
    } else {
        authorization.submission(wanted.named_id().unwrap_or_default())
    };
    let submission = submission
        .filter(|submission| wanted.has_status(context, &authorization, submission))
        .ok_or_else(missing)?;
    let request = authorization.request(&snapshot, submission)?;
    Ok(if is_poll {
        context.answer(&authorization, &request)
    } else {
        Answer::of_json(&wanted.kind.resource(&context.response(
            &authorization,
            submission,
            &request,
        )))
    })
}

struct Page {
    resources: Vec<(String, Value)>,
    total: usize,
    next: Option<String>,
}

fn page(context: &Context, wanted: &Wanted) -> Result<Page, Problem> {
    let (snapshot, value) = (context.app.ledger.snapshot(), |name| {
        token(&wanted.parameters, name)
    });
    let found = Authorization::of_patient(
        &snapshot,
        wanted.organization,
        value("patient.identifier").unwrap_or_default(),
    )?;
    let all = found.iter().flat_map(|authorization| {
        authorization
            .submissions
            .iter()
            .map(move |submission| (authorization, submission))
    });
    let mut all: Vec<_> = all
        .filter(|(authorization, submission)| wanted.has_status(context, authorization, submission))
        .collect();
    let position = |submission: &prior_auth::Submission| {
        format!("{:.9}_{}", submission.received, submission.id)
    };
    all.sort_by_cached_key(|(_, submission)| position(submission));
    let rest = &all[all.partition_point(|(_, submission)| {
        position(submission).as_str() <= value("_after").unwrap_or_default()
    })..];
    let page = &rest[..rest
        .len()
        .min(value("_count").map_or(Ok(DEFAULT_PAGE), Search::page_size)?)];
    let mut resources = Vec::new();
    for (authorization, submission) in page {
        let resource = wanted.kind.resource(&context.response(
            authorization,
            submission,
            &authorization.request(&snapshot, submission)?,
        ));
        resources.push((
            format!("{}/{}/{}", context.base, wanted.kind.name(), submission.id),
            resource,
        ));
    }
    Ok(Page {
        resources,
        total: all.len(),
        next: page
            .last()
            .filter(|_| page.len() < rest.len())
            .map(|(_, submission)| position(submission)),
    })
}

pub async fn delete(call: Call, kind: Kind) -> Reply {
    let (wanted, caller, format) = (
        Wanted::of(&call, kind, &["identifier", "patient.identifier", "status"])?,
        call.context.caller.clone(),
        Format::wanted(&call.request)?,
    );
    if wanted.named_id().is_none() {
        return Err(Problem::bad_request("identifier is required"));
    }
    let context = Context::of(&call);
    let erase = move |transaction: &mut Transaction| {
        let is_as_wanted = |found: &Authorization| {
            found
                .submission(wanted.named_id().unwrap_or_default())
                .is_some_and(|named| wanted.has_status(&context, found, named))
        };
        let found = wanted.authorization(transaction)?.filter(is_as_wanted);
        found
            .iter()
            .try_for_each(|authorization| prior_auth::erase(transaction, &caller, authorization))?;
        Ok::<_, Problem>(found.is_some())
    };
    let (was_found, notifier) = (
        call.context.app.ledger.commit(erase).done().await?,
        call.context.app.notifier.clone(),
    );
    off_worker(move || Ok(notifier.tend()?)).await?;
    Answer::of_json(&deletion_outcome(was_found))
        .into_response(&call, format)
        .await
}
