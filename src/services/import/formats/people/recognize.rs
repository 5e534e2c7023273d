//! Decides which column of a table of people is which, from its mapping, headings and values.

use super::{
    npis::{looks_like_npis, ten_digit_numbers},
    row::is_blank,
    rules::{HeadingKeywords, TablePurpose, heading_words},
};
use crate::{
    domain::registry::{plain, states},
    services::import::{
        dates,
        formats::roster::{Column, ColumnValues, Mapping, NoSuchHeading, RosterColumns},
        table::{REFUSAL_HEADINGS, TableHeader, TableRow, as_digits},
    },
};

/// A column of these says what kind of party a row is about, whatever its heading.
const KINDS_OF_PARTY: [&str; 9] = [
    "individual",
    "organization",
    "person",
    "entity",
    "business",
    "company",
    "firm",
    "org",
    "ind",
];
pub const NAME_COLUMNS: [Column; 3] = [Column::LastName, Column::FullName, Column::BusinessName];

/// Recognizes the columns. A column of the mapping is taken as it is given.
pub fn recognize(
    header: &TableHeader,
    sample: &[&TableRow],
    mapping: &Mapping,
    purpose: TablePurpose,
) -> Result<RosterColumns, NoSuchHeading> {
    let (mut columns, reserved) = mapping.apply(header)?;
    let mut unexplained = Vec::new();
    let mut offers = Vec::new();
    for (position, text) in header.cells.iter().enumerate() {
        let heading = heading_words(text);
        if reserved[position]
            || REFUSAL_HEADINGS.contains(&text.as_str())
            || heading.is_of_no_use(purpose)
        {
            continue;
        }
        let values = ColumnValues::without(sample, position, is_blank);
        let mut candidates = heading.candidates(purpose).into_iter();
        match candidates.find(|&column| fits(column, &heading, &values)) {
            Some(column) if mapping.columns.contains_key(&column) => {}
            Some(column) => offers.push((position, column, heading, values)),
            None => unexplained.push((position, heading, values)),
        }
    }

    // The plainest heading of each column comes first.
    offers.sort_by_key(|(_, _, heading, values)| (values.is_empty(), rank(heading)));
    let has_surnames = offers.iter().any(|offer| offer.1 == Column::LastName);
    for (position, column, heading, values) in offers {
        let is_further = columns.has(column);
        match column {
            Column::FullName if heading.has_unknown_words && (is_further || has_surnames) => {}
            Column::FullName | Column::LastName | Column::BusinessName if is_further => {
                columns.add(Column::FormerName, position);
            }
            Column::FirstName if is_further => columns.add(Column::PreferredName, position),
            Column::ActionStart if is_further && is_an_end(&heading, &values) => {
                columns.add(Column::ActionEnd, position);
            }
            Column::BirthDate | Column::MiddleName | Column::ActionStart | Column::Period
                if is_further => {}
            _ => columns.add(column, position),
        }
    }
    promote_other_names(&mut columns, header);
    add_by_values(&mut columns, &unexplained, mapping);
    Ok(columns)
}

/// If nothing else gives the name, then "Name and Aliases" or "Preferred Name" does.
fn promote_other_names(columns: &mut RosterColumns, header: &TableHeader) {
    let others = [Column::FormerName, Column::Owner, Column::PreferredName];
    for other in others {
        let Some(&position) = columns.positions(other).first() else {
            continue;
        };
        let heading = heading_words(&header.cells[position]);
        let has_surnames = columns.has_any(&[Column::LastName, Column::FullName]);
        let (promoted, is_wanted) =
            if other == Column::PreferredName && columns.has(Column::LastName) {
                (Column::FirstName, !columns.has(Column::FirstName))
            } else if !has_surnames && columns.has(Column::FirstName) {
                (Column::LastName, heading.has_any("last surname"))
            } else {
                (Column::FullName, !columns.has_any(&NAME_COLUMNS))
            };
        if is_wanted {
            columns.release(position);
            columns.add(promoted, position);
        }
    }
}

