//! The `X-Provenance` header, in which a provider attests that they treat the patients in question.

use serde_json::Value;

use super::{Policy, Practitioner};
use crate::{
    domain::{
        access::OrgId,
        error::{DomainError, Result, invalid},
    },
    fhir::{TimeRange, items},
    storage::ledger::{Record, Records},
};

pub struct Attestation {
    pub practitioner: Practitioner,
    pub recorded: String,
}

impl Attestation {
    /// Reads and checks the header, which must name the organization and one of its own
    /// practitioners. A header that is sent is always checked, but only a strict policy demands
    /// one.
    pub fn check(
        records: &impl Records,
        organization: OrgId,
        header: Option<&[u8]>,
        policy: Policy,
    ) -> Result<Option<Self>> {
        let Some(header) = header else {
            return if policy.is_strict {
                Err(invalid("the X-Provenance header is missing"))
            } else {
                Ok(None)
            };
        };
        let json = serde_json::from_slice::<Value>(header)
            .ok()
            .filter(|json| json["resourceType"] == "Provenance");
        let json = json.ok_or_else(|| {
            invalid("X-Provenance must be a Provenance resource, as one line of JSON")
        })?;
        let unprocessable =
            |cause: &str| DomainError::Unprocessable(format!("X-Provenance: {cause}"));
        let recorded = json["recorded"]
            .as_str()
            .filter(|time| TimeRange::parse(time).is_some())
            .ok_or_else(|| unprocessable("recorded must be a time"))?;
        let has_v3_code = |codings: &Value, system: &str, code: &str| {
            items(codings).iter().any(|coding| {
                coding["code"] == code
                    && coding["system"] == format!("http://hl7.org/fhir/v3/{system}")
            })
        };
        if !has_v3_code(&json["reason"], "ActReason", "TREAT") {
            return Err(unprocessable(
                "reason must be TREAT, of the system http://hl7.org/fhir/v3/ActReason",
            ));
        }
        let agent = items(&json["agent"]).iter().find(|agent| {
            items(&agent["role"])
                .iter()
                .any(|role| has_v3_code(&role["coding"], "RoleClass", "AGNT"))
        });
        let agent = agent.ok_or_else(|| {
            unprocessable(
                "an agent must have the role AGNT, of the system http://hl7.org/fhir/v3/RoleClass",
            )
        })?;
        let named_organization =
            referred_id(&agent["whoReference"], "Organization").and_then(|id| id.parse().ok());
        if named_organization != Some(organization) {
            return Err(unprocessable(&format!(
                "whoReference must be your own Organization/{organization}"
            )));
        }
        let id = referred_id(&agent["onBehalfOfReference"], "Practitioner").unwrap_or_default();
        let practitioner =
            Practitioner::get_in(records, organization.into(), id)?.ok_or_else(|| {
                unprocessable("onBehalfOfReference must be one of your Practitioners")
            })?;
        Ok(Some(Self {
            practitioner,
            recorded: recorded.into(),
        }))
    }

    pub fn require_provider(&self, npi: &str) -> Result<()> {
        let cause = "X-Provenance: onBehalfOfReference is a Practitioner with another NPI \
                     than the roster's";
        if self.practitioner.npi == npi {
            Ok(())
        } else {
            Err(DomainError::Unprocessable(cause.into()))
        }
    }
}

/// Returns the id in a reference that is `Type/id`, a URL that ends so, or a bare id. A reference
/// to another type than `kind` gives `None`.
pub(super) fn referred_id<'a>(reference: &'a Value, kind: &str) -> Option<&'a str> {
    let mut steps = reference["reference"].as_str()?.rsplit('/');
    let id = steps.next()?;
    match steps.next() {
        Some(named_type) if named_type != kind => None,
        _ => Some(id),
    }
}
