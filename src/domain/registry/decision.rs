//! What staff have decided about a doubtful match. No import changes it.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{LicenseCode, Npi, Subject, fields::ABOUT};
use crate::storage::{
    Result,
    index::{Field, Terms},
    ledger::{Record, Records},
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
}

/// A person's answer to a [`Question`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StaffDecision {
    pub question: Question,
    /// True if the match is right, and false if it was dismissed.
    pub is_confirmed: bool,
    pub decided_on: Date,
}

impl Question {
    pub fn id(&self) -> String {
        match self {
            Self::Link { license, npi } => format!("{license}/{npi}"),
            Self::Exclusion { subject, case } => format!("{subject}/{case}"),
        }
    }
}

impl StaffDecision {
    /// Returns the provider whose standing the decision can change.
    pub fn subject(&self) -> Subject {
        match &self.question {
            Question::Link { license, .. } => Subject::License(license.clone()),
            Question::Exclusion { subject, .. } => subject.clone(),
        }
    }

    /// Finds every decision about one exclusion case.
    pub fn about_case(records: &impl Records, case: &str) -> Result<Vec<Self>> {
        Self::linked(records, EXCLUSION, case)
    }
}

impl Record for StaffDecision {
    const KIND: &str = "decision";

    fn id(&self) -> String {
        self.question.id()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.link(ABOUT, &self.subject().to_string());
        if let Question::Exclusion { case, .. } = &self.question {
            terms.link(EXCLUSION, case);
        }
    }
}
