//! Storing what NPPES, the exclusion list and staff's decisions state. Each write publishes its
//! consequences in the same commit.

use serde::{Deserialize, Serialize};

use super::{
    Change, WriteError,
    licenses::relink_license,
    publish::{publish_holder, publish_subject},
};
use crate::{
    domain::registry::{
        self, Exclusion, License, Provider, Question, Reinstatement, StaffDecision, Subject,
        nppes::{Deactivation, NppesProvider, SideFileRecord, Specialty},
    },
    storage::{
        Result,
        ledger::{Record, Transaction},
        log::Origin,
    },
    system::clock::utc_date,
};

/// Stores an NPPES entry, and links again the licenses that it claims or used to claim. A row older
/// than the one on file changes nothing.
pub fn put_nppes(
    transaction: &mut Transaction,
    entry: NppesProvider,
    origin: Origin,
) -> Result<Change> {
    let earlier = NppesProvider::get(transaction, entry.npi.as_str())?;
    let dates =
        |entry: &NppesProvider| (entry.updated_on, entry.reactivated_on, entry.certified_on);
    if earlier
        .as_ref()
        .is_some_and(|earlier| *earlier == entry || dates(earlier) > dates(&entry))
    {
        return Ok(Change::Unchanged);
    }
    entry.put(transaction, Some(origin))?;
    for version in earlier.iter().chain([&entry]) {
        for license in registry::claimants(transaction, version)? {
            relink_license(transaction, &license)?;
        }
    }
    publish_holder(transaction, entry.npi)?;
    Ok(Change::replacing(&earlier))
}

/// Stores the deactivation of an NPI, unless one that is as recent is on file.
pub fn put_deactivation(
    transaction: &mut Transaction,
    deactivation: Deactivation,
) -> Result<Change> {
    let earlier = Deactivation::get(transaction, deactivation.npi.as_str())?;
    if earlier
        .as_ref()
        .is_some_and(|earlier| earlier.on >= deactivation.on)
    {
        return Ok(Change::Unchanged);
    }
    deactivation.put(transaction, None)?;
    publish_holder(transaction, deactivation.npi)?;
    Ok(Change::replacing(&earlier))
}

/// Stores an NPI's rows from an NPPES side file, unless those on file are from a later file.
pub fn put_attached(
    transaction: &mut Transaction,
    attached: SideFileRecord,
    origin: Origin,
) -> Result<Change> {
    let earlier = SideFileRecord::get(transaction, &attached.id())?;
    let is_newer = |earlier: &SideFileRecord| {
        earlier
            .as_of
            .zip(attached.as_of)
            .is_some_and(|(stored, given)| stored > given)
    };
    if earlier
        .as_ref()
        .is_some_and(|earlier| *earlier == attached || is_newer(earlier))
    {
        return Ok(Change::Unchanged);
    }
    attached.put(transaction, Some(origin))?;
    publish_holder(transaction, attached.npi)?;
    match &earlier {
        // Only the date of the file is new.
        Some(earlier) if earlier.rows == attached.rows => Ok(Change::Unchanged),
        _ => Ok(Change::replacing(&earlier)),
    }
}

/// Stores the name of a taxonomy code, and publishes nothing. The caller must publish again the
/// providers that have the code, who may be too many for one commit.
pub fn put_specialty(
    transaction: &mut Transaction,
    specialty: Specialty,
    origin: Origin,
) -> Result<Change> {
    let earlier = Specialty::get(transaction, &specialty.code)?;
    if earlier.as_ref() == Some(&specialty) {
        return Ok(Change::Unchanged);
    }
    specialty.put(transaction, Some(origin))?;
    Ok(Change::replacing(&earlier))
}

/// Stores an exclusion. One that is on file changes only if its waiver differs and the row is not
/// from an older list.
pub fn put_exclusion(transaction: &mut Transaction, exclusion: Exclusion) -> Result<Change> {
    let earlier = Exclusion::get(transaction, &exclusion.id())?;
    if earlier.as_ref().is_some_and(|earlier| {
        earlier.waived_on == exclusion.waived_on || earlier.listed_as_of > exclusion.listed_as_of
    }) {
        return Ok(Change::Unchanged);
    }
    exclusion.put(transaction, None)?;
    publish_excluded(transaction, &exclusion)?;
    Ok(Change::replacing(&earlier))
}

