//! FHIR dates, which stand for the whole span of their precision: `2026-03` is all of March.

use jiff::{
    Span, Timestamp,
    civil::{Date, Time},
    tz::Offset,
};
use serde_json::Value;

const MICROS_IN_A_SECOND: i64 = 1_000_000;

/// Microseconds since 1970, from `start` up to but not including `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimeRange {
    pub start: i64,
    pub end: i64,
}

impl TimeRange {
    /// Reads a date, dateTime or instant. Without a zone it is taken as UTC.
    pub fn parse(text: &str) -> Option<Self> {
        let Some((date, time)) = text.split_once('T') else {
            return Self::of_days(text);
        };
        let (clock, zone) = time.split_at(time.find(['Z', '+', '-']).unwrap_or(time.len()));
        let length = precision_in_micros(clock)?;
        let zone = if zone.is_empty() { "Z" } else { zone };
        let start = format!("{date}T{clock}{zone}")
            .parse::<Timestamp>()
            .ok()?
            .as_microsecond();
        Some(Self {
            start,
            end: start + length,
        })
    }

    /// Reads a date or a Period, whose missing ends are open.
    pub fn of_element(element: &Value) -> Option<Self> {
        if let Some(text) = element.as_str() {
            return Self::parse(text);
        }
        let start = element["start"].as_str().and_then(Self::parse);
        let end = element["end"].as_str().and_then(Self::parse);
        if start.is_none() && end.is_none() {
            return None;
        }
        Some(Self {
            start: start.map_or(i64::MIN, |from| from.start),
            end: end.map_or(i64::MAX, |to| to.end),
        })
    }

    /// Reads a year, a month or a day.
    fn of_days(text: &str) -> Option<Self> {
        let (padding, length) = match text.len() {
            4 => ("-01-01", Span::new().years(1)),
            7 => ("-01", Span::new().months(1)),
            10 => ("", Span::new().days(1)),
            _ => return None,
        };
        let first: Date = [text, padding].concat().parse().ok()?;
        // The last days of 9999, a common "never", lie beyond what a timestamp holds.
        let micros = |day: Date| {
            Offset::UTC
                .to_timestamp(day.to_datetime(Time::midnight()))
                .map_or(i64::MAX - 1, Timestamp::as_microsecond)
        };
        Some(Self {
            start: micros(first),
            end: first.checked_add(length).map_or(i64::MAX, micros),
        })
    }
}

/// Returns how long a time of day lasts, which depends on how many digits it is written with.
fn precision_in_micros(clock: &str) -> Option<i64> {
    const TO_MINUTES: usize = "hh:mm".len();
    const TO_SECONDS: usize = "hh:mm:ss".len();
    const TO_TENTHS: usize = "hh:mm:ss.f".len();
    const TO_MICROS: usize = "hh:mm:ss.ffffff".len();
    match clock.len() {
        TO_MINUTES => Some(60 * MICROS_IN_A_SECOND),
        TO_SECONDS => Some(MICROS_IN_A_SECOND),
        length @ TO_TENTHS.. => {
            let missing_digits = TO_MICROS.saturating_sub(length);
            Some(10_i64.pow(missing_digits as u32))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_spans_its_precision() {
        for (text, start, end) in [
            ("2024", "2024-01-01T00:00:00Z", "2025-01-01T00:00:00Z"),
            ("2024-02", "2024-02-01T00:00:00Z", "2024-03-01T00:00:00Z"),
            ("2024-02-29", "2024-02-29T00:00:00Z", "2024-03-01T00:00:00Z"),
            (
                "2024-02-29T10:30",
                "2024-02-29T10:30:00Z",
                "2024-02-29T10:31:00Z",
            ),
            (
                "2024-02-29T10:30:00-05:00",
                "2024-02-29T15:30:00Z",
                "2024-02-29T15:30:01Z",
            ),
            (
                "2024-02-29T10:30:00.25Z",
                "2024-02-29T10:30:00.25Z",
                "2024-02-29T10:30:00.26Z",
            ),
        ] {
            let [start, end] =
                [start, end].map(|time| time.parse::<Timestamp>().unwrap().as_microsecond());
            assert_eq!(
                TimeRange::parse(text),
                Some(TimeRange { start, end }),
                "{text}"
            );
        }
        assert_eq!(TimeRange::parse("9999-12-31").unwrap().end, i64::MAX);
        for text in ["", "24", "2023-02-29", "2024-13", "2024-02-29T10", "today"] {
            assert_eq!(TimeRange::parse(text), None, "{text}");
        }
    }
}
