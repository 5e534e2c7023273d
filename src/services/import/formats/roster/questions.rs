//! What a roster left open, and the mapping file in which an operator can answer.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Column;

/// What one file left open. Words come with the number of rows that have them.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Undecided {
    pub file: String,
    pub headings: Vec<String>,
    pub columns: Vec<Column>,
    /// The file does not say which state issued its licenses.
    pub state: bool,
    /// No column gives the status, as opposed to two.
    pub lacks_status: bool,
    pub date_order: bool,
    /// A name from a column of whole names whose order is not known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name_order: Option<String>,
    pub statuses: BTreeMap<String, u64>,
    /// The headings of the columns from which the unclear remarks among `statuses` came.
    pub remark_headings: Vec<String>,
    pub types: BTreeMap<String, u64>,
    /// A file for `--map`, with a line to fill in for each of the above.
    pub mapping: String,
    /// Where the command line saved `mapping`. The import itself leaves this out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub mapping_file: Option<String>,
}

impl Undecided {
    /// A file of other things could have a new word in every row.
    const MOST_WORDS: usize = 500;

    pub fn about(file: &str, headings: &[String]) -> Self {
        Self {
            file: file.into(),
            headings: headings.into(),
            ..Self::default()
        }
    }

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
        if other.name_order.is_some() {
            self.name_order.clone_from(&other.name_order);
        }
        self.statuses.extend(other.statuses.clone());
        self.types.extend(other.types.clone());
        self.remark_headings
            .extend(other.remark_headings.iter().cloned());
        self.remark_headings.sort();
        self.remark_headings.dedup();
        self.headings.clone_from(&other.headings);
    }

    /// Fills in [`Self::mapping`]. Gives `None` if nothing is open.
    pub fn finish(mut self) -> Option<Self> {
        let has_words = !self.statuses.is_empty() || !self.types.is_empty();
        let lacks_an_order = self.date_order || self.name_order.is_some();
        if !self.state && !lacks_an_order && self.columns.is_empty() && !has_words {
            return None;
        }
        self.mapping = self.mapping_lines().join("\n") + "\n";
        Some(self)
    }

    fn mapping_lines(&self) -> Vec<String> {
        let mut lines = vec![
            "# Remove the # from each line that you settle, and import again with --map and \
             this file."
                .to_owned(),
            "# It is remembered for later files with the same headings and state.".into(),
        ];
        if self.date_order {
            lines.push("\n# Is 03/04/2026 in March (\"month\") or in April (\"day\")?".into());
            lines.push("# first_in_date = \"month\"".into());
        }
        if self.name_order.is_some() {
            lines.push("\n# Does a name start with the \"given\" name or the \"surname\"?".into());
            lines.push("# first_in_name = \"given\"".into());
        }
        if !self.remark_headings.is_empty() {
            lines.push(
                "\n# If these columns never bear on a license's status, they can be ignored."
                    .into(),
            );
            lines.push(format!(
                "# ignore = [{}]",
                quoted_list(&self.remark_headings)
            ));
        }
        if !self.columns.is_empty() {
            lines.push(format!(
                "\n[columns]\n# The headings are {}",
                quoted_list(&self.headings)
            ));
            lines.extend(
                self.columns
                    .iter()
                    .map(|column| format!("# {column} = \"\"")),
            );
        }
        if !self.statuses.is_empty() {
            lines.push("\n[statuses]".into());
            lines.push(
                "# ACTIVE, RESTRICTED, PROBATION, EXPIRED, INACTIVE, RETIRED, CANCELED, SUSPENDED,"
                    .into(),
            );
            lines.push(
                "# SURRENDERED, REVOKED, DECEASED, APPLICANT, or REVIEW to put the provider \
                 under review."
                    .into(),
            );
            lines.extend(
                self.statuses
                    .iter()
                    .map(|(word, rows)| word_line(word, "REVIEW", *rows)),
            );
        }
        if !self.types.is_empty() {
            lines.push("\n[types]".into());
            lines.push(
                "# A license type, such as MDR. Empty leaves the profession out, without a \
                 refusal."
                    .into(),
            );
            lines.extend(
                self.types
                    .iter()
                    .map(|(label, rows)| word_line(label, "", *rows)),
            );
        }
        lines
    }
}

fn word_line(word: &str, suggestion: &str, rows: u64) -> String {
    format!(
        "# {} = \"{suggestion}\"  # {rows} in the file",
        quoted(word)
    )
}

/// A JSON string is also a TOML string, and stays on one line.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text)
        .to_string()
        .replace('\u{7f}', "")
}

fn quoted_list(texts: &[String]) -> String {
    texts
        .iter()
        .map(|text| quoted(text))
        .collect::<Vec<_>>()
        .join(", ")
}