/// Stores a reinstatement, and publishes the providers whose exclusion it lifts.
pub fn put_reinstatement(
    transaction: &mut Transaction,
    reinstatement: Reinstatement,
) -> Result<Change> {
    if Reinstatement::get(transaction, &reinstatement.id())?.is_some() {
        return Ok(Change::Unchanged);
    }
    reinstatement.put(transaction, None)?;
    for exclusion in Exclusion::of_case(transaction, &reinstatement.exclusion.case())? {
        publish_excluded(transaction, &exclusion)?;
    }
    Ok(Change::Added)
}

/// Deletes an exclusion that the whole list no longer has.
pub fn remove_exclusion(transaction: &mut Transaction, exclusion: &Exclusion) -> Result<()> {
    exclusion.delete(transaction)?;
    publish_excluded(transaction, exclusion)
}

/// Publishes the providers that an exclusion concerns, by its NPI or by a decision of staff.
fn publish_excluded(transaction: &mut Transaction, exclusion: &Exclusion) -> Result<()> {
    if let Some(npi) = exclusion.npi {
        publish_holder(transaction, npi)?;
    }
    for decision in StaffDecision::about_case(transaction, &exclusion.case())? {
        publish_decided(transaction, &decision)?;
    }
    Ok(())
}

/// A person's answer to a question, before it is checked and stored as a [`StaffDecision`].
#[derive(Debug, Serialize, Deserialize)]
pub struct StaffAnswer {
    pub question: Question,
    pub is_confirmed: bool,
    /// Whether the person knows the provider by a name that is not on file.
    pub allows_other_name: bool,
    /// Whether the answer may replace an earlier one that says the opposite.
    pub may_overrule: bool,
}

/// Checks and stores a person's answer, and publishes what follows from it.
pub fn decide(
    transaction: &mut Transaction,
    finding: StaffAnswer,
) -> std::result::Result<StaffDecision, WriteError> {
    let StaffAnswer {
        question,
        is_confirmed,
        allows_other_name,
        may_overrule,
    } = finding;
    if !may_overrule
        && StaffDecision::get(transaction, &question.id())?
            .is_some_and(|earlier| earlier.is_confirmed != is_confirmed)
    {
        return Err(WriteError::Overtaken);
    }
    let decision = StaffDecision {
        question,
        is_confirmed,
        decided_on: utc_date(transaction.time()),
    };
    if let Subject::License(code) = decision.subject() {
        License::get(transaction, code.as_str())?
            .ok_or(WriteError::NotOnFile(format!("license {code}")))?;
    }
    if let Question::Exclusion { case, .. } = &decision.question {
        let exclusion = Exclusion::of_case(transaction, case)?
            .pop()
            .ok_or(WriteError::NotOnFile(format!("exclusion {case}")))?;
        // One wrong digit would otherwise bar a stranger.
        let provider = Provider::gather(transaction, &[decision.subject()])?;
        let is_named = [&exclusion.last_name, &exclusion.business_name]
            .iter()
            .any(|name| registry::name_matches(&provider, name));
        if is_confirmed && !(is_named || allows_other_name || provider.names().is_empty()) {
            return Err(WriteError::OtherName(exclusion.name()));
        }
    }
    decision.put(transaction, None)?;
    publish_decided(transaction, &decision)?;
    Ok(decision)
}

fn publish_decided(transaction: &mut Transaction, decision: &StaffDecision) -> Result<()> {
    let Subject::License(code) = decision.subject() else {
        return publish_subject(transaction, &decision.subject());
    };
    let Some(license) = License::get(transaction, code.as_str())? else {
        return Ok(());
    };
    relink_license(transaction, &license)?;
    publish_subject(transaction, &license.subject())
}
