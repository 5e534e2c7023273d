//! Which license a row is about. Both passes over a file ask this, and must get the same answer.

use super::{
    Column, ImportContext, RosterLayout, on_file,
    profession::{LicenseKind, NoType},
    shape::{self, Damage},
    vocabulary::{names, statuses},
};
use crate::{
    domain::registry::{License, LicenseCode},
    services::import::table::{TableRow, as_digits},
    storage::{self, ledger::Record},
};

/// The license that a row is about.
pub struct Identity {
    pub code: LicenseCode,
    pub(super) credential: String,
    pub(super) is_application: bool,
    /// The types under which an earlier import may have stored the same license.
    pub(super) broader_types: Vec<String>,
    /// Why the rest of the row cannot be trusted.
    pub fault: Option<String>,
    /// The row's own number, if it differs in leading zeros from that of the license on file.
    pub(super) number_as_written: Option<String>,
}

/// Why a row names no license.
pub enum Unidentified {
    Refused(String),
    /// The file ends before the row says which license it is about.
    CutShort,
    /// The row names no profession, and none was given for the file.
    NoProfession,
    UnknownProfession(String),
    LeftOut(LeftOut),
    /// The column with this heading marks the row as not for the public.
    Withheld(String),
}

/// Why a row that was understood is not wanted.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum LeftOut {
    Note,
    Business,
    UnnumberedApplicant,
    AddedPermit,
    OtherTrade,
    ByMapping,
}

impl LeftOut {
    pub fn explanation(self) -> &'static str {
        match self {
            Self::Note => "it is a note or a total, and not a license",
            Self::Business => "it is a business's license, and only people's are kept",
            Self::UnnumberedApplicant => "it is an application that has no license number yet",
            Self::AddedPermit => {
                "it is an added permit, such as one for controlled substances, and no license to \
                 practice"
            }
            Self::OtherTrade => "its trade is not in health care",
            Self::ByMapping => "you chose to leave its profession out",
        }
    }
}

fn refused(cause: impl ToString) -> Unidentified {
    Unidentified::Refused(cause.to_string())
}

impl RosterLayout {
    /// Finds the license that the row is about, or why there is none. The outer error is one of
    /// storage.
    pub fn identify(
        &self,
        row: &TableRow,
        context: ImportContext,
    ) -> storage::Result<Result<Identity, Unidentified>> {
        let mut identity = match self.identify_in_file(row, context) {
            Ok(identity) => identity,
            Err(unidentified) => return Ok(Err(unidentified)),
        };
        if let Some(records) = context.records {
            let name = self.name_in(row);
            if let Some(code) = on_file::same_but_for_zeros(records, &identity.code, &name.last)? {
                identity.number_as_written = Some(identity.code.number().into());
                identity.code = code;
            }
            if identity.fault.is_none()
                && row.is_unterminated
                && self.may_have_lost_a_sanction(row, &identity.code, records)?
            {
                identity.fault = Some(Damage::CutShort.to_string());
            }
        }
        // A license that is public already must still get its news, so its row becomes a question.
        if let Some(heading) = self.withheld_by(row) {
            let on_file = match context.records {
                Some(records) => License::get(records, identity.code.as_str())?,
                None => None,
            };
            if !on_file.is_some_and(|license| license.is_public()) {
                return Ok(Err(Unidentified::Withheld(heading.into())));
            }
        }
        Ok(Ok(identity))
    }

    pub fn is_cut_short(&self, row: &TableRow) -> bool {
        !shape::is_note(row)
            && matches!(
                self.shape.damage(row, self.columns()),
                Some(Damage::CutShort)
            )
    }

    fn identify_in_file(
        &self,
        row: &TableRow,
        context: ImportContext,
    ) -> Result<Identity, Unidentified> {
        self.header.check_corrected(row).map_err(refused)?;
        if shape::is_note(row) {
            return Err(Unidentified::LeftOut(LeftOut::Note));
        }
        let Some(damage) = self.shape.damage(row, self.columns()) else {
            return self.identify_as_it_stands(row, context);
        };
        // A damaged row's license is still looked for, since the row may be a revocation.
        let found = match damage {
            Damage::Shifted { .. } => {
                let mut readings = self.shape.rejoined(row);
                readings
                    .find_map(|row| self.identify_as_it_stands(&row, context).ok())
                    .ok_or_else(|| refused(&damage))?
            }
            Damage::InOneCell => {
                let split = shape::split_lone_cell(row)
                    .and_then(|row| self.identify_as_it_stands(&row, context).ok());
                split.ok_or_else(|| refused(&damage))?
            }
            Damage::CutShort => {
                let whole_cells = TableRow {
                    cells: row.cells[..row.cells.len() - 1].into(),
                    ..*row
                };
                let types = self.columns().positions(Column::LicenseType);
                if types
                    .iter()
                    .any(|&position| position >= whole_cells.cells.len())
                {
                    return Err(Unidentified::CutShort);
                }
                self.identify_as_it_stands(&whole_cells, context)
                    .map_err(|_| Unidentified::CutShort)?
            }
            // The cells that are there can still be trusted to say that a license is not active.
            Damage::TooFewCells { .. } if self.says_inactive(row) => {
                return self.identify_as_it_stands(row, context);
            }
            Damage::TooFewCells { .. } | Damage::DateAsStatus => self
                .identify_as_it_stands(row, context)
                .map_err(|_| refused(&damage))?,
        };
        Ok(Identity {
            fault: Some(damage.to_string()),
            ..found
        })
    }

