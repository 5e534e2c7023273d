//! The prior-authorization reference server's subscriptions, each on one pended request.

use uuid::Uuid;

use super::{Answer, Call, Context, Format, Problem, Reply, own, remove};
use crate::{
    domain::{
        access::Permissions,
        prior_auth::{Authorization, Disposition},
    },
    http::api::fhir::{operation, prior_auth, request},
    services::subscriptions::{Interest, Requests, Subscription},
    storage::ledger::Transaction,
};

/// Reads `identifier=ID&patient.identifier=KEY&status=active`, or gives `None` for any other criteria.
pub fn interest(context: &Context, criteria: &str) -> Option<Result<Interest, Problem>> {
    let query = criteria
        .strip_prefix("ClaimResponse?")
        .or(criteria.strip_prefix("Claim?"))
        .or(Some(criteria).filter(|text| !text.contains('?') && text.contains("identifier=")))?;
    let parameters = request::parameters(query.as_bytes());
    let find = || {
        operation::take_only(&parameters, &["identifier", "patient.identifier", "status"])?;
        let unknown = || {
            Problem::bad_request(
                "Subscription.criteria must have the identifier and patient.identifier of one of your organization's requests",
            )
        };
        Ok(Interest::Requests(Requests::One(
            number(context, &parameters)?.ok_or_else(unknown)?,
        )))
    };
    Some(find())
}

/// The authorization that `identifier` and `patient.identifier` name.
pub fn number(
    context: &Context,
    parameters: &request::Parameters,
) -> Result<Option<Uuid>, Problem> {
    let organization = context
        .caller
        .organization_for("ClaimResponse", Permissions::READ)?;
    let Some((id, patient)) = prior_auth::token(parameters, "identifier")
        .zip(prior_auth::token(parameters, "patient.identifier"))
    else {
        return Ok(None);
    };
    let found = Authorization::find(&context.app.ledger.snapshot(), organization, id)?;
    Ok(found
        .filter(|authorization| authorization.is_for(&[patient.into()]))
        .map(|authorization| authorization.number))
}

/// Checked in the commit, so that a decision comes either before the subscription or as its event.
pub fn require_pended(
    transaction: &Transaction,
    subscription: &Subscription,
) -> Result<(), Problem> {
    let (Interest::Requests(Requests::One(number)), Some(organization)) = (
        &subscription.terms.interest,
        subscription.owner.organization(),
    ) else {
        return Ok(());
    };
    match Authorization::find(transaction, organization, &number.to_string())?
        .map(|authorization| authorization.disposition())
    {
        Some(Disposition::Pending | Disposition::Partial) => Ok(()),
        _ => Err(Problem::bad_request(
            "the request has been decided, so there is nothing to wait for",
        )),
    }
}

/// `DELETE Subscription?identifier=ID&patient.identifier=KEY`, where the id is the subscription's own.
pub async fn delete(call: Call) -> Reply {
    let parameters = request::parameters(call.request.query_string().as_bytes());
    operation::take_only(&parameters, &["identifier", "patient.identifier"])?;
    let id = prior_auth::token(&parameters, "identifier")
        .ok_or_else(|| Problem::bad_request("identifier must give the subscription's id"))?;
    let found = own(&call)
        .into_iter()
        .map(|(feed, _)| feed.id)
        .find(|own| id.parse() == Ok(*own));
    if let Some(id) = found {
        remove(&call, id).await?;
    }
    Answer::of_json(&prior_auth::deletion_outcome(found.is_some()))
        .into_response(&call, Format::wanted(&call.request)?)
        .await
}
