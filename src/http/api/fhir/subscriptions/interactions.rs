//! Reading, creating, updating and deleting a subscription.

use std::sync::Arc;

use actix_web::{
    HttpResponse,
    http::{StatusCode, header},
};
use uuid::Uuid;

use super::{
    form::{self, SubmittedSubscription},
    owned, pended_request,
};
use crate::{
    domain::{
        access::{Owner, Permissions, audit::AuditAction},
        fhir_search::Reader,
    },
    http::{
        api::fhir::{
            answer::{FhirAnswer, ResourceVersion},
            body::{self, SMALL_BODY_LIMIT},
            context::FhirContext,
            format::WireFormat,
            outcome, parameters,
            write::names_version,
        },
        support::{Call, ErrorCode, Problem, Reply, workload::off_worker},
    },
    services::subscriptions::{Subscription, SubscriptionStatus},
    storage::ledger::{Records, Transaction},
    system::http_client::ChosenBy,
};

const MOST_PER_ORGANIZATION: usize = 2_000;

fn answer_with(subscription: &Subscription) -> FhirAnswer {
    let version = ResourceVersion {
        number: subscription.version,
        updated: subscription.updated,
    };
    FhirAnswer {
        version: Some(version),
        ..FhirAnswer::of_json(&subscription.to_fhir())
    }
}

pub async fn read(call: Call) -> Reply {
    let subscription = owned::find(&call.context, call.segment(0))?.subscription;
    answer_with(&subscription).respond_to(&call).await
}

pub async fn create(call: Call) -> Reply {
    call.context
        .require_if_strict("Subscription", Permissions::CREATE)?;
    if owned::count(&call.context) >= MOST_PER_ORGANIZATION {
        let cause = format!(
            "your organization has {MOST_PER_ORGANIZATION} subscriptions already: delete one"
        );
        return Err(Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            ErrorCode::SlowDown,
            cause,
        ));
    }
    write(call, None).await
}

pub async fn update(call: Call) -> Reply {
    call.context
        .require_if_strict("Subscription", Permissions::UPDATE)?;
    let earlier = owned::find(&call.context, call.segment(0))?.subscription;
    // Otherwise a caller who may not see the waiting events could send them to its own endpoint.
    earlier.permits_events(&call.context.caller)?;
    write(call, Some(earlier)).await
}

/// Stores the subscription in the body, in place of `earlier` or else as a new one.
async fn write(mut call: Call, earlier: Option<Arc<Subscription>>) -> Reply {
    let format = WireFormat::wanted(&call.request)?;
    let body = body::optional(&mut call, SMALL_BODY_LIMIT).await?;
    let context = FhirContext::of(&call);
    let earlier_id = earlier.as_ref().map(|earlier| earlier.id);
    if earlier_id.is_some_and(|id| body["id"] != id.to_string()) {
        return Err(Problem::bad_request(
            "the resource's id must be the one in the URL",
        ));
    }
    let earlier_terms = earlier.as_ref().map(|earlier| &earlier.terms);
    let submitted = form::parse(&context, body, earlier_terms)?;
    let if_match = call.header(header::IF_MATCH).map(str::to_owned);
    let written = off_worker(move || store(context, earlier_id, submitted, if_match)).await?;

    let mut answer = answer_with(&written);
    answer.location = Some(format!("Subscription/{}", written.id));
    if earlier.is_none() {
        answer.status = StatusCode::CREATED;
    }
    answer.into_response(&call, format).await
}

