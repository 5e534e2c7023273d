//! `$inquire`: finding authorizations by example.

use super::{
    Authorization, Identifier, PasEdition, PasRequest, Result,
    request::{extensions, service_of},
};
use crate::{domain::access::OrgId, fhir::text, storage::ledger::Records};

const MOST_MATCHES: usize = 100;
/// The extensions in which an inquiry can give an authorization number.
const NUMBER_EXTENSIONS: [&str; 2] = [
    "extension-authorizationNumber",
    "extension-administrationReferenceNumber",
];

/// Finds the authorizations that fit an example, newest first. It searches only the space of
/// `organization`, which must be the one that the caller acts for.
///
/// The patient must always match. Then the first of these that finds anything counts: a number that
/// this server gave, the Claim's identifier, and a provider together with any numbers and services
/// given.
pub fn inquire(
    records: &impl Records,
    organization: OrgId,
    example: &PasRequest,
    edition: PasEdition,
) -> Result<Vec<Authorization>> {
    let mut found = all_of_patient(records, organization, &example.patient())?;
    let inquiry = Inquiry::of(example);
    if found
        .iter()
        .any(|authorization| inquiry.has_number_of(authorization))
    {
        found.retain(|authorization| inquiry.has_number_of(authorization));
        return Ok(found);
    }
    // In PAS 2.2 the identifier names the inquiry itself, and not the request that is sought.
    if edition == PasEdition::Reference
        && let Some(identifier) = Identifier::all_of(example.claim()).next()
    {
        // Of equals, `max_by_key` takes the last, which after `rev` is the newest.
        let named = found
            .iter()
            .rev()
            .filter(|authorization| is_named(authorization, &identifier.value))
            .max_by_key(|authorization| inquiry.resembles(authorization));
        if let Some(named) = named {
            return Ok(vec![named.clone()]);
        }
    }
    found.retain(|authorization| inquiry.resembles(authorization));
    found.truncate(MOST_MATCHES);
    Ok(found)
}

/// Returns the organization's authorizations for the patient with this key and these member ids,
/// newest first.
fn all_of_patient(
    records: &impl Records,
    organization: OrgId,
    patient: &[String],
) -> Result<Vec<Authorization>> {
    let mut found: Vec<Authorization> = Vec::new();
    for id in patient {
        let mut more = Authorization::of_patient(records, organization, id)?;
        more.retain(|other| found.iter().all(|known| known.number != other.number));
        found.extend(more);
    }
    found.retain(|authorization| authorization.is_for(patient));
    found.sort_by_key(|authorization| std::cmp::Reverse(authorization.current().received));
    Ok(found)
}

/// Tells whether this server or the submitter calls any of the authorization's submissions so.
fn is_named(authorization: &Authorization, name: &str) -> bool {
    let mut submitters_names = authorization
        .submissions
        .iter()
        .flat_map(|submission| submission.submitters_names());
    authorization.submission(name).is_some() || submitters_names.any(|other| other == name)
}

/// What an example says of the request that is sought, beside its patient and identifier.
struct Inquiry<'a> {
    providers: Vec<String>,
    numbers: Vec<&'a str>,
    service_codes: Vec<String>,
}

impl<'a> Inquiry<'a> {
    fn of(example: &'a PasRequest) -> Self {
        let holders = example.items().iter().chain([example.claim()]);
        let numbers = holders
            .flat_map(|holder| {
                NUMBER_EXTENSIONS
                    .iter()
                    .flat_map(|name| extensions(holder, name))
            })
            .filter_map(|given| text(&given["valueString"]));
        let services = example.items().iter().filter_map(service_of);
        Self {
            providers: example.provider_ids(),
            numbers: numbers.collect(),
            service_codes: services.map(|service| service.code).collect(),
        }
    }

    /// Tells whether one of the numbers is the id of a submission of the authorization.
    fn has_number_of(&self, authorization: &Authorization) -> bool {
        self.numbers
            .iter()
            .any(|number| authorization.submission(number).is_some())
    }

    /// Tells whether the authorization has one of the providers, one of the numbers if any are
    /// given, and likewise one of the services.
    fn resembles(&self, authorization: &Authorization) -> bool {
        let submissions = &authorization.submissions;
        let lines = || submissions.iter().flat_map(|submission| &submission.lines);
        let has_provider = submissions
            .iter()
            .flat_map(|submission| &submission.providers)
            .any(|id| self.providers.contains(id));
        let has_number = lines()
            .flat_map(|line| &line.echoed)
            .filter_map(|echoed| text(&echoed["valueString"]))
            .any(|number| self.numbers.contains(&number));
        let has_service = lines()
            .filter_map(|line| line.service.as_ref())
            .any(|service| self.service_codes.contains(&service.code));
        let is_for_any_service = self.service_codes.is_empty()
            || self
                .service_codes
                .iter()
                .any(|code| code == "not-applicable");
        has_provider
            && (self.numbers.is_empty() || has_number)
            && (is_for_any_service || has_service)
    }
}
