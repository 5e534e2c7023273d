//! Subscriptions to the decision on one pended prior-authorization request, in the form that the
//! reference server defines.

use uuid::Uuid;

use crate::{
    domain::{
        access::Permissions,
        prior_auth::{Authorization, Disposition},
    },
    http::{
        api::fhir::{
            context::FhirContext,
            parameters::{self, ParameterPairs},
        },
        support::Problem,
    },
    services::subscriptions::{Interest, PriorAuthInterest, Subscription},
    storage::ledger::Transaction,
};

/// Returns the query of criteria that name a request, or `None` for any other criteria.
pub fn query_in(criteria: &str) -> Option<&str> {
    if !criteria.contains('?') && criteria.contains("identifier=") {
        return Some(criteria);
    }
    criteria
        .strip_prefix("ClaimResponse?")
        .or(criteria.strip_prefix("Claim?"))
}

/// Reads a query such as `identifier=ID&patient.identifier=KEY&status=active`.
pub fn interest(context: &FhirContext, query: &str) -> Result<Interest, Problem> {
    let parameters = parameters::parse(query.as_bytes());
    parameters::allow_only(&parameters, &["identifier", "patient.identifier", "status"])?;
    let Some(number) = authorization_number(context, &parameters)? else {
        return Err(Problem::bad_request(
            "Subscription.criteria must have the identifier and patient.identifier \
             of one of your organization's requests",
        ));
    };
    Ok(Interest::Requests(PriorAuthInterest::One(number)))
}

/// Finds the caller's organization's authorization that `identifier` and `patient.identifier` name.
pub fn authorization_number(
    context: &FhirContext,
    parameters: &ParameterPairs,
) -> Result<Option<Uuid>, Problem> {
    let caller = &context.common.caller;
    let organization = caller.organization_for("ClaimResponse", Permissions::READ)?;
    let Some(id) = parameters::token(parameters, "identifier") else {
        return Ok(None);
    };
    let Some(patient) = parameters::token(parameters, "patient.identifier") else {
        return Ok(None);
    };
    let found = Authorization::find(&context.common.app.ledger.snapshot(), organization, id)?;
    Ok(found
        .filter(|authorization| authorization.is_for(&[patient.into()]))
        .map(|authorization| authorization.number))
}

/// Refuses a subscription to a request that has been decided. It must run in the commit that stores
/// the subscription, so that a decision either comes first or becomes an event.
pub fn require_pended(
    transaction: &Transaction,
    subscription: &Subscription,
) -> Result<(), Problem> {
    let Interest::Requests(PriorAuthInterest::One(number)) = &subscription.terms.interest else {
        return Ok(());
    };
    let Some(organization) = subscription.owner.organization() else {
        return Ok(());
    };
    let found = Authorization::find(transaction, organization, &number.to_string())?;
    match found.map(|authorization| authorization.disposition()) {
        Some(Disposition::Pending | Disposition::Partial) => Ok(()),
        _ => Err(Problem::bad_request(
            "the request has been decided, so there is nothing to wait for",
        )),
    }
}
