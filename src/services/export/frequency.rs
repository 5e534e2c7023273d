//! How often a scheduled export runs.

use std::{fmt, str::FromStr};

use jiff::{Span, Timestamp, tz::Offset};
use serde::{Deserialize, Serialize};

/// The largest number of days, weeks, months or years between two runs.
const LARGEST_COUNT: f32 = 1000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Frequency {
    Days(u16),
    Months(u16),
}

#[derive(Debug, thiserror::Error)]
#[error(
    "expected a whole number of d, wk, mo or a, such as 1|wk, \
     or daily, weekly, monthly, quarterly or yearly; found {text:?}"
)]
pub struct ParseFrequencyError {
    text: String,
}

impl Frequency {
    /// Returns the first occurrence after `time`, or `Timestamp::MAX` if that is out of range.
    pub(super) fn first_after(self, start: Timestamp, time: Timestamp) -> Timestamp {
        let longest_period_days = match self {
            Self::Days(days) => i64::from(days),
            Self::Months(months) => i64::from(months) * 31,
        };
        let days_passed = time.duration_since(start).as_hours() / 24;
        let periods_surely_passed = (days_passed / longest_period_days).max(0);
        (periods_surely_passed..)
            .map_while(|periods| self.occurrence(start, periods))
            .find(|&next| next > time)
            .unwrap_or(Timestamp::MAX)
    }

    /// Returns the time that is some periods after `start`. Counting from the start, and not from
    /// the previous occurrence, keeps the 31st the 31st after February.
    fn occurrence(self, start: Timestamp, periods: i64) -> Option<Timestamp> {
        let span = match self {
            Self::Days(days) => Span::new().try_days(periods * i64::from(days)),
            Self::Months(months) => Span::new().try_months(periods * i64::from(months)),
        };
        let later = Offset::UTC
            .to_datetime(start)
            .checked_add(span.ok()?)
            .ok()?;
        Offset::UTC.to_timestamp(later).ok()
    }
}

/// Reads a word such as `weekly`, or a FHIR Duration as a URL holds it: `1|wk` or
/// `1|http://unitsofmeasure.org|wk`.
impl FromStr for Frequency {
    type Err = ParseFrequencyError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let duration = match text {
            "daily" => "1|d",
            "weekly" => "1|wk",
            "monthly" => "1|mo",
            "quarterly" => "3|mo",
            "yearly" => "1|a",
            other => other,
        };
        let parts: Vec<_> = duration.split(['|', ' ']).collect();
        let count = parts[0]
            .parse::<f32>()
            .ok()
            .filter(|count| count.fract() == 0.0 && (1.0..=LARGEST_COUNT).contains(count))
            .map(|count| count as u16);
        let unit = parts[parts.len() - 1].trim_end_matches('s');
        match (count, unit) {
            (Some(count), "d" | "day") => Ok(Self::Days(count)),
            (Some(count), "wk" | "week") => Ok(Self::Days(count * 7)),
            (Some(count), "mo" | "month") => Ok(Self::Months(count)),
            (Some(count), "a" | "year") => Ok(Self::Months(count * 12)),
            _ => Err(ParseFrequencyError { text: text.into() }),
        }
    }
}

impl fmt::Display for Frequency {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Days(days) => write!(formatter, "{days}|d"),
            Self::Months(months) => write!(formatter, "{months}|mo"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_run_is_counted_from_the_start() {
        for (frequency, after, expected) in [
            ("monthly", "2026-01-31T06:00:00Z", "2026-02-28T06:00:00Z"),
            ("1|mo", "2026-02-28T06:00:00Z", "2026-03-31T06:00:00Z"),
            ("quarterly", "2036-02-01T00:00:00Z", "2036-04-30T06:00:00Z"),
            (
                "2|http://unitsofmeasure.org|wk",
                "2026-02-14T05:59:59Z",
                "2026-02-14T06:00:00Z",
            ),
            ("1|a", "2020-01-01T00:00:00Z", "2026-01-31T06:00:00Z"),
            ("daily", "2026-12-31T07:00:00Z", "2027-01-01T06:00:00Z"),
        ] {
            let next = frequency.parse::<Frequency>().unwrap().first_after(
                "2026-01-31T06:00:00Z".parse().unwrap(),
                after.parse().unwrap(),
            );
            assert_eq!(next.to_string(), expected, "{frequency}");
        }
        assert!(
            ["0|d", "1.5|d", "1|h", "1|s", "wk", ""]
                .iter()
                .all(|text| text.parse::<Frequency>().is_err())
        );
    }
}
