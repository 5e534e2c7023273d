//! Finds the licenses on file that a row is about, where the row's own code does not lead to them.

use super::{Column, Identity, ImportContext, LeftOut, RosterLayout, Unidentified};
use crate::{
    domain::registry::{License, LicenseCode, LicenseStatus, Npi, Provider, Subject, plain},
    services::import::table::{TableRow, as_typed},
    storage::{
        Result,
        ledger::{Record, Snapshot},
    },
};

/// The same person's license whose number has more or fewer leading zeros, unless `code` itself is
/// on file. Spreadsheets drop those zeros, and a revocation must not land on a new license beside
/// the old one.
pub(super) fn same_but_for_zeros(
    records: &Snapshot,
    code: &LicenseCode,
    surname: &str,
) -> Result<Option<LicenseCode>> {
    if !code.number().bytes().all(|byte| byte.is_ascii_digit()) {
        return Ok(None);
    }
    let similar = License::codes_with_similar_number(records, code.state(), code.number())?;
    if similar.contains(code) {
        return Ok(None);
    }
    let digits = code.number().trim_start_matches('0');
    for other in similar {
        if other.license_type() == code.license_type()
            && other.number().trim_start_matches('0') == digits
            && License::get(records, other.as_str())?
                .is_some_and(|license| has_surname(&license, surname))
        {
            return Ok(Some(other));
        }
    }
    Ok(None)
}

fn has_surname(license: &License, surname: &str) -> bool {
    !surname.is_empty()
        && license
            .stated
            .names()
            .any(|(last, _)| plain(last) == plain(surname))
}

impl RosterLayout {
    /// For a last row without a line end: whether the license on file has a sanction that the cut
    /// could have taken from the row. That is so if "Active" was "Active on probation" before, or
    /// if the row ends where its remark would start.
    pub(super) fn may_have_lost_a_sanction(
        &self,
        row: &TableRow,
        code: &LicenseCode,
        records: &Snapshot,
    ) -> Result<bool> {
        const QUALIFIERS: [Column; 4] = [
            Column::StatusDetail,
            Column::Remarks,
            Column::Restrictions,
            Column::Action,
        ];
        let Some(license) = License::get(records, code.as_str())? else {
            return Ok(false);
        };
        let columns = self.columns();
        let last = row.cells.len() - 1;
        let word = columns.cell(row, Column::Status);
        let word_on_file = &license.stated.board_status;
        let ends_in = |column| columns.positions(column).contains(&last);
        let lost_part_of_status = ends_in(Column::Status) && word_on_file.len() > word.len();
        let has_no_remark = QUALIFIERS
            .iter()
            .all(|&column| columns.cells(row, column).next().is_none());
        let lost_remark = has_no_remark
            && QUALIFIERS.into_iter().any(ends_in)
            && license.source.starts_with(&self.layout);
        let status = self
            .statuses
            .read(row, &self.recognition, &self.mapping)
            .status;
        // An action entered by hand is no part of any row.
        let from_rosters = license
            .stated
            .actions
            .iter()
            .filter_map(|action| action.kind.status());
        let stated_before = from_rosters
            .chain([license.stated.status])
            .min()
            .unwrap_or(status)
            .max(license.status());
        let would_improve = status.allows_more_than(stated_before);
        Ok(would_improve && word_on_file.starts_with(word) && (lost_part_of_status || lost_remark))
    }

