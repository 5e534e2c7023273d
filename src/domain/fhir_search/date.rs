//! A date parameter's value, such as `ge2026-03`, and how it is compared with stored dates.

use jiff::Timestamp;

use super::SearchError;
use crate::{fhir::TimeRange, storage::index::Query};

const EXPECTED_FORM: &str =
    "a date such as 2026-03-01, alone or after eq, ne, gt, lt, ge, le, sa, eb or ap";

#[derive(Clone, Copy)]
enum DateComparison {
    Equal,
    NotEqual,
    Greater,
    Less,
    AtLeast,
    AtMost,
    StartsAfter,
    EndsBefore,
    Overlaps,
}

/// A condition on a date. Every date stands for a range of time: `2026-03` is all of that month.
#[derive(Clone, Copy)]
pub struct DateTest {
    comparison: DateComparison,
    range: TimeRange,
}

impl DateTest {
    pub fn parse(value: &str, now: Timestamp) -> Result<Self, SearchError> {
        use DateComparison::*;
        let (prefix, date) = split_prefix(value);
        // A zone's unescaped `+` arrives as a space.
        let Some(mut range) = TimeRange::parse(&date.replace(' ', "+")) else {
            return Err(SearchError::expected(EXPECTED_FORM, value));
        };
        let comparison = match prefix {
            "" | "eq" => Equal,
            "ne" => NotEqual,
            "gt" => Greater,
            "lt" => Less,
            "ge" => AtLeast,
            "le" => AtMost,
            "sa" => StartsAfter,
            "eb" => EndsBefore,
            "po" => Overlaps,
            "ap" => {
                // FHIR R4 suggests a tenth of the gap between now and the date.
                let margin = (now.as_microsecond().abs_diff(range.start) / 10) as i64;
                range = TimeRange {
                    start: range.start.saturating_sub(margin),
                    end: range.end.saturating_add(margin),
                };
                Overlaps
            }
            _ => return Err(SearchError::expected(EXPECTED_FORM, value)),
        };
        Ok(Self { comparison, range })
    }

    /// Whether a stored date meets the condition.
    pub fn passes(self, found: TimeRange) -> bool {
        let asked = self.range;
        let within = asked.start <= found.start && found.end <= asked.end;
        match self.comparison {
            DateComparison::Equal => within,
            DateComparison::NotEqual => !within,
            DateComparison::Greater => found.end > asked.end,
            DateComparison::Less => found.start < asked.start,
            DateComparison::AtLeast => within || found.end > asked.end,
            DateComparison::AtMost => within || found.start < asked.start,
            DateComparison::StartsAfter => found.start >= asked.end,
            DateComparison::EndsBefore => found.end <= asked.start,
            DateComparison::Overlaps => found.start < asked.end && asked.start < found.end,
        }
    }

    /// Builds a query that puts the same condition to the instant of a record's last write.
    ///
    /// The query is not limited to one space. It must end up in an `All` with the type's query, as
    /// `Reader::visible_of_kind` arranges, or it will match other spaces' records.
    pub fn on_last_write(self) -> Query {
        let TimeRange { start, end } = self.range;
        match self.comparison {
            DateComparison::Equal | DateComparison::Overlaps => Query::Written(start..end),
            DateComparison::NotEqual => Query::Any(vec![
                Query::Written(i64::MIN..start),
                Query::Written(end..i64::MAX),
            ]),
            DateComparison::Greater | DateComparison::StartsAfter => Query::Written(end..i64::MAX),
            DateComparison::Less | DateComparison::EndsBefore => Query::Written(i64::MIN..start),
            DateComparison::AtLeast => Query::Written(start..i64::MAX),
            DateComparison::AtMost => Query::Written(i64::MIN..end),
        }
    }
}

/// Splits a value into its two-letter prefix, which is empty if there is none, and its date.
fn split_prefix(value: &str) -> (&str, &str) {
    let starts_with_digit = value.starts_with(|letter: char| letter.is_ascii_digit());
    match value.char_indices().nth(2) {
        Some((date_start, _)) if !starts_with_digit => value.split_at(date_start),
        _ => ("", value),
    }
}
