//! The standing of the providers that a request names.

use serde::Serialize;
use serde_json::Value;

use super::PasRequest;
use crate::{
    domain::{
        directory,
        registry::{AskedParty, Assessment, Audience, Provider, Standing, Subject},
    },
    fhir::{items, text},
    storage::{Result, ledger::Records},
};

/// A provider as the request gives it.
pub struct NamedProvider {
    subjects: Vec<Subject>,
    /// Surnames and first names.
    names: Vec<(String, String)>,
}

/// A provider's standing as staff see it. It can name a possible exclusion, so it is only for
/// reviewers.
#[derive(Serialize)]
pub struct ScreenedProvider {
    /// The name and identifiers that the request gives.
    pub provider: String,
    pub assessment: Assessment,
}

impl NamedProvider {
    pub fn all_in(request: &PasRequest) -> Vec<Self> {
        request
            .providers()
            .into_iter()
            .map(Self::of)
            .filter(|party| !party.subjects.is_empty() || !party.names.is_empty())
            .collect()
    }

    /// Reads a resource or a reference. Ten digits that pass as an NPI count as one whatever their
    /// system, so that a slip cannot hide a provider.
    fn of(resource: &Value) -> Self {
        let values = items(&resource["identifier"])
            .iter()
            .filter_map(|identifier| text(&identifier["value"]));
        let npis =
            values.filter_map(|value| value.replace([' ', '-'], "").parse().ok().map(Subject::Npi));
        let mut subjects: Vec<_> = directory::subjects_of(resource)
            .into_iter()
            .chain(npis)
            .collect();
        subjects.sort();
        subjects.dedup();
        let name = |name: &Value| {
            Some((
                text(&name["family"])?.into(),
                text(&name["given"][0])?.into(),
            ))
        };
        Self {
            subjects,
            names: items(&resource["name"]).iter().filter_map(name).collect(),
        }
    }

    pub fn screen(&self, records: &impl Records) -> Result<ScreenedProvider> {
        let names: Vec<_> = self
            .names
            .iter()
            .map(|(last, first)| (last.as_str(), first.as_str()))
            .collect();
        let assessment = Provider::gather(records, &self.subjects)?.assess(
            records,
            Audience::Staff,
            &AskedParty::named(names.clone()),
        )?;
        let labels = names
            .first()
            .map(|(last, first)| format!("{first} {last}"))
            .into_iter()
            .chain(self.subjects.iter().map(Subject::to_string));
        Ok(ScreenedProvider {
            provider: labels.collect::<Vec<_>>().join(", "),
            assessment,
        })
    }
}

/// Returns the reasons, if there are any, why the request's providers keep it from being approved
/// without a reviewer.
pub fn holds(records: &impl Records, request: &PasRequest) -> Result<Vec<String>> {
    let mut holds: Vec<_> = request
        .dangling_references()
        .iter()
        .map(|reference| {
            format!("{reference} is not in the Bundle, so a provider's standing is not known")
        })
        .collect();
    if request.claim()["provider"].is_null() {
        holds.push("it names no provider".into());
    }
    for party in NamedProvider::all_in(request) {
        let ScreenedProvider {
            provider,
            assessment,
        } = party.screen(records)?;
        let Assessment {
            standing, reasons, ..
        } = assessment;
        if !matches!(standing, Standing::Good | Standing::Unknown) {
            holds.push(format!(
                "the standing of {provider} is {standing}: {}",
                reasons.first().map(ToString::to_string).unwrap_or_default()
            ));
        }
    }
    Ok(holds)
}
