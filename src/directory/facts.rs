//! Storing what the authorities state. Each write publishes its consequences in the same commit.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{
    Change, WriteError,
    publish::{publish_holder, publish_unlinked},
};
use crate::{
    clock::utc_date,
    ledger::{Record, Records, Transaction},
    registry::{
        self, Decision, Exclusion, License, LicenseCode, Provider, Question, Reinstatement, Statement, Subject,
        Verdict,
        nppes::{self, Attached, Deactivation, Specialty},
        plain,
    },
    store::{Origin, Result},
};

impl Change {
    fn after<T>(earlier: &Option<T>) -> Self {
        if earlier.is_some() { Self::Changed } else { Self::Added }
    }
}

pub fn put_license(
    transaction: &mut Transaction,
    stated: Statement,
    source: String,
    origin: Origin,
) -> std::result::Result<Change, WriteError> {
    let (earlier, today) = (License::get(transaction, stated.code.as_str())?, utc_date(transaction.time()));
    if let Some(earlier) = &earlier {
        if earlier.stated == stated && earlier.withdrawn_on.is_none() {
            if earlier.source != source {
                License { source, origin, ..earlier.clone() }.put(transaction, None)?;
            }
            return Ok(Change::Unchanged);
        }
        // An old roster imported by mistake must not undo a revocation. The other way round is the safe error.
        if let (Some(row), stored) = (stated.updated_at, earlier.updated_at())
            && row < stored
            && stated.verdict.is_active()
            && !earlier.stated.verdict.is_active()
        {
            return Err(WriteError::StaleReactivation { row, stored });
        }
    }
    let is_in_force = |(_, day): &(Verdict, Date)| stated.updated_at.is_none_or(|row| row <= *day);
    let left_by_staff = earlier.as_ref().and_then(|earlier| earlier.left_by_staff).filter(is_in_force);
    if let Some((_, day)) = left_by_staff.filter(|(verdict, _)| stated.verdict.allows_more_than(*verdict)) {
        return Err(WriteError::OverrulesHand(stated.code, day));
    }
    // A revocation from a file without NPIs must still reach the provider.
    let is_same_person = |earlier: &&License| {
        stated.last_name.is_empty()
            || [plain(&stated.last_name), String::new()].contains(&plain(&earlier.stated.last_name))
    };
    let roster_npi = stated.npi.or(earlier.as_ref().filter(is_same_person).and_then(|earlier| earlier.roster_npi));
    let first_stored = earlier.as_ref().map_or(today, |earlier| earlier.first_stored);
    let license = License {
        stated,
        source,
        origin,
        roster_npi,
        holder: None,
        withdrawn_on: None,
        left_by_staff,
        first_stored,
        last_stored: today,
    };
    store_license(transaction, license, earlier.as_ref())?;
    Ok(Change::after(&earlier))
}

/// What a person changes in a license.
pub struct Edit {
    pub code: LicenseCode,
    /// `None` withdraws it.
    pub stated: Option<Statement>,
    /// The record's version that they saw, or `None` for a new license.
    pub version: Option<u64>,
    pub person: String,
    /// They know that the NPI is on file under another name.
    pub allows_other_name: bool,
}

/// The license stays its roster's, if it has one.
pub fn edit_license(transaction: &mut Transaction, edit: Edit) -> std::result::Result<(), WriteError> {
    let entry = transaction.get(&License::key(edit.code.as_str()))?;
    if entry.as_ref().map(|entry| entry.header.version) != edit.version {
        return Err(if edit.version.is_none() { WriteError::OnFile(edit.code) } else { WriteError::Overtaken });
    }
    let earlier: Option<License> = entry.map(|entry| entry.parse()).transpose()?;
    // One wrong digit would otherwise lend a stranger this license.
    if let Some(Statement { npi: Some(npi), last_name, .. }) = &edit.stated
        && !edit.allows_other_name
        && earlier.as_ref().and_then(License::npi) != Some(*npi)
    {
        let holder = Provider::gather(transaction, &[Subject::Npi(*npi)])?;
        if let Some((last, first)) = holder.names().first().filter(|_| !registry::name_matches(&holder, last_name)) {
            return Err(WriteError::OtherHolder(format!("{first} {last}").trim().into()));
        }
    }
    let (origin, today) = (Origin::by_hand(&edit.person), utc_date(transaction.time()));
    let license = match (edit.stated, earlier.clone()) {
        (None, None) => return Err(WriteError::NotOnFile(format!("license {}", edit.code))),
        (None, Some(earlier)) => {
            let (last, withdrawn) =
                (earlier.stated.verdict, License { withdrawn_on: Some(today), origin, last_stored: today, ..earlier });
            let worse = if last.allows_more_than(withdrawn.verdict()) { withdrawn.verdict() } else { last };
            License { left_by_staff: Some((worse, today)), ..withdrawn }
        }
        (Some(stated), earlier) => License {
            roster_npi: stated.npi,
            left_by_staff: Some((stated.verdict, today)),
            stated: Statement {
                created_at: earlier.as_ref().and_then(|earlier| {
                    earlier.stated.created_at.or(earlier.stated.updated_at.map(|_| earlier.created_at()))
                }),
                updated_at: None,
                ..stated
            },
            first_stored: earlier.as_ref().map_or(today, |earlier| earlier.first_stored),
            source: earlier.map_or(String::new(), |earlier| earlier.source),
            origin,
            holder: None,
            withdrawn_on: None,
            last_stored: today,
        },
    };
    Ok(store_license(transaction, license, earlier.as_ref())?)
}

