//! One row of a roster, as a statement about a license.

use jiff::civil::Date;

use super::{Column, Roster, Undecided, names, vocabulary::VOCABULARY};
use crate::{
    ingest::{
        Place, Report,
        dates::BadDate,
        report::WarningKind,
        table::{Row, as_typed},
    },
    registry::{LicenseCode, LicenseTypes, Npi, Statement, Status, Verdict, Withheld},
};

const DATES: [Column; 4] = [Column::DateIssued, Column::DateExpires, Column::CreatedAt, Column::UpdatedAt];
/// Boards write a day in 1900 or 1901 for "no date".
const FIRST_REAL_YEAR: i16 = 1902;

pub struct LicenseRow {
    pub place: Place,
    pub stated: Statement,
    /// What was wrong with a row that could not be read.
    pub fault: Option<String>,
    /// The cells of columns that are not MLVS's.
    pub extra: Vec<(String, String)>,
}

pub struct Identity<'a> {
    pub code: LicenseCode,
    credential: &'a str,
    fault: Option<String>,
}

/// Why a row names no license.
pub enum Unidentified {
    Refused(String),
    UnknownProfession(String),
    /// The operator's mapping leaves its profession out.
    LeftOut,
}

impl Roster {
    pub fn observe_dates(&mut self, row: &Row) {
        DATES.into_iter().for_each(|column| self.date_order.observe(as_typed(self.columns.cell(row, column))));
    }

