//! The facts that speak for or against a match with an exclusion.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Birth, names::NameAgreement};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Evidence {
    /// The name that matches is that of the organization's owner or authorized official.
    OwnOfficial,
    /// The name that matches is that of the excluded business's owner.
    ListedOwner,
    SameFirstName,
    SameSurname,
    SameNpi,
    OtherNpi,
    SameBirthDate,
    NearBirthDate,
    SameBirthYear,
    OtherBirthDate,
    SameLicense,
    SameState,
    OtherState,
    #[serde(untagged)]
    Name(NameAgreement),
}

impl Evidence {
    pub fn phrase(self) -> &'static str {
        match self {
            Self::OwnOfficial => "its owner or authorized official has this name",
            Self::ListedOwner => "the list gives this name as the owner's",
            Self::SameFirstName => "same first name",
            Self::SameSurname => "same surname",
            Self::SameNpi => "same NPI",
            Self::OtherNpi => "different NPI",
            Self::SameBirthDate => "same birth date",
            Self::NearBirthDate => "nearly the same birth date",
            Self::SameBirthYear => "same year of birth",
            Self::OtherBirthDate => "different birth date",
            Self::SameLicense => "same license number",
            Self::SameState => "same state",
            Self::OtherState => "different state",
            Self::Name(agreement) => agreement.phrase(),
        }
    }

    /// The bits that it adds to a name's likeness, or takes away. A name's own are counted there.
    pub(super) fn bits(self) -> i32 {
        match self {
            Self::SameBirthDate | Self::SameLicense => 16,
            Self::NearBirthDate => 7,
            Self::SameBirthYear => 5,
            Self::SameState => 2,
            Self::OtherState => -1,
            _ => 0,
        }
    }

    /// Whether learning it is a reason to look at a dismissed match again.
    fn is_weighty(self) -> bool {
        matches!(
            self,
            Self::SameNpi
                | Self::SameBirthDate
                | Self::NearBirthDate
                | Self::SameBirthYear
                | Self::SameLicense
                | Self::Name(NameAgreement::SameName | NameAgreement::SameMiddleName)
        )
    }
}

/// What spoke for a match when it was shown to staff. A dismissal holds only for that much.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct MatchGrounds {
    evidence: BTreeSet<Evidence>,
    /// A hash of the screened person's birth date, which tells two employees of one name apart. It
    /// is too short to give the date away.
    birth_mark: Option<u8>,
    /// How many others on the staff list had the same name.
    #[serde(default)]
    namesakes: u8,
}

impl MatchGrounds {
    pub fn new(evidence: &[Evidence], birth: Option<Birth>) -> Self {
        let weighty = evidence.iter().copied().filter(|fact| fact.is_weighty());
        let mark = |birth: Birth| xxhash_rust::xxh3::xxh3_64(birth.to_string().as_bytes()) as u8;
        Self {
            evidence: weighty.collect(),
            birth_mark: birth.map(mark),
            namesakes: 0,
        }
    }

    pub fn among(self, namesakes: u8) -> Self {
        Self { namesakes, ..self }
    }

    pub fn has(&self, fact: Evidence) -> bool {
        self.evidence.contains(&fact)
    }

    /// Whether `now` is about the same person, and has nothing for the match that this lacks.
    pub fn covers(&self, now: &Self) -> bool {
        let is_same_person = match self.birth_mark.zip(now.birth_mark) {
            Some((own, other)) => own == other,
            // Without birth dates, nothing tells a new colleague of that name from the first.
            None => now.namesakes <= self.namesakes,
        };
        is_same_person && self.evidence.is_superset(&now.evidence)
    }
}
