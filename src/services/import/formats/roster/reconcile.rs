//! Settles one license's rows into one listing. A roster may have a row for each address, period or
//! board action.

use std::collections::BTreeSet;

use jiff::civil::Date;

use super::{LicenseRow, actions::settle_actions};
use crate::domain::{
    directory::licenses::{ActionCoverage, Listing},
    registry::{LicenseStatus, PrivateDetails, Standing, Statement},
};

/// Settles a license's rows, of which there must be at least one. The result does not depend on
/// their order.
pub fn reconcile(rows: &[LicenseRow], source: &str, today: Date) -> Listing {
    let mut stated = match rows {
        [only] => only.stated.clone(),
        _ => merged_statement(rows),
    };
    // A period that is still to come does not interrupt the one that is running.
    if stated.date_issued > Some(today)
        && let Some(running) = rows.iter().find(|row| is_running(&row.stated, today))
    {
        stated.date_issued = running.stated.date_issued;
    }
    let renewals = rows
        .iter()
        .filter(|row| row.stated.status.is_active())
        .filter_map(|row| row.renewed_on);
    settle_actions(&mut stated.actions, renewals.max());
    Listing {
        stated,
        private_details: merged_details(rows),
        action_coverage: rows
            .iter()
            .map(|row| row.action_coverage)
            .max()
            .unwrap_or(ActionCoverage::None),
        source: source.into(),
    }
}

fn is_running(stated: &Statement, today: Date) -> bool {
    stated.status.is_active()
        && stated.date_issued <= Some(today)
        && stated.date_expires >= Some(today)
}

/// Rows that agree merge, and an earlier period gives way to a later one. If nothing settles it,
/// the status is unclear.
fn merged_statement(rows: &[LicenseRow]) -> Statement {
    let latest = LatestDates::of(rows);
    let mut contenders: Vec<_> = rows
        .iter()
        .filter(|row| !latest.outdates(&row.stated))
        .collect();
    if contenders.is_empty() {
        contenders.extend(rows);
    }
    // The gravest comes last. The rest is sorted by content, so that the order of rows and files
    // does not matter.
    contenders.sort_by_cached_key(|row| {
        (
            std::cmp::Reverse(row.stated.status),
            row.stated.updated_at,
            format!("{:?}", row.stated),
        )
    });
    let gravest = contenders[contenders.len() - 1];
    let mut merged = gravest.stated.clone();

    let npi = contenders.iter().find_map(|row| row.stated.npi);
    let same_npi = contenders
        .iter()
        .all(|row| row.stated.npi.is_none() || row.stated.npi == npi);
    let name = |stated: &Statement| {
        (
            stated.first_name.to_lowercase(),
            stated.last_name.to_lowercase(),
        )
    };
    let same_person = same_npi
        && contenders
            .iter()
            .all(|row| name(&row.stated) == name(&merged));
    // Rows may differ in how grave they are. They must agree on whether the holder may practice,
    // unless only a remark sets them apart.
    let agrees = |row: &&LicenseRow| {
        let status = row.stated.status;
        let is_unreadable = status == LicenseStatus::UnreadableRow;
        status.is_active() == merged.status.is_active() && !is_unreadable
            || row.main_word == gravest.main_word
    };
    let same_status = contenders.iter().all(agrees);

    merged.npi = if same_npi { npi } else { None };
    for LicenseRow { stated: other, .. } in contenders.iter().rev() {
        merged.middle_name = merged.middle_name.or_else(|| other.middle_name.clone());
        merged.suffix = merged.suffix.or_else(|| other.suffix.clone());
        merged.town = merged.town.or_else(|| other.town.clone());
        merged.issued_by = merged.issued_by.or_else(|| other.issued_by.clone());
        merged.date_issued = merged.date_issued.or(other.date_issued);
        merged.date_expires = merged.date_expires.max(other.date_expires);
        merged.created_at = merged.created_at.or(other.created_at);
    }
    let former_names: BTreeSet<_> = rows
        .iter()
        .flat_map(|row| row.stated.former_names.clone())
        .collect();
    merged.former_names = former_names.into_iter().collect();
    merged.actions = rows
        .iter()
        .flat_map(|row| row.stated.actions.clone())
        .collect();

    if !same_person {
        merged = Statement {
            date_issued: merged.date_issued,
            date_expires: merged.date_expires,
            npi: merged.npi,
            ..Statement::new(merged.code, merged.credential, merged.status)
        };
    }
    if !(same_person && same_status) {
        let words: BTreeSet<_> = contenders
            .iter()
            .map(|row| row.stated.board_status.as_str())
            .collect();
        merged.board_status = Vec::from_iter(words).join(" / ");
        merged.status = LicenseStatus::ConflictingRows;
    }
    merged
}

/// The latest dates among one license's rows.
struct LatestDates {
    expiry: Option<Date>,
    /// The latest day on which the license was issued, among the rows that are active.
    active_issue: Option<Date>,
    is_issued: bool,
}

impl LatestDates {
    fn of(rows: &[LicenseRow]) -> Self {
        let all = || rows.iter().map(|row| &row.stated);
        Self {
            expiry: all().filter_map(|stated| stated.date_expires).max(),
            active_issue: all()
                .filter(|stated| stated.status.is_active())
                .filter_map(|stated| stated.date_issued)
                .max(),
            is_issued: all().any(|stated| {
                stated.status != LicenseStatus::Applicant && stated.date_issued.is_some()
            }),
        }
    }

    /// Whether the row is about an earlier period. A revocation or a suspension can itself shorten
    /// the expiration date, so it never is.
    fn outdates(&self, stated: &Statement) -> bool {
        let is_outlasted = stated.date_expires.is_some() && stated.date_expires < self.expiry;
        let is_reissued = stated.date_issued.is_some() && stated.date_issued < self.active_issue;
        match stated.status {
            LicenseStatus::Applicant => self.is_issued && stated.date_issued.is_none(),
            LicenseStatus::Expired => is_outlasted || is_reissued && stated.date_expires.is_none(),
            status if status.is_active() => is_outlasted,
            status => status.standing() == Standing::Lapsed && is_reissued,
        }
    }
}

fn merged_details(rows: &[LicenseRow]) -> Option<PrivateDetails> {
    let all = || rows.iter().filter_map(|row| row.private_details.as_ref());
    let remarks: BTreeSet<_> = all().flat_map(|details| details.remarks.clone()).collect();
    Some(PrivateDetails {
        license: all().next()?.license.clone(),
        birth: all().filter_map(|details| details.birth).max(),
        remarks: remarks.into_iter().collect(),
    })
}