/// Checks and commits a subscription, and blocks until it has taken effect.
fn store(
    context: FhirContext,
    earlier_id: Option<Uuid>,
    submitted: SubmittedSubscription,
    if_match: Option<String>,
) -> Result<Subscription, Problem> {
    let app = context.common.app.clone();
    let SubmittedSubscription { terms, is_on } = submitted;
    let needs_handshake = terms.channel.hook.is_some() && terms.interest.topic_url().is_some();
    let status = if !is_on {
        SubscriptionStatus::Off
    } else if needs_handshake {
        SubscriptionStatus::Requested
    } else {
        SubscriptionStatus::Active
    };
    let mut next = Subscription {
        id: earlier_id.unwrap_or_else(Uuid::new_v4),
        owner: Owner::of(&context.common.caller),
        is_from_open_mode: app.config.open,
        base: context.base.clone(),
        terms,
        from: 0,
        status,
        fault: None,
        version: 0,
        updated: app.clock.now(),
    };
    check(&context, &next)?;

    let id = next.id;
    let change = move |transaction: &mut Transaction, stored: Option<Subscription>| {
        match &stored {
            Some(stored) => check_if_match(if_match.as_deref(), stored)?,
            // It was deleted while this update was on its way.
            None if earlier_id.is_some() => return Err(owned::unknown(&id.to_string())),
            None => pended_request::require_pended(transaction, &next)?,
        }
        // Earlier changes count only for one that was on already, with the same interest.
        let continued = stored.filter(|stored| {
            stored.status != SubscriptionStatus::Off && stored.terms.interest == next.terms.interest
        });
        next.from = continued.map_or(transaction.end(), |stored| stored.from);
        let action = if earlier_id.is_some() {
            AuditAction::Update
        } else {
            AuditAction::Create
        };
        context.audit(transaction, action, vec![format!("Subscription/{id}")])?;
        Ok(Some(next))
    };
    let written = app.notifier.write(id, change)?;
    written.ok_or_else(|| Problem::internal("a subscription was not written"))
}

fn check_if_match(if_match: Option<&str>, stored: &Subscription) -> Result<(), Problem> {
    if if_match.is_some_and(|tags| !names_version(tags, stored.version)) {
        return Err(Problem::new(
            StatusCode::PRECONDITION_FAILED,
            ErrorCode::Conflict,
            format!("If-Match does not match version {}", stored.version),
        ));
    }
    Ok(())
}

/// Checks a subscription against the caller's scopes, the clock and the rules for outbound calls.
fn check(context: &FhirContext, subscription: &Subscription) -> Result<(), Problem> {
    let app = &context.common.app;
    let caller = &context.common.caller;
    let terms = &subscription.terms;
    subscription.permits(caller)?;
    let snapshot = app.ledger.snapshot();
    let visibility = caller.visibility();
    let reader = Reader::new(&snapshot, &visibility);
    snapshot.filtering(0, || terms.interest.check(&reader, context.handling()))?;
    if subscription.status != SubscriptionStatus::Off
        && terms.end.is_some_and(|end| end <= app.clock.now())
    {
        return Err(Problem::bad_request("Subscription.end has passed"));
    }
    if let Some(hook) = &terms.channel.hook
        && subscription.endpoint_chosen_by() == ChosenBy::Caller
    {
        app.outbound.check(&hook.endpoint).map_err(|cause| {
            Problem::bad_request(format!(
                "Subscription.channel.endpoint cannot be used: {cause}"
            ))
        })?;
    }
    Ok(())
}

pub async fn delete(call: Call) -> Reply {
    call.context
        .require_if_strict("Subscription", Permissions::DELETE)?;
    let id = owned::find(&call.context, call.segment(0))?.feed.id;
    remove(&call, id).await?;
    Ok(HttpResponse::NoContent().finish())
}

/// Answers `DELETE Subscription?identifier=ID&patient.identifier=KEY`, as the prior-authorization
/// reference server does. The identifier is the subscription's own id.
pub async fn delete_by_identifier(call: Call) -> Reply {
    call.context
        .require_if_strict("Subscription", Permissions::DELETE)?;
    let parameters = parameters::of_query(&call);
    parameters::allow_only(&parameters, &["identifier", "patient.identifier"])?;
    let wanted = parameters::token(&parameters, "identifier")
        .ok_or_else(|| Problem::bad_request("identifier must give the subscription's id"))?;
    let found = owned::all(&call.context)
        .into_iter()
        .map(|one| one.feed.id)
        .find(|id| wanted.parse() == Ok(*id));
    if let Some(id) = found {
        remove(&call, id).await?;
    }
    FhirAnswer::of_json(&outcome::of_deletion(found.is_some()))
        .respond_to(&call)
        .await
}

/// Deletes a subscription that is known to be the caller's.
async fn remove(call: &Call, id: Uuid) -> Result<(), Problem> {
    let context = FhirContext::of(call);
    let notifier = call.context.app.notifier.clone();
    let change = move |transaction: &mut Transaction, _| -> Result<_, Problem> {
        context.audit(
            transaction,
            AuditAction::Delete,
            vec![format!("Subscription/{id}")],
        )?;
        Ok(None)
    };
    off_worker(move || notifier.write(id, change)).await?;
    Ok(())
}
