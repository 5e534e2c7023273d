//! Several rows for one license.

use super::LicenseRow;
use crate::registry::{Statement, Status, Verdict, Withheld};

/// Settles several rows for one license: rows that agree merge, and otherwise the latest expiry wins. When
/// nothing settles it, the license is withheld. `rows` is not empty.
pub fn reconcile(rows: &[LicenseRow]) -> Statement {
    let expiries: Option<Vec<_>> = rows.iter().map(|row| row.stated.date_expires).collect();
    let latest_expiry = expiries.and_then(|dates| dates.into_iter().max());
    let mut contenders: Vec<_> = rows.iter().map(|row| &row.stated).collect();
    // Only history is overruled. A revocation or a suspension can itself shorten the expiry.
    let is_history =
        |stated: &Statement| stated.verdict.is_active() || stated.verdict == Verdict::Published(Status::Expired);
    contenders.retain(|stated| latest_expiry.is_none() || stated.date_expires == latest_expiry || !is_history(stated));
    // Sorted by content, so that the order of rows and files does not matter.
    contenders.sort_by_cached_key(|stated| (stated.updated_at, format!("{stated:?}")));
    let mut merged = contenders[contenders.len() - 1].clone();

    let npi = contenders.iter().find_map(|stated| stated.npi);
    let same_npi = contenders.iter().all(|stated| stated.npi.is_none() || stated.npi == npi);
    let name = |stated: &Statement| (stated.first_name.to_lowercase(), stated.last_name.to_lowercase());
    let same_person = same_npi && contenders.iter().all(|stated| name(stated) == name(&merged));
    let same_status = contenders.iter().all(|stated| stated.verdict == merged.verdict);

    merged.npi = npi.filter(|_| same_npi);
    for other in contenders.iter().rev() {
        merged.issued_by = merged.issued_by.or_else(|| other.issued_by.clone());
        merged.date_issued = merged.date_issued.or(other.date_issued);
        merged.date_expires = merged.date_expires.max(other.date_expires);
        merged.created_at = merged.created_at.or(other.created_at);
    }
    if !same_person {
        (merged.first_name, merged.last_name) = (String::new(), String::new());
    }
    if !(same_person && same_status) {
        let words: std::collections::BTreeSet<_> =
            contenders.iter().map(|stated| stated.board_status.as_str()).collect();
        merged.board_status = Vec::from_iter(words).join(" / ");
        merged.verdict = Verdict::Withheld(Withheld::ConflictingRows);
    }
    merged
}