    pub fn identify<'a>(&self, row: &Row, types: &'a LicenseTypes) -> Result<Identity<'a>, Unidentified> {
        self.header.check_corrected(row).map_err(Unidentified::Refused)?;
        let (header_width, (usual_width, usually_filled)) = (self.header.cells.len(), self.usual_shape);
        if row.filled_width() <= header_width
            && (row.cells.len() <= usual_width || row.filled_width() <= usually_filled)
        {
            return self.identify_as_it_stands(row, types);
        }
        let (count, delimiter) = (row.cells.len(), self.header.delimiter);
        let fault = format!(
            "it has {count} cells where others have {usual_width}: put quotes around a value with {delimiter:?}"
        );
        // The columns have shifted somewhere. Its license is still looked for, since the row may be a revocation.
        let surplus = count.saturating_sub(usual_width).max(1);
        let rejoined = (1..=count.min(100)).rev().map(|at| {
            let kept = row.cells[..at].iter().chain(row.cells.iter().skip(at + surplus));
            Row { cells: kept.cloned().collect(), ..*row }
        });
        let found = rejoined.into_iter().find_map(|row| self.identify_as_it_stands(&row, types).ok());
        found.map(|identity| Identity { fault: Some(fault.clone()), ..identity }).ok_or(Unidentified::Refused(fault))
    }

    fn identify_as_it_stands<'a>(&self, row: &Row, types: &'a LicenseTypes) -> Result<Identity<'a>, Unidentified> {
        let cell = |column| self.columns.cell(row, column);
        let refused = |cause: &dyn std::fmt::Display| Unidentified::Refused(cause.to_string());
        if self.is_business(row) {
            return Err(refused(&"this is a business, and MLVS has only people's licenses"));
        }
        let state = Some(cell(Column::State)).filter(|own| !own.is_empty()).unwrap_or(&self.state).to_ascii_uppercase();
        let (whole, number, prefix) = (cell(Column::Code), as_typed(cell(Column::Number)), cell(Column::NumberPrefix));
        let code =
            if !whole.is_empty() && (number.is_empty() || state.is_empty() || !self.columns.has(Column::LicenseType)) {
                whole.parse()
            } else {
                let prefix = if number.is_empty() || number.starts_with(prefix) { "" } else { prefix };
                LicenseCode::new(&state, &self.license_type_in(row, &state, types)?, &[prefix, number].concat())
            };
        let code = code.map_err(|fault| refused(&fault))?;
        let fault = (!whole.is_empty() && !whole.eq_ignore_ascii_case(code.as_str()))
            .then(|| format!("its code column says {whole:?}"));
        Ok(Identity { credential: types.credential(&code).map_err(|fault| refused(&fault))?, code, fault })
    }

    fn is_business(&self, row: &Row) -> bool {
        let cell = |column| self.columns.cell(row, column);
        let person = [Column::LastName, Column::FullName].map(cell).into_iter().find(|name| !name.is_empty());
        cell(Column::IsBusiness).starts_with(['Y', 'y'])
            || cell(Column::FirstName).is_empty()
                && person.map_or(!cell(Column::BusinessName).is_empty(), names::is_business_name)
    }

    fn license_type_in(&self, row: &Row, state: &str, types: &LicenseTypes) -> Result<String, Unidentified> {
        let label = self.columns.cell(row, Column::LicenseType);
        let mapped = |label| {
            self.mapping
                .license_type(label)
                .map(|code| if code.is_empty() { Err(Unidentified::LeftOut) } else { Ok(code.into()) })
        };
        if self.is_native && label.len() == 3 {
            return mapped(label).unwrap_or(Ok(label.into()));
        }
        if let Some(lesser) = self.type_columns.iter().map(|&at| row.cell(at)).find(|label| VOCABULARY.is_lesser(label))
        {
            return mapped(lesser).unwrap_or(Err(Unidentified::UnknownProfession(lesser.into())));
        }
        if let Some(answer) = mapped(label) {
            return answer;
        }
        let (issued, meant) =
            (|code: &&str| types.of_state(state).any(|(own, _)| own == *code), || VOCABULARY.types(label));
        let is_named = |(code, credential): &(&str, &str)| {
            code.eq_ignore_ascii_case(label) && *code != "CNA"
                || VOCABULARY.label_key(credential) == VOCABULARY.label_key(label)
        };
        let known = meant()
            .find(issued)
            .or_else(|| types.of_state(state).find(is_named).map(|(code, _)| code))
            .or(meant().next());
        // An unknown label may be another profession, so --type speaks only for a row with none.
        let given = self.license_type.as_deref().filter(|_| label.is_empty());
        known.or(given).map(str::to_owned).ok_or_else(|| Unidentified::UnknownProfession(label.into()))
    }

    /// Once a row names a license, no fault in it may stop it from replacing an earlier ACTIVE: a bad NPI or
    /// date is left out with a warning, and anything worse withholds the license.
    pub fn license(
        &self,
        row: &Row,
        place: Place,
        identity: Identity,
        report: &mut Report,
        undecided: &mut Undecided,
    ) -> LicenseRow {
        let Identity { code, credential, fault } = identity;
        let unreadable = Row { cells: Vec::new(), ..*row };
        let row = if fault.is_some() { &unreadable } else { row };
        let text = |column| self.columns.cell(row, column).split_whitespace().collect::<Vec<_>>().join(" ");
        let filled = |column| Some(text(column)).filter(|text| !text.is_empty());

        let [date_issued, date_expires, created_at, updated_at] =
            DATES.map(|column| self.date(row, column, &place, report, undecided));
        let board_status = filled(Column::StatusDetail)
            .map_or(text(Column::Status), |detail| format!("{}/{detail}", text(Column::Status)));
        let verdict = if fault.is_some() {
            Verdict::Withheld(Withheld::UnreadableRow)
        } else {
            self.verdict(&board_status, &text(Column::Status), undecided)
        };
        let (first_name, last_name) = match (filled(Column::LastName), filled(Column::FullName)) {
            (None, Some(whole)) => names::split_name(&whole),
            (last, _) => (text(Column::FirstName), last.unwrap_or_default()),
        };
        if last_name.is_empty() && fault.is_none() {
            report.warn(WarningKind::NoName, &place, format_args!("{code} has no last_name"));
        }
        let stated = Statement {
            code,
            first_name,
            last_name,
            former_last_name: filled(Column::FormerLastName),
            credential: filled(Column::Credential).unwrap_or_else(|| credential.into()),
            verdict,
            board_status,
            npi: self.npi(row, &place, report),
            issued_by: filled(Column::IssuedBy),
            date_issued,
            date_expires,
            created_at,
            updated_at,
        };
        let extra = self
            .other_columns()
            .take_while(|_| self.is_native())
            .map(|(at, name)| (name.into(), row.cell(at).into()))
            .collect();
        LicenseRow { place, stated, fault, extra }
    }

    /// `word` is both status columns, and `first` the first alone.
    fn verdict(&self, word: &str, first: &str, undecided: &mut Undecided) -> Verdict {
        // No second column can soften these two.
        let is_final = |status: &Status| matches!(status, Status::Revoked | Status::Deceased);
        let known = || VOCABULARY.status(word).or(VOCABULARY.status(first).filter(is_final)).map(Verdict::Published);
        match self.mapping.verdict(word).or_else(known) {
            Some(verdict) => verdict,
            None if word.is_empty() => Verdict::Withheld(Withheld::NoStatus),
            None => {
                Undecided::count(&mut undecided.statuses, word);
                Verdict::Withheld(Withheld::UnknownStatus)
            }
        }
    }

    fn npi(&self, row: &Row, place: &Place, report: &mut Report) -> Option<Npi> {
        let text = as_typed(self.columns.cell(row, Column::Npi));
        let warn =
            |fault| report.warn(WarningKind::BadNpi, place, format_args!("the NPI {text:?} {fault}, and was left out"));
        Npi::in_cell(text).map_err(warn).ok().flatten()
    }

    fn date(
        &self,
        row: &Row,
        column: Column,
        place: &Place,
        report: &mut Report,
        undecided: &mut Undecided,
    ) -> Option<Date> {
        let text = Some(as_typed(self.columns.cell(row, column))).filter(|text| !text.is_empty())?;
        let warn = |fault| {
            undecided.date_order |= fault == BadDate::Ambiguous;
            report.warn(WarningKind::BadDate, place, format_args!("{column} was left out: {text:?} {fault}"));
        };
        self.date_order.parse(text).map_err(warn).ok().filter(|date| date.year() >= FIRST_REAL_YEAR)
    }
}
