//! Which NPI a license belongs to.
//!
//! Boards rarely give one, and the license numbers in NPPES are typed by providers themselves. So a
//! link needs the state, the number and a surname to agree, and exactly one individual to fit.

use super::{
    License, Link, Npi, Question, StaffDecision,
    fields::{ABOUT, CLAIM},
    nppes::NppesProvider,
    plain,
};
use crate::storage::{
    Result,
    ledger::{Record, Records},
};

/// Works out which NPI holds the license, and on what grounds.
///
/// Staff's latest confirmation comes first, then the roster's NPI, then a sole match in NPPES. An
/// NPI that staff dismissed is never chosen.
pub fn link(records: &impl Records, license: &License) -> Result<Option<(Npi, Link)>> {
    // An applicant is linked to nobody, so that nothing published about an NPI can show the
    // application.
    if !license.is_public() {
        return Ok(None);
    }
    let decisions = StaffDecision::linked(records, ABOUT, license.stated.code.as_str())?;
    let mut confirmed = None;
    let mut dismissed = Vec::new();
    for decision in decisions {
        let Question::Link { npi, .. } = decision.question else {
            continue;
        };
        if decision.is_confirmed {
            confirmed = Some(npi);
        } else {
            dismissed.push(npi);
        }
    }
    if let Some(npi) = confirmed {
        return Ok(Some((npi, Link::Confirmed)));
    }
    if let Some(npi) = license.roster_npi
        && !dismissed.contains(&npi)
    {
        return Ok(Some((npi, Link::Roster)));
    }
    let mut matching = candidates(records, license)?;
    matching.retain(|npi| !dismissed.contains(npi));
    match matching[..] {
        [only] => Ok(Some((only, Link::Matched))),
        _ => Ok(None),
    }
}

/// Finds the individuals in NPPES who claim the license and share a surname with it.
pub fn candidates(records: &impl Records, license: &License) -> Result<Vec<Npi>> {
    let Some(claim) = license.stated.code.claim() else {
        return Ok(Vec::new());
    };
    let surnames: Vec<_> = license
        .stated
        .names()
        .map(|(last, _)| plain(last))
        .collect();
    let shares_surname = |entry: &NppesProvider| {
        [&entry.name.last, &entry.other_name.last]
            .into_iter()
            .map(|own| plain(own))
            .any(|own| !own.is_empty() && surnames.contains(&own))
    };
    let mut npis: Vec<_> = NppesProvider::linked(records, CLAIM, &claim)?
        .into_iter()
        .filter(shares_surname)
        .map(|entry| entry.npi)
        .collect();
    npis.sort();
    Ok(npis)
}

/// Finds the licenses that this NPPES entry claims, whose links may change when it does.
pub fn claimants(records: &impl Records, entry: &NppesProvider) -> Result<Vec<License>> {
    let mut licenses = Vec::new();
    for claim in entry.claims() {
        licenses.extend(License::linked(records, CLAIM, &claim)?);
    }
    Ok(licenses)
}