    fn says_inactive(&self, row: &TableRow) -> bool {
        let status = self
            .statuses
            .read(row, &self.recognition, &self.mapping)
            .status;
        !status.is_active() && !status.is_unclear()
    }

    pub(super) fn issuing_state(&self, row: &TableRow, context: ImportContext) -> String {
        match self.columns().cell(row, Column::State) {
            "" => context.options.state.clone().unwrap_or_default(),
            own => own.to_ascii_uppercase(),
        }
    }

    /// The license number with its prefix, or nothing if the row has no number.
    pub(super) fn number(&self, row: &TableRow) -> String {
        let mut number = as_digits(self.columns().cell(row, Column::Number)).into_owned();
        // A word such as "Pending" or "NaN" stands for no number.
        if !number.contains(|letter: char| letter.is_ascii_digit()) {
            number.clear();
        }
        let prefix = self.columns().cell(row, Column::NumberPrefix);
        if number.is_empty() || number.starts_with(prefix) {
            number
        } else {
            [prefix, &number].concat()
        }
    }

    fn identify_as_it_stands(
        &self,
        row: &TableRow,
        context: ImportContext,
    ) -> Result<Identity, Unidentified> {
        let columns = self.columns();
        if self.is_business(row) {
            return Err(Unidentified::LeftOut(LeftOut::Business));
        }
        let state = self.issuing_state(row, context);
        let number = self.number(row);
        let whole_code = columns.cell(row, Column::Code);
        let has_parts = !number.is_empty() && !state.is_empty() && columns.has(Column::LicenseType);
        let (code, kind) = if !whole_code.is_empty() && !has_parts {
            (whole_code.parse(), None)
        } else {
            if number.is_empty() && self.is_application(row) {
                return Err(Unidentified::LeftOut(LeftOut::UnnumberedApplicant));
            }
            let kind = self.license_kind(row, &state, context)?;
            (LicenseCode::new(&state, &kind.code, &number), Some(kind))
        };
        let code = code.map_err(refused)?;
        let contradicts_code =
            !whole_code.is_empty() && !whole_code.eq_ignore_ascii_case(code.as_str());
        Ok(Identity {
            credential: context.types.credential(&code).map_err(refused)?.into(),
            is_application: kind.as_ref().is_some_and(|kind| kind.is_application),
            broader_types: kind.map(|kind| kind.broader_codes).unwrap_or_default(),
            fault: contradicts_code.then(|| format!("its code column says {whole_code:?}")),
            number_as_written: None,
            code,
        })
    }

    pub(super) fn license_kind(
        &self,
        row: &TableRow,
        state: &str,
        context: ImportContext,
    ) -> Result<LicenseKind, Unidentified> {
        self.professions
            .read(row, state, self.columns(), &self.mapping, context)
            .map_err(|cause| match cause {
                NoType::Unknown(label) if label.is_empty() => Unidentified::NoProfession,
                NoType::Unknown(label) => Unidentified::UnknownProfession(label),
                NoType::AddedPermit => Unidentified::LeftOut(LeftOut::AddedPermit),
                NoType::OtherTrade => Unidentified::LeftOut(LeftOut::OtherTrade),
                NoType::LeftOutByMapping => Unidentified::LeftOut(LeftOut::ByMapping),
            })
    }

    fn is_application(&self, row: &TableRow) -> bool {
        let read = self.statuses.read(row, &self.recognition, &self.mapping);
        read.status == crate::domain::registry::LicenseStatus::Applicant
            || statuses::can_end_an_application(&read.main_word)
    }

    fn is_business(&self, row: &TableRow) -> bool {
        let cell = |column| self.columns().cell(row, column);
        if statuses::check_box(cell(Column::IsBusiness)) == Some(true) {
            return true;
        }
        if !cell(Column::FirstName).is_empty() || !cell(Column::FirstAndMiddleName).is_empty() {
            return false;
        }
        let has_name_column = self
            .columns()
            .has_any(&[Column::LastName, Column::FullName]);
        match [Column::LastName, Column::FullName]
            .map(cell)
            .into_iter()
            .find(|name| !name.is_empty())
        {
            Some(name) => names::is_business_name(name),
            None => has_name_column && !cell(Column::BusinessName).is_empty(),
        }
    }
}
