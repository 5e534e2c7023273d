//! Works out, from a roster's first rows, how the whole of it is to be read.

use std::collections::BTreeMap;

use super::{
    Column, FirstInDate, FirstInName, Mapping, RememberedMapping, RosterColumns, Undecided,
    profession::ProfessionReader,
    recognize::{Recognition, recognize},
    shape::{self, RowShape},
    status::StatusReader,
    vocabulary::{
        headings::Heading,
        names::{self, RosterName},
        statuses,
    },
};
use crate::{
    domain::{
        directory::licenses::ActionCoverage,
        registry::{LicenseStatus, plain},
    },
    services::import::{
        ImportContext, ImportOptions,
        cause::{MissingOption, RefusalCause},
        dates::{self, DateOrder},
        table::{REFUSAL_HEADINGS, TableHeader, TableRow, as_typed},
    },
    storage::{self, ledger::Record},
};

/// Columns are recognized from this many rows. More would only take longer.
const ROWS_TO_RECOGNIZE: usize = 2_000;

impl ImportContext<'_> {
    /// Returns a hash of the headings, state and type. Remembered mappings and the ids of sources
    /// are stored under it, so how it is made must never change.
    pub fn layout(&self, header: &TableHeader) -> String {
        let own = header
            .cells
            .iter()
            .filter(|heading| !REFUSAL_HEADINGS.contains(&heading.as_str()));
        let mut headings: Vec<_> = own
            .map(|heading| plain(heading))
            .filter(|heading| !heading.is_empty())
            .collect();
        headings.sort();
        let ImportOptions {
            state,
            license_type,
            ..
        } = self.options;
        format!(
            "{:016x}",
            xxhash_rust::xxh3::xxh3_64(
                format!("{state:?} {license_type:?} {headings:?}").as_bytes()
            )
        )
    }

    /// Returns the mapping given for this import, over the one remembered for such files.
    pub fn mapping(&self, header: &TableHeader) -> storage::Result<Mapping> {
        let given = self.options.mapping.clone().unwrap_or_default();
        let Some(records) = self.records else {
            return Ok(given);
        };
        Ok(
            match RememberedMapping::get(records, &self.layout(header))? {
                Some(remembered) => given.over(remembered.mapping),
                None => given,
            },
        )
    }

    /// How many of a roster's columns this row would name, were it the header.
    pub fn likeness(&self, header: &TableHeader) -> storage::Result<usize> {
        if holds_data(header) {
            return Ok(0);
        }
        let is_present =
            |heading: &&String| !heading.is_empty() && header.position(heading).is_some();
        let mapped = self
            .mapping(header)?
            .columns
            .values()
            .filter(is_present)
            .count();
        let named = header
            .cells
            .iter()
            .filter(|heading| !Heading::read(heading).candidates.is_empty())
            .count();
        Ok(named + mapped)
    }
}

/// Whether a row that could be the header is more likely a license.
fn holds_data(header: &TableHeader) -> bool {
    let is_value = |cell: &String| {
        let digits = cell.bytes().filter(u8::is_ascii_digit).count();
        dates::looks_like_a_date(cell) || digits > 4 && !cell.contains(' ')
    };
    header.cells.iter().any(is_value)
}

/// Judges the order of the whole names, in the rows that have no surname in a column of its own.
fn name_order(
    header: &TableHeader,
    sample: &[&TableRow],
    columns: &RosterColumns,
) -> Option<FirstInName> {
    let Some(&position) = columns.positions(Column::FullName).first() else {
        return Some(FirstInName::Given);
    };
    let names = sample
        .iter()
        .filter(|row| columns.cell(row, Column::LastName).is_empty())
        .map(|row| row.cell(position))
        .filter(|name| !names::is_business_name(name));
    FirstInName::of_column(&header.cells[position], names)
}

