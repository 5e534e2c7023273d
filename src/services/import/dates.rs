//! Dates in rosters. Whether `03/04/2026` is March or April is decided by the file's other dates,
//! never assumed.

use std::borrow::Cow;

use jiff::{ToSpan, civil::Date};

const NAMED_MONTH_FORMS: [&str; 6] = [
    "%d-%b-%Y",
    "%d %b %Y",
    "%d %B %Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
];
/// Boards write a day in 1900 or 1901 for "no date".
const FIRST_REAL_YEAR: i16 = 1902;
/// Spreadsheets count days from this one.
const SPREADSHEET_EPOCH: Date = jiff::civil::date(1899, 12, 30);
/// Where it does not matter, a year of two digits is taken to be no later than this.
const ANY_LATEST_YEAR: i16 = 2068;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadDate {
    #[error("is not a date that can be read: write it as YYYY-MM-DD")]
    Unreadable,
    #[error(
        "could have the day or the month first, and the file's other dates do not tell: write it \
         as YYYY-MM-DD"
    )]
    Ambiguous,
}

/// A cell that should hold a date does not.
#[derive(Debug, thiserror::Error)]
#[error("{column}: {cell:?} {fault}")]
pub struct BadDateCell {
    column: String,
    cell: String,
    fault: BadDate,
}

/// What a file's dates show about the order of day and month.
#[derive(Clone, Copy, Default)]
pub struct DateOrder {
    month_first: bool,
    day_first: bool,
    /// An operator has said, so the dates have no say.
    is_given: bool,
}

impl DateOrder {
    /// Takes the order that an operator gave, or with `None` leaves it to the file's dates.
    pub fn given(month_first: Option<bool>) -> Self {
        Self {
            month_first: month_first == Some(true),
            day_first: month_first == Some(false),
            is_given: month_first.is_some(),
        }
    }

    /// Puts the month first, unless the dates have shown the day to be.
    pub fn or_month_first(self) -> Self {
        Self {
            month_first: self.month_first || !self.day_first,
            ..self
        }
    }

    /// Reads a date in a national file, where all zeros or nothing means no date.
    pub fn in_cell(self, column: &str, cell: &str) -> Result<Option<Date>, BadDateCell> {
        if cell.bytes().all(|byte| byte == b'0') {
            return Ok(None);
        }
        match self.parse(cell) {
            Ok(date) => Ok(Some(date)),
            Err(fault) => Err(BadDateCell {
                column: column.into(),
                cell: cell.into(),
                fault,
            }),
        }
    }

    /// Learns from a date that can be read in only one order.
    pub fn observe(&mut self, text: &str) {
        if self.is_given {
            return;
        }
        match readings(&written_out(text, ANY_LATEST_YEAR)) {
            (Some(_), None) => self.month_first = true,
            (None, Some(_)) => self.day_first = true,
            _ => {}
        }
    }

    /// Reads a date. One that could be in either order is refused, unless the order is known.
    pub fn parse(self, text: &str) -> Result<Date, BadDate> {
        match (readings(text), self.month_first, self.day_first) {
            ((None, None), ..) => Err(BadDate::Unreadable),
            ((Some(date), None) | (None, Some(date)), ..) => Ok(date),
            ((Some(date), Some(other)), ..) if date == other => Ok(date),
            ((Some(date), _), true, false) | ((_, Some(date)), false, true) => Ok(date),
            _ => Err(BadDate::Ambiguous),
        }
    }
}

/// Writes out the short forms that spreadsheets save: a count of days, a month alone, which means
/// its last day, and a year of two digits, which means the latest such year up to `latest_year`.
/// Other text is given back as it is.
pub fn written_out(text: &str, latest_year: i16) -> Cow<'_, str> {
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let day = text.split(' ').next().unwrap_or_default();
    let parts: Vec<_> = day.split(['/', '-', '.']).collect();
    let longer = match parts[..] {
        [days] | [days, _]
            if days.len() == 5 && is_digits(days) && day == text && !day.contains(['/', '-']) =>
        {
            days.parse()
                .ok()
                .map(|days: i32| SPREADSHEET_EPOCH.saturating_add(days.days()).to_string())
        }
        [month, year] | [year, month]
            if year.len() == 4 && month.len() <= 2 && !day.contains('.') =>
        {
            let first_day = || Date::new(year.parse().ok()?, month.parse().ok()?, 1).ok();
            first_day().map(|first_day| first_day.last_of_month().to_string())
        }
        // With dashes and digits alone, as in 26-11-30, the year could come first.
        [first, second, year]
            if first.len() <= 2 && year.len() == 2 && !(day.contains('-') && is_digits(second)) =>
        {
            let full_year = year
                .parse()
                .ok()
                .map(|year: i16| latest_year - (latest_year - year).rem_euclid(100));
            full_year.map(|year| format!("{}{year}", &day[..day.len() - 2]))
        }
        _ => None,
    };
    longer.map_or(text.into(), Cow::Owned)
}

/// Tells whether the text is a date. A bare count of days is not, since it looks like any other
/// number.
pub fn looks_like_a_date(text: &str) -> bool {
    text.len() > 5
        && earliest_reading(&written_out(text, ANY_LATEST_YEAR))
            .is_some_and(|date| date.year() >= 1900)
}

/// Tells whether the text is a date after `today`, and no more than ten years ahead.
pub fn is_after(text: &str, today: Date) -> bool {
    let date = earliest_reading(&written_out(text, today.year() + 10));
    date.is_some_and(|date| date > today && date.year() <= today.year() + 10)
}

