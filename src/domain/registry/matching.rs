//! The one matcher: finds the exclusions that may be about a person or business, and grades them.

use serde::{Deserialize, Serialize};

use super::{
    Birth, BirthAgreement, Evidence, Exclusion, MatchGrounds, Npi,
    names::{Likeness, NameAgreement, Names},
};
use crate::storage::{
    Result,
    index::Query,
    ledger::{Record, Records},
};

/// Names that are not firmly alike match if they and the other evidence give this many bits.
/// `benches/screening.py` measures what it finds, and how many false alarms it raises.
const LEAST_BITS: i32 = 21;

/// All that is known of someone who is screened.
#[derive(Clone, Default)]
pub struct Party {
    pub names: Names,
    /// The names of an organization's owners and authorized official.
    pub officials: Names,
    pub npis: Vec<Npi>,
    /// Those of its NPIs that colleagues give too. They are the employer's, and so clear nobody.
    pub shared_npis: Vec<Npi>,
    /// How many others on the same staff list have its name.
    pub namesakes: u8,
    pub birth: Option<Birth>,
    pub license_numbers: Vec<String>,
    /// The states in which it lives, works or is licensed.
    pub states: Vec<String>,
}

/// How likely a match is to be right. The likeliest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MatchGrade {
    /// The birth date or a license number agrees too.
    Strong,
    /// The names are the same, and nothing speaks against it.
    Likely,
    Weak,
    /// The names are the same, but the birth dates or the NPIs are those of two people.
    Cleared,
}

impl MatchGrade {
    pub fn label(self) -> &'static str {
        match self {
            Self::Strong => "strong match",
            Self::Likely => "likely match",
            Self::Weak => "weak match",
            Self::Cleared => "someone else",
        }
    }
}

pub struct NameMatch {
    pub exclusion: Exclusion,
    pub grade: MatchGrade,
    pub evidence: Vec<Evidence>,
    pub grounds: MatchGrounds,
}

impl NameMatch {
    /// Gives the grade and its evidence, as in "strong match: same name, same birth date".
    pub fn explanation(&self) -> String {
        let phrases: Vec<_> = self.evidence.iter().map(|fact| fact.phrase()).collect();
        format!("{}: {}", self.grade.label(), phrases.join(", "))
    }
}

impl Party {
    pub fn extend(&mut self, other: &Self) {
        self.names.extend(&other.names);
        self.officials.extend(&other.officials);
        self.npis.extend_from_slice(&other.npis);
        self.shared_npis.extend_from_slice(&other.shared_npis);
        self.namesakes = self.namesakes.max(other.namesakes);
        self.birth = self.birth.max(other.birth);
        self.license_numbers
            .extend_from_slice(&other.license_numbers);
        self.states.extend_from_slice(&other.states);
    }

    /// Finds the exclusions in force that match by name, the likeliest first and one for each case.
    /// Those that give one of the party's NPIs are left out, since they need no matching.
    pub fn name_matches(&self, records: &(impl Records + ?Sized)) -> Result<Vec<NameMatch>> {
        let numbers = self.license_numbers.iter();
        let mut parts: Vec<_> = numbers
            .filter_map(|number| Exclusion::with_license_number(number))
            .collect();
        for names in [&self.names, &self.officials] {
            if !names.is_empty() {
                parts.push(names.query());
            }
        }
        let mut matches = Vec::new();
        let candidates = records.search(Exclusion::SPACE, &Query::Any(parts), 0, usize::MAX)?;
        for hit in candidates.hits {
            let exclusion: Exclusion = records.entry(hit.seq)?.parse()?;
            if !self.shares_an_npi(&exclusion)
                && let Some(found) = self.compare(exclusion)
                && !found.exclusion.is_lifted(records)?
            {
                matches.push(found);
            }
        }
        matches.sort_by_cached_key(|found| (found.exclusion.case(), found.grade));
        matches.dedup_by_key(|found| found.exclusion.case());
        matches.sort_by_key(|found| found.grade);
        Ok(matches)
    }

    pub fn shares_an_npi(&self, exclusion: &Exclusion) -> bool {
        exclusion.npis().any(|npi| self.npis.contains(&npi))
    }

    /// Grades one exclusion, or gives `None` if it is no match.
    pub fn compare(&self, exclusion: Exclusion) -> Option<NameMatch> {
        let listed = exclusion.names();
        let direct = self.compare_with_listed(&exclusion, &listed);
        let by_official = || indirect(self.officials.likeness(&listed), Evidence::OwnOfficial);
        let by_owner = || {
            let owners = exclusion.owners_names();
            let likeness = self.names.likeness(&owners);
            indirect(
                likeness.max(self.officials.likeness(&owners)),
                Evidence::ListedOwner,
            )
        };
        let graded = [direct, by_official(), by_owner()];
        let (grade, evidence) = graded
            .into_iter()
            .flatten()
            .min_by_key(|(grade, _)| *grade)?;
        Some(NameMatch {
            grounds: MatchGrounds::new(&evidence, self.birth).among(self.namesakes),
            exclusion,
            grade,
            evidence,
        })
    }