/// The start of a file that may be a roster.
pub struct RosterStart<'a> {
    pub file: &'a str,
    /// The lines above the header.
    pub titles: Vec<String>,
    pub header: TableHeader,
    pub first_rows: &'a [TableRow],
}

/// How one roster is read: what its columns hold, and what its words mean.
pub struct RosterLayout {
    pub header: TableHeader,
    /// The same for files with the same headings, state and type.
    pub layout: String,
    pub mapping: Mapping,
    pub(super) recognition: Recognition,
    pub(super) shape: RowShape,
    pub(super) date_order: DateOrder,
    /// The order of the words in a whole name, or `None` if it has to be asked for.
    pub(super) name_order: Option<FirstInName>,
    pub(super) professions: ProfessionReader,
    pub(super) statuses: StatusReader,
}

/// Why a roster cannot be read at all.
pub struct Unreadable {
    pub cause: RefusalCause,
    /// What an answer could settle.
    pub undecided: Option<Box<Undecided>>,
}

impl Unreadable {
    fn because(cause: impl std::fmt::Display) -> Self {
        Self {
            cause: RefusalCause::plain(cause),
            undecided: None,
        }
    }
}

impl RosterLayout {
    pub fn new(
        opening: RosterStart,
        context: ImportContext,
    ) -> storage::Result<Result<Self, Unreadable>> {
        let RosterStart {
            file,
            titles,
            header,
            first_rows,
        } = opening;
        let mapping = context.mapping(&header)?;
        let is_sound =
            |row: &&TableRow| !shape::is_note(row) && row.filled_width() <= header.cells.len();
        let sample: Vec<_> = first_rows
            .iter()
            .filter(is_sound)
            .take(ROWS_TO_RECOGNIZE)
            .collect();
        let recognition = match recognize(&header, &sample, &mapping, context) {
            Ok(recognition) => recognition,
            Err(fault) => return Ok(Err(Unreadable::because(fault))),
        };
        let roster = Self {
            layout: context.layout(&header),
            shape: RowShape::of(&header, first_rows),
            date_order: DateOrder::given(
                mapping
                    .first_in_date
                    .map(|first| first == FirstInDate::Month),
            ),
            name_order: mapping
                .first_in_name
                .or_else(|| name_order(&header, &sample, &recognition.columns)),
            professions: ProfessionReader::new(&recognition, &sample),
            statuses: StatusReader::new(&recognition, context.options.assumed_status),
            recognition,
            header,
            mapping,
        };
        let notes = first_rows
            .iter()
            .filter(|row| shape::is_note(row))
            .map(|row| row.cells.join(" "));
        let name = file
            .rsplit(['/', '\\'])
            .next()
            .unwrap_or_default()
            .to_owned();
        let checked = roster
            .check_header()
            .and_then(|()| roster.check_columns(file, &sample, context))
            .and_then(|()| roster.check_assumption([name].into_iter().chain(titles).chain(notes)));
        Ok(checked.map(|()| roster))
    }

    pub(super) fn columns(&self) -> &RosterColumns {
        &self.recognition.columns
    }

    pub(super) fn name_in(&self, row: &TableRow) -> RosterName {
        RosterName::of_row(row, self.columns(), self.name_order.unwrap_or_default())
    }

    /// Columns can be known by their values, so a first license could otherwise be lost as the
    /// header.
    fn check_header(&self) -> Result<(), Unreadable> {
        let by_values = self.recognition.by_values.contains(&Column::Status);
        let status_heading = self
            .columns()
            .positions(Column::Status)
            .first()
            .map(|&at| &self.header.cells[at]);
        let starts_with_status =
            by_values && status_heading.is_some_and(|text| statuses::is_plain_status(text));
        let is_named = |column: &Column| {
            self.columns().has(*column) && !self.recognition.by_values.contains(column)
        };
        let has_plain_heading = [Column::Number, Column::LastName, Column::FullName]
            .iter()
            .any(is_named);
        if holds_data(&self.header) || starts_with_status && !has_plain_heading {
            return Err(Unreadable::because(
                "the file has no line of headings: add one above its first row",
            ));
        }
        Ok(())
    }

