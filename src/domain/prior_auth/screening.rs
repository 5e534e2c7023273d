//! The standing of the providers that a request names.

use serde::Serialize;
use serde_json::Value;

use super::{PasRequest, grounds::Hold};
use crate::{
    domain::{
        directory,
        registry::{AskedParty, Assessment, Audience, Npi, Provider, Reliance, Subject},
    },
    fhir::{self, items, text},
    storage::{Result, ledger::Records},
};

/// A provider as the request gives it.
pub struct NamedProvider {
    subjects: Vec<Subject>,
    asked: AskedParty,
}

/// A provider's standing as staff see it. It can name a possible exclusion, so it is only for
/// reviewers.
#[derive(Serialize)]
pub struct ScreenedProvider {
    /// The name and identifiers that the request gives.
    pub provider: String,
    pub assessment: Assessment,
    /// Whether the identifiers are on file under another name than the request gives.
    pub has_other_name: bool,
}

impl NamedProvider {
    pub fn all_in(request: &PasRequest) -> Vec<Self> {
        request
            .providers()
            .into_iter()
            .map(Self::of)
            .filter(|party| !party.subjects.is_empty() || !party.asked.party.names.is_empty())
            .collect()
    }

    /// Reads a resource or a reference. Digits that pass as an NPI count as one whatever their
    /// system or padding, and in a display text too, so that a slip cannot hide a provider.
    fn of(resource: &Value) -> Self {
        let identifiers = items(&resource["identifier"]).iter();
        let texts = identifiers
            .map(|identifier| &identifier["value"])
            .chain([&resource["display"]]);
        let npis = texts.filter_map(text).flat_map(Npi::all_hidden_in);
        let mut subjects = directory::subjects_of(resource);
        subjects.extend(npis.map(Subject::Npi));
        subjects.sort();
        subjects.dedup();
        let mut asked = AskedParty::of_resource(resource);
        if resource["resourceType"] == "Location" {
            asked = AskedParty::default();
        }
        Self { subjects, asked }
    }

    pub fn screen(&self, records: &impl Records) -> Result<ScreenedProvider> {
        let provider = Provider::gather(records, &self.subjects)?;
        let given = &self.asked.party.names;
        let on_file = provider.known_names();
        // A business trades under many names, so only a person's is compared.
        let are_people =
            given.has_whole_person() && !given.has_business() && !on_file.has_business();
        let is_alike = on_file.share_a_surname(given) || on_file.likeness(given).is_some();
        let name = Some(self.asked.name.clone()).filter(|name| !name.is_empty());
        let labels = name
            .into_iter()
            .chain(self.subjects.iter().map(Subject::to_string));
        Ok(ScreenedProvider {
            provider: labels.collect::<Vec<_>>().join(", "),
            assessment: provider.assess(records, Audience::Staff, &self.asked)?,
            has_other_name: are_people && on_file.has_whole_person() && !is_alike,
        })
    }
}

/// Returns the reasons, if there are any, why the request's providers keep it from being approved
/// without a reviewer.
pub fn holds(records: &impl Records, request: &PasRequest) -> Result<Vec<Hold>> {
    let mut holds = Vec::new();
    for reference in request.dangling_references() {
        holds.push(Hold::Against(format!(
            "{reference} is not in the Bundle, so a provider's standing is not known"
        )));
    }
    let claim = request.claim();
    if claim["provider"].is_null() {
        holds.push(Hold::against("it names no provider"));
    }
    let payee = &claim["payee"];
    if !payee.is_null()
        && payee["party"].is_null()
        && payee["type"]["coding"][0]["code"] != "provider"
    {
        holds.push(Hold::against(
            "its payee is not named, and so cannot be screened",
        ));
    }
    for reference in request.references_to_screen() {
        holds.extend(unscreened(request, reference));
    }
    for party in request.providers() {
        holds.extend(fhir::npis(party).filter_map(malformed_npi));
        if party["active"] == false {
            holds.push(Hold::against("a provider's record is no longer in use"));
        }
    }
    for party in NamedProvider::all_in(request) {
        let screened = party.screen(records)?;
        let provider = screened.provider;
        let assessment = screened.assessment;
        if let Some(reason) = assessment.objection(Reliance::Approving) {
            let standing = assessment.standing;
            holds.push(Hold::Against(format!(
                "the standing of {provider} is {standing}: {}",
                reason.text
            )));
        }
        if screened.has_other_name {
            holds.push(Hold::Unsure(format!(
                "{provider} is on file as {}",
                assessment.name
            )));
        }
    }
    Ok(holds)
}

/// The reference server's samples have NPIs of ten digits that are not valid.
fn malformed_npi(npi: &str) -> Option<Hold> {
    let fault = npi.parse::<Npi>().err()?;
    let cause = format!("the NPI {npi:?} {fault}, so its holder cannot be screened");
    let has_ten_digits = npi.len() == 10 && npi.bytes().all(|byte| byte.is_ascii_digit());
    Some(if has_ten_digits {
        Hold::Unsure(cause)
    } else {
        Hold::Against(cause)
    })
}

/// A name alone finds no revoked license, so a party needs an NPI or a license code.
fn unscreened(request: &PasRequest, reference: &Value) -> Option<Hold> {
    let targets = request.targets(reference);
    let roles = targets
        .iter()
        .filter(|target| target["resourceType"] == "PractitionerRole");
    let behind = roles.flat_map(|role| [&role["practitioner"], &role["organization"]]);
    let behind: Vec<_> = behind.filter(|inner| inner.is_object()).collect();
    if !behind.is_empty() {
        let is_no_role = |inner: &&Value| {
            request
                .targets(inner)
                .iter()
                .all(|own| own["resourceType"] != "PractitionerRole")
        };
        if behind.iter().all(is_no_role) {
            return behind
                .into_iter()
                .find_map(|inner| unscreened(request, inner));
        }
    }
    let identifies = |party: &Value| {
        let mut values = items(&party["identifier"])
            .iter()
            .filter_map(|own| text(&own["value"]));
        !directory::subjects_of(party).is_empty()
            || values.any(|value| value.parse::<Npi>().is_ok())
    };
    if targets.iter().copied().chain([reference]).any(identifies) {
        return None;
    }
    let name = text(&reference["reference"]).or(text(&reference["display"]));
    let cause = format!(
        "{} has no valid NPI, and so cannot be screened",
        name.unwrap_or("a provider")
    );
    let is_only_text = targets.is_empty() && reference["identifier"].is_null();
    Some(if is_only_text {
        Hold::Against(cause)
    } else {
        Hold::Unsure(cause)
    })
}