/// Orders the headings that name one column, the best first.
fn rank(heading: &HeadingKeywords) -> (bool, bool, bool) {
    let says_start = heading.has_any("effective start exclusion");
    (
        heading.has_any("termination") && !says_start,
        heading.has_any("title job position role occupation"),
        heading.has_unknown_words,
    )
}

/// Beside another start, a "Termination Date" may be the day on which the provider was terminated,
/// or that on which the exclusion is. Only the latter can be "Indefinite".
fn is_an_end(heading: &HeadingKeywords, values: &ColumnValues) -> bool {
    let is_endless = |value: &str| {
        let word = plain(value);
        word.starts_with("indefinite") || word.starts_with("permanent")
    };
    heading.has("termination") && values.any(is_endless)
}

fn fits(column: Column, heading: &HeadingKeywords, values: &ColumnValues) -> bool {
    if values.is_empty() {
        return match column {
            Column::ActionStart => heading.has("date"),
            Column::Period => !heading.has_any("reason type"),
            _ => true,
        };
    }
    let has_letters = |value: &str| value.contains(char::is_alphabetic);
    let has_digits = |value: &str| value.contains(|letter: char| letter.is_ascii_digit());
    match column {
        Column::ActionStart if is_an_end(heading, values) => heading.has("date"),
        Column::ActionStart | Column::UpdatedAt => values.mostly(starts_with_a_date),
        // "Term" may be short for "Termination".
        Column::Period if !heading.has_any("period duration length time") => {
            let is_length = |value: &str| {
                ["year", "month"]
                    .iter()
                    .any(|unit| plain(value).contains(unit))
            };
            !heading.has_any("reason type") && values.any(is_length)
        }
        Column::Number => values.any(has_digits),
        Column::LicenseType => !values.mostly(has_digits),
        Column::State | Column::AddressState => {
            values.mostly(|value| states::code_of(value).is_some() || value.len() == 2)
        }
        Column::FirstName | Column::MiddleName if values.mostly(has_digits) => false,
        Column::MiddleName => values.mostly(has_letters),
        Column::Suffix => values.mostly(|value| value.len() <= "Ph.D., Jr.".len()),
        _ if column.holds_names() => {
            let is_kind = |value: &str| KINDS_OF_PARTY.contains(&plain(value).as_str());
            values.mostly(has_letters) && !values.are_check_boxes() && !values.mostly(is_kind)
        }
        _ => true,
    }
}

/// A spreadsheet's count of days counts, since the heading speaks of a date.
fn starts_with_a_date(value: &str) -> bool {
    let first_word = value.split([' ', ';', ',']).next().unwrap_or_default();
    let value = &*as_digits(value);
    let is_count_of_days = value.len() == 5 && value.bytes().all(|byte| byte.is_ascii_digit());
    is_count_of_days || dates::looks_like_a_date(value) || dates::looks_like_a_date(first_word)
}

fn add_by_values(
    columns: &mut RosterColumns,
    unexplained: &[(usize, HeadingKeywords, ColumnValues)],
    mapping: &Mapping,
) {
    let is_open = |column| !mapping.columns.contains_key(&column);
    for (position, _, values) in unexplained {
        let numbers = values.cells.iter().flat_map(|cell| ten_digit_numbers(cell));
        if is_open(Column::OtherNumbers) && looks_like_npis(numbers) {
            columns.add(Column::OtherNumbers, *position);
        }
    }
    if columns.has_any(&NAME_COLUMNS)
        || columns.has(Column::FirstName)
        || !is_open(Column::FullName)
    {
        return;
    }
    let mut like_names = unexplained
        .iter()
        .filter(|(_, heading, values)| heading.is_meaningless() && values.are_whole_names());
    if let Some((position, ..)) = like_names.next()
        && like_names.next().is_none()
    {
        columns.add(Column::FullName, *position);
    }
}