    fn check_columns(
        &self,
        file: &str,
        sample: &[&TableRow],
        context: ImportContext,
    ) -> Result<(), Unreadable> {
        let columns = self.columns();
        let line = self.header.line;
        let has_code = columns.has(Column::Code);
        let mut undecided = Undecided::about(file, &self.header.cells);
        let mut cause = RefusalCause::default();
        if !has_code && !columns.has(Column::Number) {
            undecided.columns.push(Column::Number);
            cause.add(format_args!(
                "the header on line {line} lacks number: no column is known to hold the \
                 license number"
            ));
        }
        if !self.statuses.has_status() {
            undecided.columns.push(Column::Status);
            undecided.lacks_status = true;
            let text = format!(
                "the header on line {line} lacks status: if the file lists only current licensees,"
            );
            cause.add_with_advice(text, MissingOption::AssumeActive);
        }
        let has_degree = |row: &&TableRow| {
            !RosterName::parse(columns.cell(row, Column::FullName))
                .degrees
                .is_empty()
        };
        let names_profession = columns.has_any(&[Column::LicenseType, Column::Degree])
            || sample.iter().any(has_degree);
        if !has_code && !names_profession && context.options.license_type.is_none() {
            undecided.columns.push(Column::LicenseType);
            let text = format!(
                "the header on line {line} lacks license_type: for a file of one profession,"
            );
            cause.add_with_advice(text, MissingOption::LicenseType);
        }
        for (column, positions) in columns
            .iter()
            .filter(|(column, positions)| positions.len() > 1 && !column.may_repeat())
        {
            let headings: Vec<_> = positions
                .iter()
                .map(|&at| format!("{:?}", self.header.cells[at]))
                .collect();
            undecided.columns.push(column);
            cause.add(format_args!(
                "the header on line {line} has two {column} columns, {}",
                headings.join(" and ")
            ));
        }
        if context.options.state.is_none() && !columns.has(Column::State) && !has_code {
            undecided.state = true;
            cause.add_with_advice(
                "the file does not say which state issued its licenses, so",
                MissingOption::State,
            );
        }
        if cause.is_empty() {
            return Ok(());
        }
        if !undecided.columns.is_empty() {
            undecided.columns.extend(self.columns_to_ask_for());
        }
        Err(Unreadable {
            cause,
            undecided: undecided.finish().map(Box::new),
        })
    }

    /// A sheet called "Revoked" must not become active because the workbook's other sheet lists
    /// current licensees.
    fn check_assumption(&self, titles: impl Iterator<Item = String>) -> Result<(), Unreadable> {
        if !self.statuses.assumes_active() {
            return Ok(());
        }
        let is_contrary =
            |status: &LicenseStatus| !status.is_active() || *status == LicenseStatus::Probation;
        for title in titles {
            // These two are in ordinary titles and file names too.
            let mut words = super::heading_pieces(&title);
            words.retain(|word| word != "exp" && word != "application");
            let named = statuses::named_in(&words.join(" "));
            let is_about_discipline = words.iter().any(|word| word.starts_with("disciplin"));
            if named.iter().any(is_contrary)
                || is_about_discipline && !named.contains(&LicenseStatus::Active)
            {
                let title = title.trim();
                return Err(Unreadable::because(format!(
                    "it has no status column, and {title:?} suggests that not all of its \
                     licenses are active: add a status column, or import each status by itself"
                )));
            }
        }
        Ok(())
    }

