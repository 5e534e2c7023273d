//! The result of a screening, and its form as a spreadsheet.

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use crate::{
    domain::registry::{
        Assessment, Ground, ListCoverage, MatchGrade, Question, Source, Standing, StandingReason,
        Subject,
    },
    services::export,
};

/// The columns of the report, in the order of [`ScreenedPerson::cells`].
const HEADINGS: [&str; 16] = [
    "checked_on",
    "line",
    "listed_name",
    "asked",
    "name_on_file",
    "npi",
    "standing",
    "reasons",
    "exclusion_list",
    "expiring",
    "notes",
    "sources",
    "result",
    "finding",
    "sheet",
    "lists_checked",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ScreeningResult {
    Attention,
    Clear,
}

impl ScreeningResult {
    fn code(self) -> &'static str {
        match self {
            Self::Attention => "attention",
            Self::Clear => "clear",
        }
    }
}

/// The result for one person or business on the staff list.
#[derive(Debug, Serialize, Deserialize)]
pub struct ScreenedPerson {
    /// The number of their line in the staff list.
    pub line: u64,
    /// The sheet or file, if there are several.
    pub sheet: String,
    pub listed_name: String,
    /// The NPIs and license codes that the list gives for them.
    pub asked: Vec<Subject>,
    /// The one of those under which staff decide about their matches. Without one, the name serves.
    pub decided_as: Option<Subject>,
    pub result: ScreeningResult,
    /// Whether any of their row was left unscreened.
    pub is_incomplete: bool,
    pub assessment: Assessment,
    /// A phrase for each active license that expires soon, or is past its date.
    pub expiring: Vec<String>,
    /// What makes the answer doubtful.
    pub notes: Vec<String>,
    /// What else the reader should know, which needs no attention.
    pub remarks: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Screening {
    pub checked_on: Date,
    #[serde(flatten)]
    pub coverage: ListCoverage,
    pub sources: Vec<Source>,
    /// A sentence about each sheet or file that was not read.
    pub unread: Vec<String>,
    /// The rows that were taken for totals, headings or notes.
    pub passed_over: Vec<String>,
    pub unused_columns: Vec<String>,
    /// In the order of the list.
    pub people: Vec<ScreenedPerson>,
}

impl Screening {
    pub fn need_attention(&self) -> usize {
        let people = self.people.iter();
        people.filter(|person| person.needs_attention()).count()
    }

    /// Whether everything was screened against whole and current lists, and everyone is clear.
    pub fn is_all_clear(&self) -> bool {
        self.need_attention() == 0 && self.unread.is_empty() && self.coverage.caveat().is_none()
    }

    /// Says what was not screened: sheets, and rows or parts of them.
    pub fn omissions(&self) -> Vec<String> {
        let mut omissions = self.unread.clone();
        for person in self.people.iter().filter(|person| person.is_incomplete) {
            let notes = person.notes.join("; ");
            omissions.push(format!(
                "{} was not screened in full: {notes}",
                person.place()
            ));
        }
        omissions
    }

    /// Everyone, with the findings first and the worst of them first.
    pub fn worst_first(&self) -> Vec<&ScreenedPerson> {
        let mut people: Vec<_> = self.people.iter().collect();
        people.sort_by_cached_key(|person| person.urgency());
        people
    }

    pub fn to_csv(&self) -> std::io::Result<Vec<u8>> {
        let mut rows = vec![Vec::from(HEADINGS.map(String::from))];
        for sentence in &self.unread {
            let cell = |heading| match heading {
                "checked_on" => self.checked_on.to_string(),
                "notes" => sentence.clone(),
                "result" => ScreeningResult::Attention.code().into(),
                "finding" => "Not screened".into(),
                _ => String::new(),
            };
            rows.push(HEADINGS.map(cell).into());
        }
        let people = self.worst_first().into_iter();
        rows.extend(people.map(|person| person.cells(self.checked_on)));
        export::spreadsheet(rows)
    }
}

impl ScreenedPerson {
    pub fn needs_attention(&self) -> bool {
        self.result == ScreeningResult::Attention
    }

    pub fn asked_as_text(&self) -> String {
        joined(&self.asked, " ")
    }

    /// Where they are on the list, such as "line 7".
    pub fn place(&self) -> String {
        if self.sheet.is_empty() {
            format!("line {}", self.line)
        } else {
            format!("{}, line {}", self.sheet, self.line)
        }
    }

    /// The result in a few words, such as "Suspended" or "Clear".
    pub fn finding(&self) -> &str {
        match self.assessment.standing {
            _ if !self.needs_attention() => "Clear",
            Standing::Good | Standing::Unknown if self.is_incomplete => "Not screened in full",
            Standing::Good | Standing::Unknown if !self.notes.is_empty() => "Needs a look",
            _ => &self.assessment.cause,
        }
    }

    /// The reasons to show. That someone has no license is no news if they need none.
    pub fn reasons(&self) -> impl Iterator<Item = &StandingReason> {
        let reasons = self.assessment.reasons.iter();
        reasons.filter(|reason| reason.ground != Ground::NoLicense || self.listed_name.is_empty())
    }

    /// The matches that await a decision, each with its reason.
    pub fn open_matches(&self) -> Vec<(Question, &StandingReason)> {
        let mut open = Vec::new();
        for reason in &self.assessment.reasons {
            if reason.ground != Ground::PossibleExclusion {
                continue;
            }
            let Some(matched) = &reason.matched else {
                continue;
            };
            let case = matched.case.clone();
            let question = match self.decided_as.clone() {
                Some(subject) => Question::Exclusion { subject, case },
                None => Question::Namesake {
                    name: self.listed_name.clone(),
                    case,
                },
            };
            open.push((question, reason));
        }
        open
    }

    fn urgency(&self) -> (ScreeningResult, Standing, MatchGrade, bool) {
        let matches = self.open_matches().into_iter();
        let grades = matches.filter_map(|(_, reason)| Some(reason.matched.as_ref()?.grade));
        let standing = if self.needs_attention() {
            self.assessment.standing
        } else {
            Standing::Good
        };
        // A suspension is a fact, and so ranks with the strongest match.
        let grade = grades.min().unwrap_or(MatchGrade::Strong);
        (self.result, standing, grade, self.expiring.is_empty())
    }

    fn cells(&self, today: Date) -> Vec<String> {
        let assessment = &self.assessment;
        let sources = assessment.sources.iter();
        vec![
            today.to_string(),
            self.line.to_string(),
            self.listed_name.clone(),
            self.asked_as_text(),
            assessment.name.clone(),
            assessment.npi.map(String::from).unwrap_or_default(),
            assessment.standing.to_string(),
            joined(&assessment.reasons, "; "),
            assessment.coverage.caveat().unwrap_or("checked".into()),
            self.expiring.join("; "),
            joined(self.notes.iter().chain(&self.remarks), "; "),
            joined(sources.map(|source| source.describe_age(today)), "; "),
            self.result.code().into(),
            self.finding().into(),
            self.sheet.clone(),
            joined(&assessment.coverage.lists, "; "),
        ]
    }
}

fn joined(items: impl IntoIterator<Item = impl ToString>, separator: &str) -> String {
    let texts: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    texts.join(separator)
}
