//! Finds the licenses that a staff list claims for someone.

use crate::{
    domain::registry::{License, LicenseCode, names::Names, states},
    services::import::staff_list::ClaimedLicense,
    storage::{
        Result,
        ledger::{Record, Snapshot},
    },
};

/// What the record says of a claimed license.
pub enum ClaimOutcome {
    Found(LicenseCode),
    /// That board's roster is on file, and does not have it.
    NotOnFile(String),
    /// The roster that would have it is not on file.
    NotChecked(String),
}

impl From<&LicenseCode> for ClaimedLicense {
    fn from(code: &LicenseCode) -> Self {
        Self {
            state: Some(code.state().into()),
            number: code.number().into(),
            types: vec![code.license_type().into()],
        }
    }
}

/// Looks for a license by its number. `shown` is how the answer names it.
pub fn look_up(
    snapshot: &Snapshot,
    claim: &ClaimedLicense,
    names: &Names,
    shown: &str,
) -> Result<ClaimOutcome> {
    let states: Vec<_> = match &claim.state {
        Some(state) => vec![state.as_str()],
        None => states::all().map(|(code, _)| code).collect(),
    };
    let mut of_the_type = Vec::new();
    for state in states {
        for code in License::codes_with_similar_number(snapshot, state, &claim.number)? {
            let Some(license) = License::get(snapshot, code.as_str())?.filter(License::is_public)
            else {
                continue;
            };
            let holder = Names::of_parts(&license.stated.last_name, &license.stated.first_name);
            if holder.likeness(names).is_some() {
                return Ok(ClaimOutcome::Found(code));
            }
            if claim.types.iter().any(|own| own == code.license_type()) {
                of_the_type.push(code);
            }
        }
    }
    let Some(state) = &claim.state else {
        return Ok(ClaimOutcome::NotChecked(format!(
            "the license {shown} could not be checked, because the list does not give its state"
        )));
    };
    // The caller notices if it is on file under another name.
    if let [only] = &of_the_type[..] {
        return Ok(ClaimOutcome::Found(only.clone()));
    }
    let mut is_roster_on_file =
        claim.types.is_empty() && License::is_board_on_file(snapshot, state, None)?;
    for license_type in &claim.types {
        is_roster_on_file |= License::is_board_on_file(snapshot, state, Some(license_type))?;
    }
    Ok(if is_roster_on_file {
        ClaimOutcome::NotOnFile(format!("the license {shown} is not on file"))
    } else {
        ClaimOutcome::NotChecked(format!(
            "the license {shown} could not be checked, because its board's roster is not on file"
        ))
    })
}
