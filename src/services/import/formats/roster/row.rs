//! One row of a roster, as a statement about a license.

use jiff::civil::Date;

use super::{
    Column, FirstInName, Identity, ImportContext, RosterColumns, RosterLayout, Undecided,
    status::{RowStatus, single_spaced},
    vocabulary::{
        names::{self, RosterName},
        statuses,
    },
};
use crate::{
    domain::{
        directory::licenses::ActionCoverage,
        registry::{Birth, FormerName, LicenseStatus, Npi, PrivateDetails, Statement},
    },
    services::import::{
        PlaceInFile, Report,
        dates::{self, BadDate},
        report::WarningKind,
        table::{TableRow, as_typed},
    },
};

/// A year written with two digits is taken to lie at most this far ahead, in a column whose dates
/// can.
const MOST_YEARS_AHEAD: i16 = 20;

/// What one row states about its license.
pub struct LicenseRow {
    pub place: PlaceInFile,
    pub stated: Statement,
    /// The status column's own value, without its details.
    pub main_word: String,
    pub renewed_on: Option<Date>,
    /// What only staff may see. It is absent if the roster has no column for any of it.
    pub private_details: Option<PrivateDetails>,
    pub action_coverage: ActionCoverage,
    /// What was wrong with a row that could not be read or understood. It may quote a private
    /// remark.
    pub fault: Option<String>,
}

/// Reads one row, and notes in the report what is wrong with it.
pub struct RowReader<'a> {
    pub roster: &'a RosterLayout,
    pub row: &'a TableRow,
    pub place: &'a PlaceInFile,
    pub context: ImportContext<'a>,
    pub report: &'a mut Report,
    pub undecided: &'a mut Undecided,
}

