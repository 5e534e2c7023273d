//! What staff have decided about a doubtful match. No import changes it.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{ABOUT, LicenseCode, Npi, Subject};
use crate::storage::{
    Result,
    index::{Field, Terms},
    ledger::{Record, Records},
};

const EXCLUSION: Field = Field::named("decision.exclusion");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Question {
    /// Is this license that NPI's?
    Link { license: LicenseCode, npi: Npi },
    /// Is the excluded person, named by an exclusion's `case`, this provider?
    Exclusion { subject: Subject, case: String },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Decision {
    pub question: Question,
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

impl Decision {
    pub fn subject(&self) -> Subject {
        match &self.question {
            Question::Link { license, .. } => Subject::License(license.clone()),
            Question::Exclusion { subject, .. } => subject.clone(),
        }
    }

    pub fn about_case(records: &impl Records, case: &str) -> Result<Vec<Self>> {
        Self::linked(records, EXCLUSION, case)
    }
}

impl Record for Decision {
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
