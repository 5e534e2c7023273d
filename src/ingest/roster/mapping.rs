//! What an operator says a roster's columns and words mean, and the file in which they are asked.

use std::{collections::BTreeMap, fmt::Write};

use serde::{Deserialize, Serialize};

use super::{
    Column,
    vocabulary::{VOCABULARY, status_key},
};
use crate::{
    ledger::Record,
    registry::{Status, Verdict, Withheld, plain},
    store::Space,
};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Meaning {
    Active,
    ActiveWithRestrictions,
    Expired,
    Revoked,
    Deceased,
    /// Not active, and no cause for concern.
    Inactive,
    Review,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FirstInDate {
    Month,
    Day,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mapping {
    pub first_in_date: Option<FirstInDate>,
    /// Headings; an empty one says that the file has no such column.
    pub columns: BTreeMap<Column, String>,
    pub statuses: BTreeMap<String, Meaning>,
    /// License types; an empty one leaves the profession out.
    pub types: BTreeMap<String, String>,
}

impl Meaning {
    /// Whether the word is known to mean something else.
    pub fn contradicts(self, word: &str) -> bool {
        VOCABULARY.status(word).is_some_and(|status| Verdict::Published(status) != self.verdict())
    }

    pub fn verdict(self) -> Verdict {
        match self {
            Self::Active => Verdict::Published(Status::Active),
            Self::ActiveWithRestrictions => Verdict::Published(Status::ActiveWithRestrictions),
            Self::Expired => Verdict::Published(Status::Expired),
            Self::Revoked => Verdict::Published(Status::Revoked),
            Self::Deceased => Verdict::Published(Status::Deceased),
            Self::Inactive => Verdict::Withheld(Withheld::NotActive),
            Self::Review => Verdict::Withheld(Withheld::UnknownStatus),
        }
    }
}

impl Mapping {
    pub fn parse(text: &str) -> Result<Self, String> {
        toml::from_str(text).map_err(|error: toml::de::Error| {
            let line = error.span().map_or(1, |span| crate::files::line_at(text, span.start));
            format!("line {line}: {}", error.message())
        })
    }

    /// This mapping's entries win.
    pub fn over(self, mut earlier: Self) -> Self {
        earlier.statuses.retain(|word, _| self.verdict(word).is_none());
        earlier.types.retain(|label, _| self.license_type(label).is_none());
        earlier.first_in_date = self.first_in_date.or(earlier.first_in_date);
        earlier.columns.extend(self.columns);
        earlier.statuses.extend(self.statuses);
        earlier.types.extend(self.types);
        earlier
    }

    pub(super) fn verdict(&self, word: &str) -> Option<Verdict> {
        Some(self.statuses.iter().find(|(known, _)| status_key(known) == status_key(word))?.1.verdict())
    }

    pub(super) fn license_type(&self, label: &str) -> Option<&str> {
        self.types.iter().find(|(known, _)| plain(known) == plain(label)).map(|(_, code)| code.as_str())
    }
}

/// The mapping last used for files of one layout and state.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct Remembered {
    pub layout: String,
    pub mapping: Mapping,
}

impl Record for Remembered {
    const KIND: &str = "roster-mapping";
    const SPACE: Space = Space::Operator;

    fn id(&self) -> String {
        self.layout.clone()
    }
}

/// What one file left open. Words come with the number of rows that have them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Undecided {
    pub file: String,
    pub headings: Vec<String>,
    pub columns: Vec<Column>,
    pub date_order: bool,
    pub statuses: BTreeMap<String, u64>,
    pub types: BTreeMap<String, u64>,
    /// A file for `--map`, with a line to fill in for each of the above.
    pub mapping: String,
}

impl Undecided {
    /// A file of other things could have a new word in every row.
    const MOST_WORDS: usize = 500;

    pub fn count(words: &mut BTreeMap<String, u64>, word: &str) {
        if words.len() < Self::MOST_WORDS || words.contains_key(word) {
            *words.entry(word.into()).or_default() += 1;
        }
    }

    pub fn absorb(&mut self, other: &Self) {
        self.columns.extend(&other.columns);
        self.columns.sort();
        self.columns.dedup();
        self.date_order |= other.date_order;
        self.statuses.extend(other.statuses.clone());
        self.types.extend(other.types.clone());
        self.headings.clone_from(&other.headings);
    }

    /// Gives `None` if nothing is open.
    pub fn with_mapping_file(mut self, headings: &[String]) -> Option<Self> {
        // A JSON string is a TOML string, and stays on one line.
        let quoted = |text: &str| serde_json::Value::from(text).to_string().replace('\u{7f}', "");
        let mut text =
            String::from("# Remove the # from each line that you settle, and import again with --map and this file.\n");
        text.push_str("# It is remembered for later files with the same headings and state.\n");
        if self.date_order {
            text.push_str(
                "\n# Is 03/04/2026 in March (\"month\") or in April (\"day\")?\n# first_in_date = \"month\"\n",
            );
        }
        if !self.columns.is_empty() {
            let _ = writeln!(
                text,
                "\n[columns]\n# The headings are {}",
                headings.iter().map(|heading| quoted(heading)).collect::<Vec<_>>().join(", ")
            );
            text.extend(self.columns.iter().map(|column| format!("# {column} = \"\"\n")));
        }
        let statuses = "[statuses]\n# ACTIVE, ACTIVE_WITH_RESTRICTIONS, EXPIRED, REVOKED or DECEASED is published.\n\
            # INACTIVE is not, and counts as lapsed. REVIEW is not, and puts the provider under review.";
        let types = "[types]\n# A license type, such as MDR. Empty leaves the profession out, without a refusal.";
        for (section, words, suggested) in [(statuses, &self.statuses, "REVIEW"), (types, &self.types, "")]
            .into_iter()
            .filter(|(_, words, _)| !words.is_empty())
        {
            let _ = writeln!(text, "\n{section}");
            text.extend(
                words
                    .iter()
                    .map(|(word, rows)| format!("# {} = \"{suggested}\"  # {rows} in the file\n", quoted(word))),
            );
        }
        (self.mapping, self.headings) = (text, headings.into());
        (self.date_order || !(self.columns.is_empty() && self.statuses.is_empty() && self.types.is_empty()))
            .then_some(self)
    }
}