    /// The active licenses that a row which cannot be stored seems to be about. They must not stay
    /// active on the strength of an older roster.
    pub fn put_in_doubt(
        &self,
        row: &TableRow,
        cause: &Unidentified,
        context: ImportContext,
    ) -> Result<Vec<License>> {
        let Some(records) = context.records else {
            return Ok(Vec::new());
        };
        let status = self
            .statuses
            .read(row, &self.recognition, &self.mapping)
            .status;
        let is_damaged = self.shape.damage(row, self.columns()).is_some();
        let may_be_bad_news = match cause {
            Unidentified::CutShort => true,
            // A whole row that says "active" takes nothing back, whatever it is about.
            Unidentified::Refused(_)
            | Unidentified::NoProfession
            | Unidentified::UnknownProfession(_) => is_damaged || status != LicenseStatus::Active,
            Unidentified::Withheld(_) => status != LicenseStatus::Active,
            Unidentified::LeftOut(_) => false,
        };
        // A person's row with the name in the wrong column looks like a business's.
        let is_odd_business = matches!(cause, Unidentified::LeftOut(LeftOut::Business))
            && status != LicenseStatus::Active;
        if !may_be_bad_news && !is_odd_business {
            return Ok(Vec::new());
        }

        let state = self.issuing_state(row, context);
        let number = self.number(row);
        let kind = self.license_kind(row, &state, context).ok();
        let surname = self.name_in(row).last;
        let mut licenses = Vec::new();
        for code in License::codes_with_similar_number(records, &state, &number)? {
            licenses.extend(License::get(records, code.as_str())?);
        }
        if let Ok(Some(npi)) = Npi::in_cell(as_typed(self.columns().cell(row, Column::Npi)))
            && number.is_empty()
        {
            licenses.extend(Provider::gather(records, &[Subject::Npi(npi)])?.licenses);
        }
        // Numbers repeat across professions, so the type or the surname must agree too.
        let is_meant = |license: &License| {
            let code = &license.stated.code;
            let is_same_type = kind.as_ref().map(|kind| kind.code == code.license_type());
            let lost_its_name =
                is_damaged && plain(&license.stated.last_name).starts_with(&plain(&surname));
            let is_same_roster = license.source.starts_with(&self.layout);
            match is_same_type {
                Some(is_same_type) if !is_damaged => {
                    is_same_type && (surname.is_empty() || has_surname(license, &surname))
                }
                _ => {
                    has_surname(license, &surname) && !is_odd_business
                        || lost_its_name && is_same_roster
                }
            }
        };
        licenses.retain(|license| {
            license.stated.code.state() == state
                && license.status().is_active()
                && is_meant(license)
        });
        Ok(licenses)
    }

    /// The same person's active licenses whose number differs from the row's only in its prefix or
    /// punctuation, when the row is new and not active. A board that rewrites its numbers must not
    /// leave the old ones active.
    pub fn renumbered(
        &self,
        row: &TableRow,
        identity: &Identity,
        context: ImportContext,
    ) -> Result<Vec<License>> {
        let mut licenses = Vec::new();
        let Some(records) = context.records else {
            return Ok(licenses);
        };
        let status = self
            .statuses
            .read(row, &self.recognition, &self.mapping)
            .status;
        if matches!(status, LicenseStatus::Active | LicenseStatus::Applicant) {
            return Ok(licenses);
        }
        let code = &identity.code;
        let similar = License::codes_with_similar_number(records, code.state(), code.number())?;
        if similar.contains(code) {
            return Ok(licenses);
        }
        for other in similar
            .iter()
            .filter(|other| other.license_type() == code.license_type())
        {
            licenses.extend(License::get(records, other.as_str())?);
        }
        let surname = self.name_in(row).last;
        licenses.retain(|license| {
            license.status().is_active()
                && license.status() > status
                && has_surname(license, &surname)
        });
        Ok(licenses)
    }

    /// The licenses that an earlier import of this roster stored under a broader type than the
    /// row's, such as an osteopath's as a medical doctor's. No later row would ever reach them.
    pub fn superseded(
        &self,
        row: &TableRow,
        identity: &Identity,
        context: ImportContext,
    ) -> Result<Vec<LicenseCode>> {
        let mut superseded = Vec::new();
        let Some(records) = context.records else {
            return Ok(superseded);
        };
        for broader_type in &identity.broader_types {
            let Ok(code) =
                LicenseCode::new(identity.code.state(), broader_type, identity.code.number())
            else {
                continue;
            };
            if let Some(license) = License::get(records, code.as_str())?
                && license.withdrawn_on.is_none()
                && license.source.starts_with(&self.layout)
                && has_surname(&license, &self.name_in(row).last)
                && License::get(records, identity.code.as_str())?.is_none()
            {
                superseded.push(code);
            }
        }
        Ok(superseded)
    }
}