/// For a license that a whole roster no longer lists.
pub fn withdraw_license(transaction: &mut Transaction, code: &LicenseCode) -> Result<()> {
    let Some(earlier) = License::get(transaction, code.as_str())? else { return Ok(()) };
    let withdrawn_on = Some(utc_date(transaction.time()));
    store_license(transaction, License { withdrawn_on, ..earlier.clone() }, Some(&earlier))
}

/// Links the license, and if it then differs from `earlier` stores it and publishes whom it concerns.
fn store_license(transaction: &mut Transaction, mut license: License, earlier: Option<&License>) -> Result<()> {
    license.holder = registry::link(transaction, &license)?;
    if earlier == Some(&license) {
        return Ok(());
    }
    license.put(transaction, None)?;
    match earlier.map(License::npi) {
        Some(Some(former)) if Some(former) != license.npi() => publish_holder(transaction, former)?,
        Some(None) if license.npi().is_some() => publish_unlinked(transaction, &license.stated.code)?,
        _ => {}
    }
    publish(transaction, &license.subject())
}

fn publish(transaction: &mut Transaction, subject: &Subject) -> Result<()> {
    match subject {
        Subject::Npi(npi) => publish_holder(transaction, *npi),
        Subject::License(code) => publish_unlinked(transaction, code),
    }
}

/// A row older than the one on file changes nothing.
pub fn put_nppes(transaction: &mut Transaction, entry: nppes::Entry, origin: Origin) -> Result<Change> {
    let earlier = nppes::Entry::get(transaction, entry.npi.as_str())?;
    let age = |entry: &nppes::Entry| (entry.updated_on, entry.reactivated_on, entry.certified_on);
    if earlier.as_ref().is_some_and(|earlier| *earlier == entry || age(earlier) > age(&entry)) {
        return Ok(Change::Unchanged);
    }
    entry.put(transaction, Some(origin))?;
    for version in earlier.iter().chain([&entry]) {
        for license in registry::claimants(transaction, version)? {
            store_license(transaction, license.clone(), Some(&license))?;
        }
    }
    publish_holder(transaction, entry.npi).map(|()| Change::after(&earlier))
}

pub fn put_deactivation(transaction: &mut Transaction, deactivation: Deactivation) -> Result<Change> {
    let earlier = Deactivation::get(transaction, deactivation.npi.as_str())?;
    if earlier.as_ref().is_some_and(|earlier| earlier.on >= deactivation.on) {
        return Ok(Change::Unchanged);
    }
    deactivation.put(transaction, None)?;
    publish_holder(transaction, deactivation.npi).map(|()| Change::after(&earlier))
}

pub fn put_attached(transaction: &mut Transaction, attached: Attached, origin: Origin) -> Result<Change> {
    let earlier = Attached::get(transaction, &attached.id())?;
    let is_newer = |earlier: &Attached| earlier.as_of.zip(attached.as_of).is_some_and(|(stored, given)| stored > given);
    if earlier.as_ref().is_some_and(|earlier| *earlier == attached || is_newer(earlier)) {
        return Ok(Change::Unchanged);
    }
    attached.put(transaction, Some(origin))?;
    publish_holder(transaction, attached.npi)?;
    Ok(if earlier.as_ref().is_some_and(|earlier| earlier.rows == attached.rows) {
        Change::Unchanged
    } else {
        Change::after(&earlier)
    })
}