/// Returns the earlier of the dates that the text could be, whether the day or the month comes
/// first.
pub fn earliest_reading(text: &str) -> Option<Date> {
    let (month_first, day_first) = readings(text);
    month_first.into_iter().chain(day_first).min()
}

/// Returns about which day the text means: its earlier reading, or else the end of the year that it
/// names.
pub fn rough_reading(text: &str) -> Option<Date> {
    let is_year = |digits: &&str| {
        [4, 6].contains(&digits.len()) && (digits.starts_with("19") || digits.starts_with("20"))
    };
    earliest_reading(text).or_else(|| {
        let year = text
            .split(|letter: char| !letter.is_ascii_digit())
            .find(is_year)?;
        Date::new(year[..4].parse().ok()?, 12, 31).ok()
    })
}

/// Finds the date in a short title or footer, such as "Updated May 8, 2026". The month comes first,
/// and a month alone means its first day.
pub fn stated_in_title(text: &str) -> Option<Date> {
    const MOST_WORDS: usize = 14;
    let words: Vec<_> = text
        .split([' ', ',', ':', '(', ')'])
        .filter(|word| !word.is_empty())
        .collect();
    if words.len() > MOST_WORDS {
        return None;
    }
    let order = DateOrder::default().or_month_first();
    let read = |window: &[&str]| match window {
        [date] => order.parse(date.trim_end_matches('.')).ok(),
        _ => ["%B %d %Y", "%b %d %Y"].iter().find_map(|form| {
            let (year, rest) = window.split_last()?;
            let day = rest.get(1).unwrap_or(&"1");
            Date::strptime(form, format!("{} {day} {year}", rest[0])).ok()
        }),
    };
    let windows = (1..=3).flat_map(|length| words.windows(length));
    windows.filter_map(read).filter(is_real).max()
}

pub fn is_real(date: &Date) -> bool {
    date.year() >= FIRST_REAL_YEAR
}

/// Whether it is the date that a board writes for "no date".
pub fn is_placeholder(text: &str) -> bool {
    earliest_reading(text).is_some_and(|date| !is_real(&date))
}

/// Whether the text is the start of a date, such as 06/30/202. It may also be a whole date with a
/// year of two digits.
pub fn is_unfinished(text: &str) -> bool {
    let is_date_letter = |letter: char| letter.is_ascii_digit() || "/-.".contains(letter);
    !text.is_empty() && text.chars().all(is_date_letter) && earliest_reading(text).is_none()
}

/// Returns the date if the month comes before the day, and if it comes after. A form that leaves no
/// doubt gives both.
fn readings(text: &str) -> (Option<Date>, Option<Date>) {
    if text.is_empty() {
        return (None, None);
    }
    let date = |year: &str, month: &str, day: &str| {
        Date::new(year.parse().ok()?, month.parse().ok()?, day.parse().ok()?).ok()
    };
    let without_time = text.split([' ', 'T']).next().unwrap_or_default();
    let parts: Vec<_> = without_time.split(['-', '/', '.']).collect();
    let is_numeric = parts
        .iter()
        .all(|part| part.bytes().all(|byte| byte.is_ascii_digit()));
    let certain = match parts[..] {
        _ if !is_numeric => None,
        [first, second, year] if year.len() == 4 => {
            return (date(year, first, second), date(year, second, first));
        }
        [year, month, day] if year.len() == 4 => date(year, month, day),
        [digits] if digits.len() == 8 => date(&digits[..4], &digits[4..6], &digits[6..]),
        _ => None,
    };
    let named = || {
        NAMED_MONTH_FORMS
            .iter()
            .find_map(|form| Date::strptime(form, text).ok())
    };
    let certain = certain.or_else(named).filter(|date| date.year() >= 1000);
    (certain, certain)
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn plain_spellings_need_no_context() {
        for text in [
            "2026-11-30",
            "2026/11/30",
            "20261130",
            "2026-11-30T00:00:00.000",
            "11/30/2026 0:00",
            "30.11.2026",
            "30-Nov-2026",
            "November 30, 2026",
        ] {
            assert_eq!(
                DateOrder::default().parse(text),
                Ok(date(2026, 11, 30)),
                "{text}"
            );
        }
        for text in ["11/30/26", "30-Nov-26", "2026-02-30", "46356", "soon"] {
            assert_eq!(
                DateOrder::default().parse(text),
                Err(BadDate::Unreadable),
                "{text}"
            );
        }
    }

    #[test]
    fn the_short_forms_of_spreadsheets_are_written_out() {
        for text in [
            "11/30/26",
            "30-Nov-26",
            "11/30/26 0:00",
            "46356",
            "46356.5",
            "11/2026",
            "2026-11",
        ] {
            assert_eq!(
                DateOrder::default().parse(&written_out(text, 2046)),
                Ok(date(2026, 11, 30)),
                "{text}"
            );
        }
        assert_eq!(written_out("11/30/68", 2046), "11/30/1968");
        assert_eq!(written_out("26-11-30", 2046), "26-11-30");
    }

    #[test]
    fn day_or_month_first_comes_from_the_file() {
        let after = |seen: &[&str]| {
            let mut order = DateOrder::default();
            seen.iter().for_each(|text| order.observe(text));
            order.parse("03/04/2026")
        };
        assert_eq!(after(&["12/31/2025"]), Ok(date(2026, 3, 4)));
        assert_eq!(after(&["31/12/2025"]), Ok(date(2026, 4, 3)));
        assert_eq!(after(&["2025-12-31"]), Err(BadDate::Ambiguous));
        assert_eq!(
            after(&["12/31/2025", "31/12/2025"]),
            Err(BadDate::Ambiguous)
        );
    }
}
