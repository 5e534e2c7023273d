//! Which NPI a license belongs to.
//!
//! Boards rarely give one, and the license numbers in NPPES are typed by providers themselves. So a link needs the
//! state, the number and a surname to agree, and exactly one individual to fit.

use super::{ABOUT, Decision, License, Link, Npi, Question, nppes, plain};
use crate::storage::{
    Result,
    index::Field,
    ledger::{Record, Records},
};

/// A state and a number without its decoration, on licenses and on the NPPES entries that claim one.
pub(super) const CLAIM: Field = Field::named("registry.claim");

pub fn link(records: &impl Records, license: &License) -> Result<Option<(Npi, Link)>> {
    // An applicant is linked to nobody, so that nothing published about an NPI can show the application.
    if !license.is_public() {
        return Ok(None);
    }
    let decisions = Decision::linked(records, ABOUT, license.stated.code.as_str())?;
    let decided = |is_confirmed| {
        decisions
            .iter()
            .filter(move |decision| decision.is_confirmed == is_confirmed)
            .filter_map(|decision| match decision.question {
                Question::Link { npi, .. } => Some(npi),
                Question::Exclusion { .. } => None,
            })
    };
    let is_open = |npi: &Npi| !decided(false).any(|dismissed| dismissed == *npi);
    if let Some(npi) = decided(true).next_back() {
        return Ok(Some((npi, Link::Confirmed)));
    }
    if let Some(npi) = license.roster_npi.filter(is_open) {
        return Ok(Some((npi, Link::Roster)));
    }
    Ok(
        match candidates(records, license)?
            .into_iter()
            .filter(is_open)
            .collect::<Vec<_>>()[..]
        {
            [only] => Some((only, Link::Matched)),
            _ => None,
        },
    )
}

/// The individuals in NPPES who claim the license and share a surname with it.
pub fn candidates(records: &impl Records, license: &License) -> Result<Vec<Npi>> {
    let Some(claim) = license.stated.code.claim() else {
        return Ok(Vec::new());
    };
    let surnames: Vec<_> = license
        .stated
        .names()
        .map(|(last, _)| plain(last))
        .collect();
    let shares_surname = |entry: &nppes::NppesProvider| {
        [&entry.name.last, &entry.other_name.last]
            .into_iter()
            .map(|own| plain(own))
            .any(|own| !own.is_empty() && surnames.contains(&own))
    };
    let mut npis: Vec<_> = nppes::NppesProvider::linked(records, CLAIM, &claim)?
        .into_iter()
        .filter(shares_surname)
        .map(|entry| entry.npi)
        .collect();
    npis.sort();
    Ok(npis)
}

/// The licenses whose link this entry could sway.
pub fn claimants(records: &impl Records, entry: &nppes::NppesProvider) -> Result<Vec<License>> {
    Ok(entry
        .claims()
        .iter()
        .map(|claim| License::linked(records, CLAIM, claim))
        .collect::<Result<Vec<_>>>()?
        .concat())
}