/// The caller then publishes again the providers that have the code, who may be too many for one commit.
pub fn put_specialty(transaction: &mut Transaction, specialty: Specialty, origin: Origin) -> Result<Change> {
    let earlier = Specialty::get(transaction, &specialty.code)?;
    if earlier.as_ref() == Some(&specialty) {
        return Ok(Change::Unchanged);
    }
    specialty.put(transaction, Some(origin)).map(|()| Change::after(&earlier))
}

pub fn put_exclusion(transaction: &mut Transaction, exclusion: Exclusion) -> Result<Change> {
    let earlier = Exclusion::get(transaction, &exclusion.id())?;
    if earlier.as_ref().is_some_and(|earlier| {
        earlier.waived_on == exclusion.waived_on || earlier.listed_as_of > exclusion.listed_as_of
    }) {
        return Ok(Change::Unchanged);
    }
    exclusion.put(transaction, None)?;
    publish_excluded(transaction, &exclusion).map(|()| Change::after(&earlier))
}

pub fn put_reinstatement(transaction: &mut Transaction, reinstatement: Reinstatement) -> Result<Change> {
    if Reinstatement::get(transaction, &reinstatement.id())?.is_some() {
        return Ok(Change::Unchanged);
    }
    reinstatement.put(transaction, None)?;
    for exclusion in Exclusion::of_case(transaction, &reinstatement.exclusion.case())? {
        publish_excluded(transaction, &exclusion)?;
    }
    Ok(Change::Added)
}

/// For an exclusion that the whole list no longer has.
pub fn remove_exclusion(transaction: &mut Transaction, exclusion: &Exclusion) -> Result<()> {
    exclusion.delete(transaction)?;
    publish_excluded(transaction, exclusion)
}

fn publish_excluded(transaction: &mut Transaction, exclusion: &Exclusion) -> Result<()> {
    exclusion.npi.map_or(Ok(()), |npi| publish_holder(transaction, npi))?;
    Decision::about_case(transaction, &exclusion.case())?
        .iter()
        .try_for_each(|decision| publish_decided(transaction, decision))
}

/// A person's answer to a question.
#[derive(Debug, Serialize, Deserialize)]
pub struct Finding {
    pub question: Question,
    pub is_confirmed: bool,
    /// They know the provider by a name that is not on file.
    pub allows_other_name: bool,
    /// They know of any earlier answer.
    pub may_overrule: bool,
}

pub fn decide(transaction: &mut Transaction, finding: Finding) -> std::result::Result<Decision, WriteError> {
    let Finding { question, is_confirmed, allows_other_name, may_overrule } = finding;
    if !may_overrule
        && Decision::get(transaction, &question.id())?.is_some_and(|earlier| earlier.is_confirmed != is_confirmed)
    {
        return Err(WriteError::Overtaken);
    }
    let decision = Decision { question, is_confirmed, decided_on: utc_date(transaction.time()) };
    if let Subject::License(code) = decision.subject() {
        License::get(transaction, code.as_str())?.ok_or(WriteError::NotOnFile(format!("license {code}")))?;
    }
    if let Question::Exclusion { case, .. } = &decision.question {
        let exclusion =
            Exclusion::of_case(transaction, case)?.pop().ok_or(WriteError::NotOnFile(format!("exclusion {case}")))?;
        // One wrong digit would otherwise bar a stranger.
        let provider = Provider::gather(transaction, &[decision.subject()])?;
        let is_named =
            [&exclusion.last_name, &exclusion.business_name].iter().any(|name| registry::name_matches(&provider, name));
        if is_confirmed && !(is_named || allows_other_name || provider.names().is_empty()) {
            return Err(WriteError::OtherName(exclusion.name()));
        }
    }
    decision.put(transaction, None)?;
    publish_decided(transaction, &decision)?;
    Ok(decision)
}

fn publish_decided(transaction: &mut Transaction, decision: &Decision) -> Result<()> {
    let Subject::License(code) = decision.subject() else { return publish(transaction, &decision.subject()) };
    let Some(license) = License::get(transaction, code.as_str())? else { return Ok(()) };
    store_license(transaction, license.clone(), Some(&license))?;
    publish(transaction, &license.subject())
}