impl RowReader<'_> {
    /// Once a row names a license, no fault in it may stop it from replacing an earlier ACTIVE. A
    /// bad NPI or date is left out with a warning, and anything worse makes the status unclear.
    pub fn read(mut self, identity: Identity) -> LicenseRow {
        let Identity {
            code,
            credential,
            is_application,
            fault,
            number_as_written,
            ..
        } = identity;
        let mut license = LicenseRow {
            place: self.place.clone(),
            stated: Statement::new(code, credential, LicenseStatus::UnreadableRow),
            main_word: String::new(),
            renewed_on: None,
            private_details: None,
            action_coverage: ActionCoverage::None,
            fault,
        };
        if license.fault.is_some() {
            return license;
        }
        let stated = &mut license.stated;
        if let Some(number) = number_as_written {
            let cause = format!(
                "the number {number} was taken for {}, which is on file under the same name",
                stated.code
            );
            self.report
                .warn(WarningKind::LeadingZeros, self.place, cause);
        }
        self.read_person(stated);
        self.read_dates(stated);
        stated.npi = self.npi();
        stated.issued_by = self.text(Column::IssuedBy);
        if let Some(credential) = self.text(Column::Credential) {
            stated.credential = credential;
        }

        let RosterLayout {
            statuses,
            recognition,
            mapping,
            ..
        } = self.roster;
        let mut status = statuses.read(self.row, recognition, mapping);
        stated.actions = self.actions(&mut status);
        if is_application || self.is_ended_application(&status) {
            status.status = LicenseStatus::Applicant;
        }
        status.conclude();
        license.fault = self.ask(&status);
        stated.status = status.status;
        stated.board_status = status.board_word;
        stated.is_status_assumed = status.is_assumed;
        self.warn_of_gaps(stated);

        let columns = self.roster.columns();
        if columns.has_any(&[Column::BirthDate, Column::Remarks]) || !status.remarks.is_empty() {
            let birth = self.birth();
            license.private_details = Some(PrivateDetails {
                license: stated.code.clone(),
                birth,
                remarks: status.remarks,
            });
        }
        license.action_coverage = self.roster.action_coverage();
        let renewals = columns.positions(Column::DateRenewed).iter();
        if !stated.actions.is_empty() {
            license.renewed_on = renewals
                .filter_map(|&position| self.date_at(position, Column::DateRenewed))
                .max();
        }
        license.main_word = status.main_word;
        license
    }

    /// "Closed" or "Withdrawn" with no date at all, in a roster that has dates, never was a
    /// license.
    fn is_ended_application(&self, status: &RowStatus) -> bool {
        let columns = self.roster.columns();
        let dates = [Column::DateIssued, Column::DateExpires];
        let is_undated = columns.has_any(&dates)
            && dates
                .iter()
                .all(|&date| columns.cell(self.row, date).is_empty());
        is_undated
            && status.status == LicenseStatus::Canceled
            && statuses::can_end_an_application(&status.main_word)
    }

    /// Adds the row's questions to the file's, and says which remark was unclear.
    fn ask(&mut self, status: &RowStatus) -> Option<String> {
        let mut unclear = None;
        for question in &status.questions {
            Undecided::count(&mut self.undecided.statuses, &question.key);
            let Some(position) = question.position else {
                continue;
            };
            let heading = &self.roster.header.cells[position];
            if !self.undecided.remark_headings.contains(heading) {
                self.undecided.remark_headings.push(heading.clone());
            }
            unclear = Some(format!(
                "the column {heading:?} says {:?}",
                self.row.cell(position)
            ));
        }
        unclear
    }

    /// A missing column is told once for the file. This tells of an empty cell in a column that is
    /// there.
    fn warn_of_gaps(&mut self, stated: &Statement) {
        if stated.status == LicenseStatus::Applicant {
            return;
        }
        let columns = self.roster.columns();
        let code = &stated.code;
        if let Some(day) = stated.date_issued
            && day > self.context.today
            && stated.status.is_active()
        {
            let cause = format_args!("{code} is issued for {day}, and is not in force until then");
            self.report.warn(WarningKind::BadDate, self.place, cause);
        }
        let has_first_names = columns.has_any(&[
            Column::FirstName,
            Column::FirstAndMiddleName,
            Column::FullName,
        ]);
        let gap = if stated.last_name.is_empty()
            && columns.has_any(&[Column::LastName, Column::FullName])
        {
            Some(Column::LastName)
        } else if stated.first_name.is_empty() && has_first_names {
            Some(Column::FirstName)
        } else {
            None
        };
        if let Some(gap) = gap {
            let cause = format_args!(
                "{code} has no {}, so it cannot be checked for exclusions by name",
                gap.label()
            );
            self.report.warn(WarningKind::NoName, self.place, cause);
        }
        if stated.status.is_active()
            && stated.date_expires.or(stated.rough_expiry).is_none()
            && columns.has(Column::DateExpires)
        {
            let cause = format_args!(
                "{code} is active and has no expiration date, so nobody will be told if it lapses"
            );
            self.report.warn(WarningKind::NoExpiry, self.place, cause);
        }
    }

    pub(super) fn text(&self, column: Column) -> Option<String> {
        Some(single_spaced(self.roster.columns().cell(self.row, column)))
            .filter(|text| !text.is_empty())
    }

    /// Asks which way round the names are, if that is not known and matters to this row.
    fn ask_for_name_order(&mut self, name: &RosterName) {
        if self.roster.name_order.is_some() || self.undecided.name_order.is_some() {
            return;
        }
        if *name == RosterName::of_row(self.row, self.roster.columns(), FirstInName::Surname) {
            return;
        }
        self.undecided.name_order = self.text(Column::FullName);
        let cause = format_args!(
            "the names may have the surname first: until you say, {:?} is taken for a surname",
            name.last
        );
        self.report.warn(WarningKind::NoName, self.place, cause);
    }

    fn read_person(&mut self, stated: &mut Statement) {
        let name = self.roster.name_in(self.row);
        self.ask_for_name_order(&name);
        let filled = |text: String| Some(text).filter(|text| !text.is_empty());
        stated.first_name = name.first;
        stated.middle_name = filled(name.middle);
        stated.last_name = name.last;
        stated.suffix = filled(name.suffix);
        stated.town = self.text(Column::Town);

        let columns = self.roster.columns();
        let surnames = columns
            .cells(self.row, Column::FormerLastName)
            .flat_map(|cell| cell.split([';', ',', '|']));
        let mut former: Vec<_> = surnames
            .map(|last| FormerName {
                first: None,
                last: single_spaced(last),
            })
            .collect();
        for whole in columns
            .cells(self.row, Column::FormerName)
            .flat_map(|cell| cell.split([';', '|']))
        {
            let name =
                RosterName::parse_in_order(whole, self.roster.name_order.unwrap_or_default());
            former.push(FormerName {
                first: filled(name.first),
                last: name.last,
            });
        }
        former.retain(|name| statuses::check_box(&name.last).is_none());
        stated.former_names = former;
    }

    fn npi(&mut self) -> Option<Npi> {
        let text = as_typed(self.roster.columns().cell(self.row, Column::Npi));
        Npi::in_cell(text).unwrap_or_else(|fault| {
            let cause = format_args!("the NPI {text:?} {fault}, and was left out");
            self.report.warn(WarningKind::BadNpi, self.place, cause);
            None
        })
    }

    fn read_dates(&mut self, stated: &mut Statement) {
        stated.date_issued = self.date(Column::DateIssued);
        stated.date_expires = self.date(Column::DateExpires);
        stated.created_at = self.date(Column::CreatedAt);
        stated.updated_at = self.date(Column::UpdatedAt);
        if stated.date_expires.is_none() {
            let text = as_typed(self.roster.columns().cell(self.row, Column::DateExpires));
            let written_out = dates::written_out(text, self.latest_year(Column::DateExpires));
            stated.rough_expiry = dates::rough_reading(&written_out).filter(dates::is_real);
        }
    }

    fn latest_year(&self, column: Column) -> i16 {
        let this_year = self.context.today.year();
        match column {
            Column::DateExpires | Column::ActionStart | Column::ActionEnd => {
                this_year + MOST_YEARS_AHEAD
            }
            Column::BirthDate => this_year,
            _ => this_year + 1,
        }
    }

    pub(super) fn date(&mut self, column: Column) -> Option<Date> {
        self.date_at(*self.roster.columns().positions(column).first()?, column)
    }

    pub(super) fn date_at(&mut self, position: usize, column: Column) -> Option<Date> {
        let text = as_typed(self.row.cell(position));
        match self.parse_date(text, column) {
            Ok(date) => date,
            Err(fault) => {
                self.undecided.date_order |= fault == BadDate::Ambiguous;
                let cause = format_args!("the {} was left out: {text:?} {fault}", column.label());
                self.report.warn(WarningKind::BadDate, self.place, cause);
                None
            }
        }
    }

    fn parse_date(&self, text: &str, column: Column) -> Result<Option<Date>, BadDate> {
        if statuses::check_box(text) == Some(false) {
            return Ok(None);
        }
        let date = self
            .roster
            .date_order
            .parse(&dates::written_out(text, self.latest_year(column)))?;
        Ok(Some(date).filter(dates::is_real))
    }

    /// Reads the birth date or year. No message may quote the cell, which is private.
    fn birth(&mut self) -> Option<Birth> {
        let text = as_typed(self.roster.columns().cell(self.row, Column::BirthDate));
        if text.len() == 4
            && let Ok(year) = text.parse()
        {
            return (1902..=self.context.today.year())
                .contains(&year)
                .then_some(Birth::Year(year));
        }
        match self.parse_date(text, Column::BirthDate) {
            Ok(date) => date.map(Birth::Date),
            // Both readings have the same year.
            Err(BadDate::Ambiguous) => {
                let written_out = dates::written_out(text, self.latest_year(Column::BirthDate));
                dates::earliest_reading(&written_out).map(|date| Birth::Year(date.year()))
            }
            Err(BadDate::Unreadable) => {
                self.report.warn(
                    WarningKind::BadDate,
                    self.place,
                    "the birth date was left out: it is not a date",
                );
                None
            }
        }
    }
}

impl RosterName {
    /// The row's name, from whichever name columns the file has.
    pub fn of_row(row: &TableRow, columns: &RosterColumns, order: FirstInName) -> Self {
        let text = |column| single_spaced(names::split_off_note(columns.cell(row, column)).0);
        let last = text(Column::LastName);
        let mut name = if last.is_empty() {
            RosterName::parse_in_order(&text(Column::FullName), order)
        } else {
            RosterName::default()
        };
        if name.last.is_empty() {
            name.last = last;
            name.set_given(
                &text(Column::FirstAndMiddleName)
                    .split(' ')
                    .collect::<Vec<_>>(),
            );
        }
        if name.first.is_empty() {
            name.first = text(Column::FirstName);
        }
        if name.first.is_empty() {
            name.first = RosterName::parse_in_order(&text(Column::FullName), order).first;
        }
        for (part, column) in [
            (&mut name.middle, Column::MiddleName),
            (&mut name.suffix, Column::Suffix),
        ] {
            let own = text(column);
            if !own.is_empty() {
                *part = own;
            }
        }
        name
    }
}
