//! `$inquire`: finding authorizations by example.

use super::{
    Authorization, Edition, Identifier, Request, Result,
    request::{extensions, service_of},
};
use crate::{domain::access::OrgId, fhir::text, storage::ledger::Records};

const MOST_MATCHES: usize = 100;
const NUMBERS: [&str; 2] = [
    "extension-authorizationNumber",
    "extension-administrationReferenceNumber",
];

/// Newest first. The patient must always match, and then an identifier, a number, or a provider and
/// a service.
pub fn inquire(
    records: &impl Records,
    organization: OrgId,
    example: &Request,
    edition: Edition,
) -> Result<Vec<Authorization>> {
    let mut found: Vec<Authorization> = Vec::new();
    for id in example.patient() {
        let more = Authorization::of_patient(records, organization, &id)?;
        found.extend(
            more.into_iter()
                .filter(|other| found.iter().all(|known| known.number != other.number))
                .collect::<Vec<_>>(),
        );
    }
    found.retain(|authorization| authorization.is_for(&example.patient()));
    found.sort_by_key(|authorization| std::cmp::Reverse(authorization.current().received));

    let (providers, holders) = (example.provider_ids(), || {
        example.items().iter().chain([example.claim()])
    });
    let numbers: Vec<_> = holders()
        .flat_map(|holder| NUMBERS.iter().flat_map(|name| extensions(holder, name)))
        .filter_map(|given| text(&given["valueString"]))
        .collect();
    let services: Vec<_> = example
        .items()
        .iter()
        .filter_map(service_of)
        .map(|service| service.code)
        .collect();
    let has_own_number = |authorization: &Authorization| {
        numbers
            .iter()
            .any(|number| authorization.submission(number).is_some())
    };
    let is_like = |authorization: &Authorization| {
        let lines = || {
            authorization
                .submissions
                .iter()
                .flat_map(|submission| &submission.lines)
        };
        let has_provider = authorization
            .submissions
            .iter()
            .flat_map(|submission| &submission.providers)
            .any(|id| providers.contains(id));
        let has_number = lines().flat_map(|line| &line.echoed).any(|echoed| {
            text(&echoed["valueString"]).is_some_and(|number| numbers.contains(&number))
        });
        let has_service = lines()
            .filter_map(|line| line.service.as_ref())
            .any(|service| services.contains(&service.code));
        has_provider
            && (numbers.is_empty() || has_number)
            && (services.is_empty()
                || services.iter().any(|code| code == "not-applicable")
                || has_service)
    };
    if found.iter().any(has_own_number) {
        found.retain(has_own_number);
        return Ok(found);
    }
    // In 2.2 the identifier names the inquiry itself.
    let identifier = Identifier::all_of(example.claim())
        .next()
        .filter(|_| edition == Edition::Reference);
    let is_named = |authorization: &&Authorization| {
        let has = |value: &str| {
            authorization.submission(value).is_some()
                || authorization
                    .submissions
                    .iter()
                    .any(|submission| submission.called().any(|name| name == value))
        };
        identifier
            .as_ref()
            .is_some_and(|identifier| has(&identifier.value))
    };
    if let Some(named) = found
        .iter()
        .rev()
        .filter(is_named)
        .max_by_key(|authorization| is_like(authorization))
    {
        return Ok(vec![named.clone()]);
    }
    Ok(found
        .into_iter()
        .filter(is_like)
        .take(MOST_MATCHES)
        .collect())
}