    fn compare_with_listed(
        &self,
        exclusion: &Exclusion,
        listed: &Names,
    ) -> Option<(MatchGrade, Vec<Evidence>)> {
        let facts = self.facts_beside_the_name(exclusion);
        let has = |fact| facts.contains(&fact);
        let Some(likeness) = self.names.likeness(listed) else {
            return self.match_by_license(listed, &facts);
        };
        let bits = likeness.bits + facts.iter().map(|fact| fact.bits()).sum::<i32>();
        let is_confirmed = has(Evidence::SameBirthDate) || has(Evidence::SameLicense);
        // A business may have an NPI for each branch. A person may have been given a second one.
        let is_other_person = has(Evidence::OtherBirthDate)
            || has(Evidence::OtherNpi) && !has(Evidence::NearBirthDate);
        let is_contradicted = is_other_person
            || likeness.agreements.iter().any(|agreement| {
                matches!(
                    agreement,
                    NameAgreement::OtherMiddleName | NameAgreement::OtherGeneration
                )
            });
        let grade = if !likeness.is_firm && bits < LEAST_BITS {
            return None;
        } else if is_confirmed {
            MatchGrade::Strong
        } else if is_other_person && !likeness.is_business {
            // A note on everyone with a somewhat similar name would bury the findings.
            if !likeness.is_firm {
                return None;
            }
            MatchGrade::Cleared
        } else if likeness.is_firm && !is_contradicted {
            MatchGrade::Likely
        } else {
            MatchGrade::Weak
        };
        let of_name = likeness.agreements.into_iter().map(Evidence::Name);
        Some((grade, of_name.chain(facts).collect()))
    }

    /// A license number finds someone whose surname has changed, or who uses another first name.
    fn match_by_license(
        &self,
        listed: &Names,
        facts: &[Evidence],
    ) -> Option<(MatchGrade, Vec<Evidence>)> {
        if !facts.contains(&Evidence::SameLicense) || facts.contains(&Evidence::OtherBirthDate) {
            return None;
        }
        let shared = if self.names.share_a_surname(listed) {
            Evidence::SameSurname
        } else if self.names.share_a_first_name(listed) {
            Evidence::SameFirstName
        } else {
            return None;
        };
        Some((MatchGrade::Weak, [&[shared], facts].concat()))
    }

    fn facts_beside_the_name(&self, exclusion: &Exclusion) -> Vec<Evidence> {
        let mut facts = Vec::new();
        if let Some((own, listed)) = self.birth.zip(exclusion.birth()) {
            facts.extend(match own.compare(listed) {
                BirthAgreement::SameDate => Some(Evidence::SameBirthDate),
                BirthAgreement::NearDate => Some(Evidence::NearBirthDate),
                BirthAgreement::SameYear => Some(Evidence::SameBirthYear),
                BirthAgreement::NearYear => None,
                BirthAgreement::Different => Some(Evidence::OtherBirthDate),
            });
        }
        let mut numbers = self.license_numbers.iter();
        if numbers.any(|number| exclusion.has_license_number(number)) {
            facts.push(Evidence::SameLicense);
        }
        if self.shares_an_npi(exclusion) {
            facts.push(Evidence::SameNpi);
        } else if self.npis.iter().any(|npi| !self.shared_npis.contains(npi))
            && exclusion.npi.is_some()
            && !exclusion.names_a_person_and_a_business()
        {
            facts.push(Evidence::OtherNpi);
        }
        let listed_states = [exclusion.list.state().unwrap_or_default(), &exclusion.state];
        if self
            .states
            .iter()
            .any(|state| listed_states.contains(&state.as_str()))
        {
            facts.push(Evidence::SameState);
        } else if !self.states.is_empty() && listed_states != ["", ""] {
            facts.push(Evidence::OtherState);
        }
        facts
    }
}

/// Grades a match by way of an owner or official, of whom only the name is known.
fn indirect(likeness: Option<Likeness>, way: Evidence) -> Option<(MatchGrade, Vec<Evidence>)> {
    let likeness = likeness.filter(|likeness| likeness.is_firm || likeness.bits >= LEAST_BITS)?;
    let of_name = likeness.agreements.into_iter().map(Evidence::Name);
    Some((MatchGrade::Weak, [way].into_iter().chain(of_name).collect()))
}
