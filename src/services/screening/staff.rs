//! Screens each person and business on a staff list.

use std::collections::BTreeMap;

use jiff::{ToSpan, civil::Date};

use super::{
    ScreenedPerson, Screening,
    claims::{self, ClaimOutcome},
    in_parallel,
    report::ScreeningResult,
};
use crate::{
    domain::registry::{
        Assessment, Audience, Footing, Ground, License, ListCoverage, Provider, ShownMatches,
        Source, Standing, Subject, name_key, names::Names,
    },
    services::import::staff_list::{StaffList, StaffMember},
    storage::{
        Result,
        ledger::{Record, Snapshot},
    },
};

const EXPIRING_WITHIN_DAYS: i32 = 60;

/// Assesses everyone on a staff list. The result is meant for staff, and may say more than the
/// public is told.
pub fn screen(snapshot: &Snapshot, list: StaffList, today: Date) -> Result<Screening> {
    let screener = Screener {
        snapshot,
        footing: Footing::of(snapshot)?,
        today,
    };
    Ok(Screening {
        checked_on: today,
        coverage: ListCoverage::on(&screener.footing),
        sources: Source::all(snapshot)?,
        people: in_parallel(&list.members, |member| screener.screen(member))?,
        unread: list.unread,
        passed_over: list.passed_over,
        unused_columns: list.unused_columns,
    })
}

/// Returns the notes of what a screening showed, where they differ from those on file.
pub fn newly_shown(snapshot: &Snapshot, screening: &Screening) -> Result<Vec<ShownMatches>> {
    let mut by_party = BTreeMap::<String, BTreeMap<_, Vec<_>>>::new();
    for person in &screening.people {
        let subjects = person.asked.iter().map(Subject::to_string);
        let name = Some(&person.listed_name).filter(|name| !name.is_empty());
        for reason in &person.assessment.reasons {
            if reason.ground == Ground::Namesake {
                continue;
            }
            let Some(matched) = &reason.matched else {
                continue;
            };
            for key in subjects.clone().chain(name.map(|name| name_key(name))) {
                let cases = by_party.entry(key).or_default();
                cases
                    .entry(matched.case.clone())
                    .or_default()
                    .push(matched.grounds.clone());
            }
        }
    }
    let mut changed = Vec::new();
    for (party_key, cases) in by_party {
        let shown = ShownMatches { party_key, cases };
        if ShownMatches::get(snapshot, &shown.party_key)?.as_ref() != Some(&shown) {
            changed.push(shown);
        }
    }
    Ok(changed)
}

struct Screener<'a> {
    snapshot: &'a Snapshot,
    footing: Footing,
    today: Date,
}

/// What is found out about one member before the assessment.
#[derive(Default)]
struct Identification {
    /// The NPIs, and the licenses that are on file.
    known: Vec<Subject>,
    notes: Vec<String>,
    remarks: Vec<String>,
}

