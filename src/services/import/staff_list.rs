//! A clinic's list of its staff, with NPIs or license codes, for screening.

use std::path::Path;

use anyhow::{Result, bail};

use super::{
    Input,
    formats::roster::{Column, RosterColumns, RosterName},
    table::{TableHeader, TableRow, as_typed},
    text::{self, Meter},
    unpack,
};
use crate::domain::registry::{LicenseCode, Npi, Subject};

/// One person on a staff list.
pub struct StaffMember {
    pub line: u64,
    pub first_name: String,
    pub last_name: String,
    pub subjects: Vec<Subject>,
    /// What was meant to name the provider, and does not.
    pub faults: Vec<String>,
}

/// Reads everyone on a list, which need not have a header. Fails if it identifies nobody.
pub fn read(input: &Input, scratch: &Path) -> Result<Vec<StaffMember>> {
    let mut staff = Vec::new();
    for part in unpack::parts(input, scratch)? {
        let candidates = TableHeader::candidates(&text::start(&part)?);
        let names_anyone =
            |header: &TableHeader| header.cells.iter().any(|cell| subject_in(cell).is_some());
        let first_person = candidates
            .iter()
            .filter(|header| names_anyone(header))
            .map(|header| header.line)
            .min()
            .unwrap_or(u64::MAX);
        let likeness = |header: &&TableHeader| RosterColumns::by_headings(&header.cells).count();
        let header = candidates
            .iter()
            .rev()
            .filter(|header| header.line < first_person)
            .max_by_key(likeness)
            .filter(|header| likeness(header) > 0);
        let headless = || {
            Some(
                candidates
                    .iter()
                    .rev()
                    .filter(|row| names_anyone(row))
                    .max_by_key(|row| row.cells.len())?
                    .absent(),
            )
        };
        let Some(header) = header.cloned().or_else(headless) else {
            continue;
        };
        let columns = RosterColumns::by_headings(&header.cells);
        for row in header.rows(text::open(&part, &Meter::default())?) {
            staff.push(member(&row?.1, &columns, header.position("state")));
        }
    }
    if staff.iter().all(|member| member.subjects.is_empty()) {
        bail!(
            "{} has no NPIs and no license codes such as WV-MDR-99901",
            input.name
        );
    }
    Ok(staff)
}

fn subject_in(cell: &str) -> Option<Subject> {
    let text = as_typed(cell);
    Npi::in_cell(text)
        .ok()
        .flatten()
        .map(Subject::Npi)
        .or_else(|| text.parse().ok().map(Subject::License))
}

fn member(row: &TableRow, columns: &RosterColumns, state: Option<usize>) -> StaffMember {
    let cell = |column| as_typed(columns.cell(row, column));
    let mut faults = Vec::new();
    // One phone number in ten passes for an NPI, so with a column for them no other is believed.
    let is_believed =
        |subject: &Subject| matches!(subject, Subject::License(_)) || columns.count() == 0;
    let mut subjects: Vec<_> = row
        .cells
        .iter()
        .filter_map(|cell| subject_in(cell))
        .filter(is_believed)
        .collect();
    match Npi::in_cell(cell(Column::Npi)) {
        Ok(npi) => subjects.extend(npi.map(Subject::Npi)),
        Err(fault) => faults.push(format!("the NPI {:?} {fault}", cell(Column::Npi))),
    }
    let state = Some(cell(Column::State))
        .filter(|own| !own.is_empty())
        .or(state.map(|at| row.cell(at)))
        .unwrap_or_default();
    if let Some(given) = [Column::Number, Column::Code]
        .map(cell)
        .into_iter()
        .find(|given| !given.is_empty() && subject_in(given).is_none())
    {
        match LicenseCode::new(state, cell(Column::LicenseType), given) {
            Ok(code) => subjects.push(Subject::License(code)),
            Err(_) => faults.push(format!(
                "the license {given:?} is not a code such as WV-MDR-99901"
            )),
        }
    }
    let name = RosterName::of_row(row, columns, Default::default());
    StaffMember {
        line: row.line,
        first_name: name.first,
        last_name: name.last,
        subjects,
        faults,
    }
}
