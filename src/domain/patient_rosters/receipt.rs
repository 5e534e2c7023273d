//! What an export's files hold, so that a later opt-out, erasure or bar can end their download.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Patient, Policy, SharingChoice,
    claims::{self, ClaimsResourceType},
    release::objection_to_release,
    removal::ClaimsWithdrawal,
};
use crate::{
    domain::access::{Grant, OrgId, Organization},
    storage::{
        Result,
        ledger::{Record, Records},
    },
};

/// One patient whose claims are in an export.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClaimsReceipt {
    /// The NPI of the provider on whose roster the patient was.
    pub(super) provider: String,
    pub(super) roster_patient: Uuid,
    /// The id of the Patient among the claims.
    pub(super) beneficiary: String,
    pub(super) includes_sensitive: bool,
}

impl ClaimsReceipt {
    /// Whether the grounds of an export that was made at `exported` still hold for all its patients.
    pub fn all_hold(
        records: &impl Records,
        receipts: &[Self],
        organization: OrgId,
        exported: Timestamp,
        policy: Policy,
    ) -> Result<bool> {
        let Some(organization) = Organization::find(records, organization)? else {
            return Ok(false);
        };
        let mut providers: Vec<_> = receipts.iter().map(|own| own.provider.as_str()).collect();
        providers.dedup();
        for provider in providers {
            if objection_to_release(records, &organization, provider, policy)?.is_some() {
                return Ok(false);
            }
        }
        for receipt in receipts {
            if !receipt.holds(records, &organization, exported)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn holds(
        &self,
        records: &impl Records,
        organization: &Organization,
        exported: Timestamp,
    ) -> Result<bool> {
        let registered = Patient::get_in(
            records,
            organization.id.into(),
            &self.roster_patient.to_string(),
        )?;
        let imported = records.get(&ClaimsResourceType::Patient.key(&self.beneficiary))?;
        let Some((registered, imported)) = registered.zip(imported) else {
            return Ok(false);
        };
        if ClaimsWithdrawal::has_come_since(records, self, exported)?
            || self.includes_sensitive && !organization.grants.contains(&Grant::SensitiveClaims)
        {
            return Ok(false);
        }
        let mut identifiers = claims::identifiers_ever(records, &imported)?;
        identifiers.push(registered.primary);
        Ok(!SharingChoice::is_opted_out(records, &identifiers)?)
    }
}
