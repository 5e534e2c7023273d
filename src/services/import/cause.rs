//! Why something was refused, where giving an option would help.
//!
//! The command line gives options as flags, and the console as fields of a form. So a cause names
//! the option as data, and each of them words the advice.

use std::fmt;

/// An option of the import that the user could give to make a file or row readable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MissingOption {
    Kind,
    State,
    LicenseType,
    /// Taking every license to be active.
    AssumeActive,
}

impl MissingOption {
    /// Words the advice for the command line, and for the JSON report.
    pub fn as_flag_advice(self) -> &'static str {
        match self {
            Self::Kind => "add --kind exclusions --state XX, or --kind roster",
            Self::State => "add --state",
            Self::LicenseType => "add --type",
            Self::AssumeActive => "add --assume-status active",
        }
    }
}

/// One or more reasons for a refusal.
#[derive(Clone, Debug, Default)]
pub struct RefusalCause {
    clauses: Vec<CauseClause>,
}

#[derive(Clone, Debug)]
struct CauseClause {
    text: String,
    /// The option whose advice ends the clause, after a space.
    missing: Option<MissingOption>,
}

impl RefusalCause {
    /// Makes a cause of one reason, which no option would remove.
    pub fn plain(text: impl fmt::Display) -> Self {
        let mut cause = Self::default();
        cause.add(text);
        cause
    }

    pub fn add(&mut self, text: impl fmt::Display) {
        self.clauses.push(CauseClause {
            text: text.to_string(),
            missing: None,
        });
    }

    /// Adds a reason whose `text` leads up to the advice to give an option, as "it has no state,
    /// so" does.
    pub fn add_with_advice(&mut self, text: impl fmt::Display, missing: MissingOption) {
        self.clauses.push(CauseClause {
            text: text.to_string(),
            missing: Some(missing),
        });
    }

    pub fn is_empty(&self) -> bool {
        self.clauses.is_empty()
    }

    /// Writes the reasons out, with `advice` wording each missing option.
    pub fn worded(&self, advice: fn(MissingOption) -> &'static str) -> String {
        let word = |clause: &CauseClause| match clause.missing {
            Some(missing) => format!("{} {}", clause.text, advice(missing)),
            None => clause.text.clone(),
        };
        let clauses: Vec<_> = self.clauses.iter().map(word).collect();
        clauses.join("; ")
    }
}

/// A cause is displayed in the command line's terms.
impl fmt::Display for RefusalCause {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.worded(MissingOption::as_flag_advice))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_caller_words_only_the_advice() {
        let mut cause = RefusalCause::plain("a heading is \"add --state\"");
        cause.add_with_advice("it has no state, so", MissingOption::State);
        assert_eq!(
            cause.to_string(),
            "a heading is \"add --state\"; it has no state, so add --state"
        );
        assert_eq!(
            cause.worded(|_| "fill it in"),
            "a heading is \"add --state\"; it has no state, so fill it in"
        );
    }
}