    /// The columns that the file can be read without, though a license then cannot be fully
    /// checked.
    pub fn missing_columns(&self) -> Vec<Column> {
        let columns = self.columns();
        let mut missing = Vec::new();
        if !columns.has_any(&[
            Column::FirstName,
            Column::FirstAndMiddleName,
            Column::FullName,
        ]) {
            missing.push(Column::FirstName);
        }
        if !columns.has_any(&[Column::LastName, Column::FullName]) {
            missing.push(Column::LastName);
        }
        if !columns.has(Column::DateExpires) {
            missing.push(Column::DateExpires);
        }
        missing
    }

    /// The missing columns, if a column that was not understood could be one of them.
    pub fn columns_to_ask_for(&self) -> Vec<Column> {
        let mut missing = self.missing_columns();
        if self.recognition.may_have_number_prefix {
            missing.push(Column::NumberPrefix);
        }
        missing.retain(|column| {
            !self.recognition.watched.is_empty() && !self.mapping.columns.contains_key(column)
        });
        missing
    }

    pub(super) fn action_coverage(&self) -> ActionCoverage {
        let has_flagged_action = self
            .recognition
            .flags
            .iter()
            .any(|flag| flag.kind.gives_an_action());
        if self
            .columns()
            .has_any(&[Column::Action, Column::ActionSummary])
        {
            ActionCoverage::All
        } else if self
            .columns()
            .has_any(&[Column::PastAction, Column::Restrictions])
            || has_flagged_action
        {
            ActionCoverage::SomeKinds
        } else {
            ActionCoverage::None
        }
    }

    /// Lets the row's dates show whether the file puts the day or the month first.
    pub fn observe_dates(&mut self, row: &TableRow) {
        for (_, positions) in self
            .recognition
            .columns
            .iter()
            .filter(|(column, _)| column.holds_dates())
        {
            for &position in positions {
                self.date_order.observe(as_typed(row.cell(position)));
            }
        }
    }

    /// Each column in use, with its heading or headings.
    pub fn headings(&self) -> BTreeMap<Column, String> {
        self.columns().headings(&self.header)
    }

    pub fn known_by_values(&self) -> &[Column] {
        &self.recognition.by_values
    }

    fn unused_positions(&self) -> impl Iterator<Item = usize> {
        let Recognition { columns, flags, .. } = &self.recognition;
        (0..self.header.cells.len()).filter(|&position| {
            !columns.uses(position) && flags.iter().all(|flag| flag.position != position)
        })
    }

    /// The headings of the columns from which nothing is stored.
    pub fn unused_headings(&self) -> Vec<String> {
        let headings = self
            .unused_positions()
            .map(|position| &self.header.cells[position]);
        headings
            .filter(|text| !text.is_empty() && !REFUSAL_HEADINGS.contains(&text.as_str()))
            .cloned()
            .collect()
    }

    /// The columns that csv2mlvs copies into each document as they stand: all but MLVS's own, and
    /// any about a birth.
    pub fn copied_columns(&self) -> Vec<(usize, String)> {
        const IN_EVERY_DOCUMENT: [Column; 16] = [
            Column::Code,
            Column::State,
            Column::LicenseType,
            Column::Number,
            Column::NumberPrefix,
            Column::Status,
            Column::FirstName,
            Column::LastName,
            Column::FullName,
            Column::Credential,
            Column::Npi,
            Column::IssuedBy,
            Column::DateIssued,
            Column::DateExpires,
            Column::CreatedAt,
            Column::UpdatedAt,
        ];
        let columns = self.columns();
        if !self.recognition.is_native && !columns.has(Column::Code) {
            return Vec::new();
        }
        let mut copied = Vec::new();
        for (position, heading) in self.header.cells.iter().enumerate() {
            let is_own = IN_EVERY_DOCUMENT
                .iter()
                .any(|&column| columns.positions(column).contains(&position))
                || ["datecreated", "dateupdated"].contains(&plain(heading).as_str());
            if !is_own && !heading.is_empty() && !Heading::read(heading).is_about_birth() {
                copied.push((position, heading.clone()));
            }
        }
        copied
    }
}
