//! What was decided for a patient before: the refusals that the rules must not overrule, and the
//! approvals that count toward a rule's quantity.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Authorization, Identifier, authorization::AuthorizationLookup, decision::ServiceGrant,
    identity::system_key,
};
use crate::{
    domain::{
        access::{OrgId, sha256_hex},
        registry::plain,
    },
    storage::{
        Result,
        index::{Field, Terms},
        ledger::{Record, Records},
        log::Space,
    },
};

const PATIENT: Field = Field::named("precedents.patient");

/// What one authorization decided. It is stored only once its submitter has deleted the
/// authorization, and then names the patient only by hashes.
#[derive(Serialize, Deserialize)]
pub struct Precedents {
    pub number: Uuid,
    pub organization: OrgId,
    patient: Vec<HashedIdentifier>,
    /// The codes of the services that a reviewer denied, modified or questioned, in upper case.
    refused: Vec<String>,
    granted: Vec<GrantedAmount>,
}

#[derive(Serialize, Deserialize)]
struct HashedIdentifier {
    system: Option<String>,
    hash: String,
}

#[derive(Serialize, Deserialize)]
struct GrantedAmount {
    code: String,
    start: Date,
    end: Date,
    amount: f64,
    /// The hash of its order, if that has a limit.
    order: Option<String>,
}

fn hash_of(organization: OrgId, value: &str) -> String {
    sha256_hex(format!("{organization} {}", plain(value)).as_bytes())
}

impl Precedents {
    pub fn of(authorization: &Authorization) -> Self {
        let organization = authorization.organization;
        let hashed = |identifier: Identifier| HashedIdentifier {
            system: identifier.system.as_deref().map(system_key),
            hash: hash_of(organization, &identifier.value),
        };
        let mut refused = Vec::new();
        for line in authorization.submissions.iter().flat_map(|own| &own.lines) {
            if line.decision.is_refusal() {
                refused.extend(line.all_codes());
            }
        }
        let mut granted = Vec::new();
        for line in authorization
            .submissions
            .last()
            .iter()
            .flat_map(|own| &own.lines)
        {
            if line.is_questioned() {
                refused.extend(line.all_codes());
            }
            let Some(grant) = line.decision.verdict.grant() else {
                continue;
            };
            let codes = match &grant.service {
                Some(in_its_place) => [in_its_place.code.to_ascii_uppercase()].into(),
                None => line.all_codes(),
            };
            granted.extend(codes.into_iter().map(|code| GrantedAmount {
                code,
                start: grant.start,
                end: grant.end,
                amount: grant.amount(),
                order: line.order_limit.as_ref().map(|limit| limit.order.clone()),
            }));
        }
        Self {
            number: authorization.number,
            organization,
            patient: authorization
                .patient_identifiers()
                .into_iter()
                .map(hashed)
                .collect(),
            refused,
            granted,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.refused.is_empty() && self.granted.is_empty()
    }

    /// Finds what the organization's authorizations, deleted ones too, decided for a patient with
    /// any of these identifiers.
    pub fn for_patient(
        records: &impl Records,
        organization: OrgId,
        identifiers: &[Identifier],
    ) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for identifier in identifiers.iter().filter(|own| !own.is_placeholder()) {
            let mut found = Self::left_by_deletions(records, organization, identifier)?;
            let live =
                AuthorizationLookup::AnyPatientId(&identifier.value).find(records, organization)?;
            found.extend(
                live.iter()
                    .map(Self::of)
                    .filter(|own| own.is_about(identifier)),
            );
            found.retain(|own| all.iter().all(|known| known.number != own.number));
            all.extend(found);
        }
        Ok(all)
    }

    pub(super) fn left_by_deletions(
        records: &impl Records,
        organization: OrgId,
        identifier: &Identifier,
    ) -> Result<Vec<Self>> {
        let hash = hash_of(organization, &identifier.value);
        let mut found = Self::linked_in(records, organization.into(), PATIENT, &hash)?;
        found.retain(|own| own.is_about(identifier));
        Ok(found)
    }

    fn is_about(&self, identifier: &Identifier) -> bool {
        let hash = hash_of(self.organization, &identifier.value);
        let system = identifier.system.as_deref().map(system_key);
        self.patient.iter().any(|own| {
            own.hash == hash && (own.system == system || own.system.is_none() || system.is_none())
        })
    }

    pub fn has_refused(&self, code: &str) -> bool {
        self.refused.iter().any(|own| own == code)
    }

    /// How much of a service was granted under the order with this hash.
    pub fn amount_under(&self, code: &str, order: &str) -> f64 {
        let is_under =
            |own: &&GrantedAmount| own.code == code && own.order.as_deref() == Some(order);
        self.granted
            .iter()
            .filter(is_under)
            .map(|own| own.amount)
            .sum()
    }

    /// How much of a service was granted for days on which `grant` would run too.
    pub fn amount_overlapping(&self, code: &str, grant: &ServiceGrant) -> f64 {
        let overlaps = |own: &&GrantedAmount| {
            own.code == code && own.start <= grant.end && grant.start <= own.end
        };
        self.granted
            .iter()
            .filter(overlaps)
            .map(|own| own.amount)
            .sum()
    }
}

impl Record for Precedents {
    const KIND: &str = "authorization-precedents";

    fn id(&self) -> String {
        self.number.to_string()
    }

    fn space(&self) -> Space {
        self.organization.into()
    }

    fn describe(&self, terms: &mut Terms) {
        for identifier in &self.patient {
            terms.link(PATIENT, &identifier.hash);
        }
    }
}