impl Screener<'_> {
    fn screen(&self, member: &StaffMember) -> Result<ScreenedPerson> {
        let mut found = self.identify(member)?;
        let provider = Provider::gather(self.snapshot, &found.known)?;
        let mut asked = member.asked.clone();
        for subject in &member.subjects {
            if let Subject::License(code) = subject {
                asked.party.license_numbers.push(code.number().into());
                asked.party.states.push(code.state().into());
            }
        }
        let assessment =
            provider.assess_against(self.snapshot, &self.footing, Audience::Staff, &asked)?;

        let mut omissions = member.faults.clone();
        omissions.extend(name_gap(member, &provider, &assessment));
        let is_incomplete = !omissions.is_empty();
        let mut notes = omissions;
        notes.extend(self.doubt_about_identity(member, &found.known)?);
        notes.append(&mut found.notes);
        // Someone who asks about one number wants to know that it is good, and not only clear.
        let is_fine = assessment.standing == Standing::Good
            || assessment.standing == Standing::Unknown && member.line > 0;
        let result = if is_fine && notes.is_empty() && assessment.coverage.has_a_list() {
            ScreeningResult::Clear
        } else {
            ScreeningResult::Attention
        };
        let mut subjects = member.subjects.clone();
        subjects.extend(
            found
                .known
                .iter()
                .filter(|own| !member.subjects.contains(own))
                .cloned(),
        );
        Ok(ScreenedPerson {
            line: member.line,
            sheet: member.sheet.clone(),
            listed_name: member.asked.name.clone(),
            asked: subjects,
            decided_as: found.known.first().cloned(),
            result,
            is_incomplete,
            expiring: expiring_licenses(&assessment, self.today),
            assessment,
            notes,
            remarks: found.remarks,
        })
    }

    fn identify(&self, member: &StaffMember) -> Result<Identification> {
        let names = &member.asked.party.names;
        let mut found = Identification::default();
        let mut outcomes = Vec::new();
        for subject in &member.subjects {
            let Subject::License(code) = subject else {
                found.known.push(subject.clone());
                continue;
            };
            let license = License::get(self.snapshot, code.as_str())?;
            outcomes.push(if license.is_some_and(|license| license.is_public()) {
                ClaimOutcome::Found(code.clone())
            } else if names.is_empty() {
                // Only a name can show that a similar number is the one that was meant.
                ClaimOutcome::NotOnFile(format!("the license {code} is not on file"))
            } else {
                claims::look_up(self.snapshot, &code.into(), names, code.as_str())?
            });
        }
        for claim in &member.claims {
            let shown = format!(
                "{} {}",
                claim.state.as_deref().unwrap_or_default(),
                claim.number
            );
            outcomes.push(claims::look_up(self.snapshot, claim, names, shown.trim())?);
        }
        for outcome in outcomes {
            match outcome {
                ClaimOutcome::Found(code) => found.known.push(Subject::License(code)),
                ClaimOutcome::NotOnFile(note) => found.notes.push(note),
                ClaimOutcome::NotChecked(remark) => found.remarks.push(remark),
            }
        }
        Ok(found)
    }

    /// Looks each identifier up alone, so that someone else's number cannot hide behind a right one.
    fn doubt_about_identity(
        &self,
        member: &StaffMember,
        known: &[Subject],
    ) -> Result<Option<String>> {
        let mut holders = Vec::new();
        let mut linked_npis = Vec::new();
        for subject in known {
            let provider = Provider::gather(self.snapshot, std::slice::from_ref(subject))?;
            holders.push(provider.known_names());
            linked_npis.extend(provider.npis);
        }
        holders.retain(|names| !names.is_empty());
        let is_given = |npi| known.contains(&Subject::Npi(npi));
        let has_strange_npi = linked_npis.iter().any(|&npi| is_given(npi))
            && !linked_npis.iter().all(|&npi| is_given(npi));
        let listed = &member.asked.party.names;
        let is_alike = |names: &Names, other: &Names| {
            names.share_a_surname(other) || names.likeness(other).is_some()
        };
        let is_unlike_the_list = |names: &Names| !listed.is_empty() && !is_alike(names, listed);
        let are_unlike =
            listed.is_empty() && !holders.windows(2).all(|pair| is_alike(&pair[0], &pair[1]));
        Ok(if has_strange_npi || are_unlike {
            Some("the NPI and the license belong to different providers".into())
        } else if holders.iter().any(is_unlike_the_list) {
            Some("the name on file is another".into())
        } else {
            None
        })
    }
}

/// Most exclusions have no NPI, so nobody is clear whose whole name is not known.
fn name_gap(member: &StaffMember, provider: &Provider, assessment: &Assessment) -> Option<String> {
    let mut names = provider.known_names();
    names.extend(&member.asked.party.names);
    let is_whole = names.has_whole_person() || names.has_business() || member.is_vendor;
    if is_whole || assessment.standing == Standing::Barred {
        return None;
    }
    let lack = if names.is_empty() {
        "no name"
    } else {
        "only part of a name"
    };
    Some(format!(
        "{lack} is known, so exclusions could not be looked for by name"
    ))
}

fn expiring_licenses(assessment: &Assessment, today: Date) -> Vec<String> {
    let horizon = today.saturating_add(EXPIRING_WITHIN_DAYS.days());
    let mut phrases = Vec::new();
    for license in &assessment.licenses {
        if license.is_active
            && let Some(expires) = license.expires
            && expires <= horizon
        {
            let verb = if expires < today {
                "expired"
            } else {
                "expires"
            };
            phrases.push(format!("{} {verb} on {expires}", license.code));
        }
    }
    phrases
}
