//! Storing what NPPES and the exclusion lists state. Each write publishes its
//! consequences in the same commit.

use super::{
    Change,
    licenses::relink_license,
    publish::{publish_holder, publish_subject},
};
use crate::storage::{
    index::Query,
    ledger::{Ledger, Records},
    log::Space,
};
use crate::{
    domain::registry::{
        self, Exclusion, License, Reinstatement, StaffDecision, Subject,
        nppes::{Deactivation, NppesProvider, SideFileRecord, Specialty},
    },
    storage::{
        Result,
        ledger::{Record, Transaction},
        log::Origin,
    },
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

/// Stores an exclusion. A row from an older file than the one on file can only end it.
pub fn put_exclusion(transaction: &mut Transaction, exclusion: Exclusion) -> Result<Change> {
    let earlier = Exclusion::get(transaction, &exclusion.id())?;
    if let Some(earlier) = &earlier {
        let restated = Exclusion {
            listed_as_of: earlier.listed_as_of,
            origin: earlier.origin.clone(),
            ..exclusion.clone()
        };
        let ends_it = exclusion.has_ended && !earlier.has_ended;
        if restated == *earlier || earlier.listed_as_of > exclusion.listed_as_of && !ends_it {
            return Ok(Change::Unchanged);
        }
    }
    restate_exclusion(transaction, &exclusion)?;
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
    for exclusion in reinstatement.lifted(transaction)? {
        publish_excluded(transaction, &exclusion)?;
    }
    Ok(Change::Added)
}

/// Deletes an exclusion that the whole list no longer has.
pub fn remove_exclusion(transaction: &mut Transaction, exclusion: &Exclusion) -> Result<()> {
    exclusion.delete(transaction)?;
    publish_excluded(transaction, exclusion)
}

/// Ends an exclusion whose last day has passed, unless an import has changed it meanwhile.
pub(super) fn end_exclusion(transaction: &mut Transaction, due: &Exclusion) -> Result<()> {
    let Some(mut exclusion) = Exclusion::get(transaction, &due.id())? else {
        return Ok(());
    };
    if exclusion.last_day != due.last_day {
        return Ok(());
    }
    exclusion.has_ended = true;
    restate_exclusion(transaction, &exclusion)
}

/// Stores an exclusion's next version, and publishes the providers that it concerns.
pub(super) fn restate_exclusion(
    transaction: &mut Transaction,
    exclusion: &Exclusion,
) -> Result<()> {
    exclusion.put(transaction, None)?;
    publish_excluded(transaction, exclusion)
}

/// Publishes again every provider who has a license or an exclusion. It stores only what differs.
pub fn publish_all_again(ledger: &Ledger) -> Result<()> {
    let snapshot = ledger.snapshot();
    let all_of = |kind| snapshot.search(Space::Public, &Query::kind(kind), 0, usize::MAX);
    ledger.commit_in_batches(all_of(License::KIND)?.hits, |transaction, hit| {
        let license: License = transaction.entry(hit.seq)?.parse()?;
        publish_subject(transaction, &license.subject())
    })?;
    ledger.commit_in_batches(all_of(Exclusion::KIND)?.hits, |transaction, hit| {
        let exclusion = transaction.entry(hit.seq)?.parse()?;
        publish_excluded(transaction, &exclusion)
    })
}

/// Publishes the providers that an exclusion concerns, by its NPI or by a decision of staff.
fn publish_excluded(transaction: &mut Transaction, exclusion: &Exclusion) -> Result<()> {
    for npi in exclusion.npis() {
        publish_holder(transaction, npi)?;
    }
    for decision in StaffDecision::about_case(transaction, &exclusion.case())? {
        publish_decided(transaction, &decision)?;
    }
    Ok(())
}

pub(super) fn publish_decided(
    transaction: &mut Transaction,
    decision: &StaffDecision,
) -> Result<()> {
    let code = match decision.question.subject() {
        Some(Subject::License(code)) => code,
        Some(subject) => return publish_subject(transaction, &subject),
        None => return Ok(()),
    };
    let Some(license) = License::get(transaction, code.as_str())? else {
        return Ok(());
    };
    relink_license(transaction, &license)?;
    publish_subject(transaction, &license.subject())
}
