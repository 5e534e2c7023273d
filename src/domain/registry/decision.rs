//! What staff have decided about a doubtful match. No import changes it.

use std::collections::BTreeMap;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{Evidence, LicenseCode, MatchGrounds, Npi, Subject, fields::ABOUT, names::plain};
use crate::storage::{
    Result,
    index::{Field, Terms},
    ledger::{Record, Records},
    log::Space,
};

/// Links a decision to the exclusion case that it is about.
const EXCLUSION: Field = Field::named("decision.exclusion");

/// A doubtful match that only a person can settle.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// Does this license belong to the provider with this NPI?
    Link { license: LicenseCode, npi: Npi },
    /// Is the excluded person, named by an exclusion's `case`, this provider?
    Exclusion { subject: Subject, case: String },
    /// The same, about someone on a staff list who is known only by name. The answer is never
    /// public.
    Namesake { name: String, case: String },
}

/// A person's answer to a [`Question`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StaffDecision {
    pub question: Question,
    /// True if the match is right, and false if it was dismissed.
    pub is_confirmed: bool,
    pub decided_on: Date,
    /// Why, in the person's own words. Only staff see it.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub reason: String,
    /// What spoke for the match each time that it was decided. Format 1 did not keep this.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grounds: Option<Vec<MatchGrounds>>,
}

/// Returns the key under which the decisions about a name are kept. The order of the words does not
/// matter. It is a hash, because keys cannot be erased.
pub fn name_key(name: &str) -> String {
    let mut words: Vec<_> = name.split([' ', ',']).map(plain).collect();
    words.sort();
    format!(
        "n{:016x}",
        xxhash_rust::xxh3::xxh3_64(words.concat().as_bytes())
    )
}

impl Question {
    pub fn id(&self) -> String {
        match self {
            Self::Link { npi, .. } => format!("{}/{npi}", self.party_key()),
            Self::Exclusion { case, .. } | Self::Namesake { case, .. } => {
                format!("{}/{case}", self.party_key())
            }
        }
    }

    /// Returns the provider whose standing the answer can change.
    pub fn subject(&self) -> Option<Subject> {
        match self {
            Self::Link { license, .. } => Some(Subject::License(license.clone())),
            Self::Exclusion { subject, .. } => Some(subject.clone()),
            Self::Namesake { .. } => None,
        }
    }

    /// Says whom it is about: an NPI, a license code, or a [`name_key`].
    pub fn party_key(&self) -> String {
        match self {
            Self::Link { license, .. } => license.to_string(),
            Self::Exclusion { subject, .. } => subject.to_string(),
            Self::Namesake { name, .. } => name_key(name),
        }
    }

    pub fn case(&self) -> Option<&str> {
        match self {
            Self::Exclusion { case, .. } | Self::Namesake { case, .. } => Some(case),
            Self::Link { .. } => None,
        }
    }

    fn space(&self) -> Space {
        match self {
            Self::Namesake { .. } => Space::Operator,
            _ => Space::Public,
        }
    }
}

impl StaffDecision {
    pub fn of_question(records: &impl Records, question: &Question) -> Result<Option<Self>> {
        Self::get_in(records, question.space(), &question.id())
    }

    /// Finds the decisions about someone who is known only by this name.
    pub fn about_name(records: &(impl Records + ?Sized), name: &str) -> Result<Vec<Self>> {
        Self::linked_in(records, Space::Operator, ABOUT, &name_key(name))
    }

    /// Whether it was made about this case, in view of all that now speaks for the match.
    pub fn settles(&self, case: &str, now: &MatchGrounds) -> bool {
        if self.question.case() != Some(case) {
            return false;
        }
        match &self.grounds {
            Some(seen) => seen.iter().any(|then| then.covers(now)),
            None => !now.has(Evidence::SameNpi),
        }
    }

    /// Finds the decisions about providers and one exclusion case.
    pub fn about_case(records: &impl Records, case: &str) -> Result<Vec<Self>> {
        Self::linked(records, EXCLUSION, case)
    }
}

impl Record for StaffDecision {
    const KIND: &str = "decision";

    fn id(&self) -> String {
        self.question.id()
    }

    fn space(&self) -> Space {
        self.question.space()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(ABOUT, &self.question.party_key());
        if let Some(case) = self.question.case() {
            terms.link(EXCLUSION, case);
        }
    }
}

/// The matches that the last screening showed for one party.
///
/// A staff list is not kept, and may say more of a person than the record does. This remembers only
/// which kinds of fact agreed, so that a later dismissal covers just what its author saw.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct ShownMatches {
    /// See [`Question::party_key`].
    pub party_key: String,
    /// The grounds for each case. There are several if people on the list share a name.
    pub cases: BTreeMap<String, Vec<MatchGrounds>>,
}

impl Record for ShownMatches {
    const KIND: &str = "shown-matches";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.party_key.clone()
    }
}
