//! Every write of a license: from a roster's row, by hand, or by the clock. Each publishes its
//! consequences in the same commit.

use jiff::civil::Date;

use super::{
    Change, WriteError,
    publish::{publish_holder, publish_subject, publish_unlinked},
};
use crate::{
    domain::registry::{
        self, BoardAction, GraceDays, License, LicenseCode, LicenseStatus, PrivateDetails,
        Provider, Statement, Subject, plain,
    },
    storage::{
        self,
        ledger::{Record, Records, Transaction},
        log::Origin,
    },
    system::clock::utc_date,
};

/// One license, as a roster lists it.
pub struct Listing {
    pub stated: Statement,
    /// Absent if the roster has no column for any of them.
    pub private_details: Option<PrivateDetails>,
    pub action_coverage: ActionCoverage,
    /// The id of the roster.
    pub source: String,
}

/// Which board actions a roster has columns for. It takes back only those.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum ActionCoverage {
    None,
    /// Such as restrictions alone. It takes back only what it listed itself before.
    SomeKinds,
    All,
}

/// What storing a [`Listing`] did.
pub struct Restatement {
    pub change: Change,
    pub before: Option<License>,
    pub after: License,
}

/// Stores what a roster says of one license, merged with what is on file, and publishes the
/// consequences. A row that changes nothing writes nothing.
pub fn put_listing(
    transaction: &mut Transaction,
    listing: Listing,
    origin: Origin,
    grace: GraceDays,
) -> Result<Restatement, WriteError> {
    let today = utc_date(transaction.time());
    let Listing {
        stated,
        private_details,
        action_coverage,
        source,
    } = listing;
    let before = License::get(transaction, stated.code.as_str())?;
    let mut after = License::new(stated, source, origin, today);
    if let Some(earlier) = &before {
        after = merge_with_earlier(earlier, after, action_coverage, grace)?;
    }
    after.apply_dates(today, grace);

    let mut change = match &before {
        None => Change::Added,
        Some(earlier)
            if (&earlier.stated, earlier.withdrawn_on) == (&after.stated, after.withdrawn_on) =>
        {
            Change::Unchanged
        }
        Some(_) => Change::Changed,
    };
    if change != Change::Unchanged || before.as_ref() != Some(&after) {
        store_license(transaction, &mut after, before.as_ref())?;
    }
    if let Some(details) = private_details {
        change = change.min(put_private_details(transaction, details)?);
    }
    Ok(Restatement {
        change,
        before,
        after,
    })
}

/// Gives the license that is to be on file once a roster's row has restated an earlier one.
fn merge_with_earlier(
    earlier: &License,
    mut row: License,
    coverage: ActionCoverage,
    grace: GraceDays,
) -> Result<License, WriteError> {
    let row_status = row.stated.status;
    // A row that was not understood, or a new application, is no ground for lifting a revocation or
    // a suspension. Nor is such a row a ground for making an applicant public.
    let hides_a_sanction = row_status == LicenseStatus::Applicant && earlier.status().is_grave();
    let is_no_news =
        row_status.is_unclear() && (earlier.status().is_grave() || !earlier.is_public());
    if hides_a_sanction || is_no_news {
        return Ok(earlier.clone());
    }
    let is_same_source = earlier.source == row.source;
    if row_status == LicenseStatus::UnreadableRow {
        row.stated = Statement {
            status: row_status,
            board_status: String::new(),
            ..earlier.stated.clone()
        };
        row.source.clone_from(&earlier.source);
    } else if coverage == ActionCoverage::None
        || coverage == ActionCoverage::SomeKinds && !is_same_source
    {
        row.stated
            .actions
            .extend(actions_still_standing(&earlier.stated, row_status));
        row.stated.actions.sort();
        row.stated.actions.dedup();
    }
    if earlier.stated == row.stated && earlier.withdrawn_on.is_none() {
        if earlier.source == row.source {
            return Ok(earlier.clone());
        }
        return Ok(License {
            source: row.source,
            origin: row.origin,
            ..earlier.clone()
        });
    }

    row.first_stored = earlier.first_stored;
    row.staff_actions.clone_from(&earlier.staff_actions);
    row.date_effects.clone_from(&earlier.date_effects);
    row.apply_dates(row.last_stored, grace);
    let is_before_hand_edit = |&(_, day): &(LicenseStatus, Date)| {
        row.stated.updated_at.is_none_or(|updated| updated <= day)
    };
    row.left_by_staff = earlier.left_by_staff.filter(is_before_hand_edit);
    check_grounds(earlier, &row)?;

    // A revocation from a file without NPIs must still reach the provider.
    let surnames = [
        plain(&row.stated.last_name),
        plain(&earlier.stated.last_name),
    ];
    if surnames[0] == surnames[1] || surnames.iter().any(String::is_empty) {
        row.roster_npi = row.roster_npi.or(earlier.roster_npi);
    }
    Ok(row)
}

/// Refuses a row that would improve a license without being newer, or better informed, than what is
/// on file.
fn check_grounds(earlier: &License, row: &License) -> Result<(), WriteError> {
    let code = &row.stated.code;
    // Being left out of one roster is no sanction, so it takes no special grounds to undo.
    let earlier_status = License {
        withdrawn_on: None,
        ..earlier.clone()
    }
    .status();
    // An old roster imported by mistake must not undo a revocation. The other way round is the safe
    // error.
    if let Some(row_updated) = row.stated.updated_at
        && row_updated < earlier.restated_on()
        && row.status().is_active()
        && !earlier_status.is_active()
    {
        return Err(WriteError::StaleReactivation {
            row: row_updated,
            stored: earlier.restated_on(),
        });
    }
    if let Some((status_by_hand, day)) = row.left_by_staff
        && row.stated.status.allows_more_than(status_by_hand)
    {
        return Err(WriteError::OverrulesHand(code.clone(), day));
    }
    // A list of current licensees often has the suspended ones too. Only the list that gave a
    // status may take it back.
    let is_sanction = earlier_status <= LicenseStatus::UnderReview
        || matches!(
            earlier_status,
            LicenseStatus::Probation | LicenseStatus::Restricted
        );
    let is_own_word = earlier.stated.is_status_assumed && earlier.source == row.source;
    if row.stated.is_status_assumed
        && row.status().allows_more_than(earlier_status)
        && is_sanction
        && !is_own_word
    {
        return Err(WriteError::AssumedOverSanction(
            code.clone(),
            earlier_status.label(),
        ));
    }
    Ok(())
}

/// The earlier statement's actions. When the board improves a status, it has ended the open-ended
/// action behind it.
fn actions_still_standing(earlier: &Statement, new_status: LicenseStatus) -> Vec<BoardAction> {
    let mut actions = earlier.actions.clone();
    for action in &mut actions {
        let was_behind_status = action.kind.status() == Some(earlier.status);
        if was_behind_status && action.ends.is_none() && new_status.allows_more_than(earlier.status)
        {
            action.is_over = true;
        }
    }
    actions
}

/// A birth date on file stays when a later roster has none.
fn put_private_details(
    transaction: &mut Transaction,
    mut details: PrivateDetails,
) -> storage::Result<Change> {
    let earlier = PrivateDetails::get(transaction, &details.id())?;
    let is_unchanged = match earlier {
        Some(earlier) => {
            details.birth = details.birth.or(earlier.birth);
            details == earlier
        }
        None => details.is_empty(),
    };
    if is_unchanged {
        return Ok(Change::Unchanged);
    }
    details.put(transaction, None)?;
    Ok(Change::Changed)
}

/// What a person changes in a license.
pub struct Edit {
    pub code: LicenseCode,
    pub change: HandChange,
    /// The record's version that they saw, or `None` for a new license.
    pub version: Option<u64>,
    pub person: String,
}

pub enum HandChange {
    Restate {
        stated: Box<Statement>,
        /// The person knows that the NPI is on file under another name.
        allows_other_name: bool,
    },
    Withdraw,
    AddAction(BoardAction),
    /// Ends the action at this position in [`License::actions`]. It stays on the public record.
    EndAction(usize),
    /// Removes the action at this position in [`License::actions`], as one that was entered by
    /// mistake.
    RemoveAction(usize),
}

/// The license stays its roster's, if it has one.
pub fn edit_license(
    transaction: &mut Transaction,
    edit: Edit,
    grace: GraceDays,
) -> Result<(), WriteError> {
    let entry = transaction.get(&License::key(edit.code.as_str()))?;
    if entry.as_ref().map(|entry| entry.header.version) != edit.version {
        return Err(if edit.version.is_none() {
            WriteError::OnFile(edit.code)
        } else {
            WriteError::Overtaken
        });
    }
    let earlier: Option<License> = entry.map(|entry| entry.parse()).transpose()?;
    let origin = Origin::by_hand(&edit.person);
    let today = utc_date(transaction.time());

    let mut license = match (edit.change, earlier.clone()) {
        (
            HandChange::Restate {
                stated,
                allows_other_name,
            },
            earlier,
        ) => {
            if !allows_other_name {
                check_holder_name(transaction, &stated, earlier.as_ref())?;
            }
            restated_by_hand(
                License::new(*stated, String::new(), origin.clone(), today),
                earlier,
            )
        }
        (_, None) => return Err(WriteError::NotOnFile(format!("license {}", edit.code))),
        (HandChange::Withdraw, Some(mut license)) => {
            license.withdrawn_on = Some(today);
            license.left_by_staff =
                Some((license.stated.status.min(LicenseStatus::Inactive), today));
            license
        }
        (HandChange::AddAction(action), Some(mut license)) => {
            license.staff_actions.push(action);
            license
        }
        (HandChange::EndAction(position), Some(mut license)) => {
            let (actions, at) = locate_action(&mut license, position)?;
            end_action(&mut actions[at], today);
            license
        }
        (HandChange::RemoveAction(position), Some(mut license)) => {
            let (actions, at) = locate_action(&mut license, position)?;
            actions.remove(at);
            license
        }
    };
    license.origin = origin;
    license.last_stored = today;
    license.apply_dates(today, grace);
    Ok(store_license(transaction, &mut license, earlier.as_ref())?)
}

/// One wrong digit in an NPI would otherwise lend a stranger this license.
fn check_holder_name(
    records: &impl Records,
    stated: &Statement,
    earlier: Option<&License>,
) -> Result<(), WriteError> {
    let Some(npi) = stated.npi else { return Ok(()) };
    if earlier.and_then(License::npi) == Some(npi) {
        return Ok(());
    }
    let holder = Provider::gather(records, &[Subject::Npi(npi)])?;
    match holder.names().first() {
        Some((last, first)) if !holder.has_surname(&stated.last_name) => Err(
            WriteError::OtherHolder(format!("{first} {last}").trim().into()),
        ),
        _ => Ok(()),
    }
}

fn restated_by_hand(mut license: License, earlier: Option<License>) -> License {
    license.left_by_staff = Some((license.stated.status, license.last_stored));
    license.stated.updated_at = None;
    if let Some(earlier) = earlier {
        let was_dated = earlier
            .stated
            .created_at
            .or(earlier.stated.updated_at)
            .is_some();
        license.stated.created_at = was_dated.then(|| earlier.created_at());
        license.stated.actions = actions_still_standing(&earlier.stated, license.stated.status);
        license.first_stored = earlier.first_stored;
        license.source = earlier.source;
        license.staff_actions = earlier.staff_actions;
        license.date_effects = earlier.date_effects;
    }
    license
}

/// Gives the list that holds the action at a position in [`License::actions`], and its position in
/// that list.
fn locate_action(
    license: &mut License,
    position: usize,
) -> Result<(&mut Vec<BoardAction>, usize), WriteError> {
    match position.checked_sub(license.stated.actions.len()) {
        None => Ok((&mut license.stated.actions, position)),
        Some(at) if at < license.staff_actions.len() => Ok((&mut license.staff_actions, at)),
        Some(_) => Err(WriteError::NotOnFile("such board action".into())),
    }
}

fn end_action(action: &mut BoardAction, today: Date) {
    if action.has_ended(today) {
        return;
    }
    if action.starts.is_none_or(|first_day| first_day < today) {
        action.ends = today.yesterday().ok();
    } else {
        action.ends = None;
        action.is_over = true;
    }
}

/// Withdraws a license that its roster no longer lists.
pub fn withdraw_license(transaction: &mut Transaction, code: &LicenseCode) -> storage::Result<()> {
    let today = utc_date(transaction.time());
    amend_license(transaction, code, |license| {
        license.withdrawn_on = Some(today)
    })
}

/// Changes a license on file, links it to its NPI again, and publishes the result. Does nothing if
/// it is not on file.
pub fn amend_license(
    transaction: &mut Transaction,
    code: &LicenseCode,
    amend: impl FnOnce(&mut License),
) -> storage::Result<()> {
    let Some(earlier) = License::get(transaction, code.as_str())? else {
        return Ok(());
    };
    let mut license = earlier.clone();
    amend(&mut license);
    store_license(transaction, &mut license, Some(&earlier))
}

/// Links a license to its NPI again, after a change to the facts that the link rests on.
pub(super) fn relink_license(
    transaction: &mut Transaction,
    license: &License,
) -> storage::Result<()> {
    store_license(transaction, &mut license.clone(), Some(license))
}

/// Links the license to its NPI. If it then differs from `earlier`, stores it and publishes whom it
/// concerns.
fn store_license(
    transaction: &mut Transaction,
    license: &mut License,
    earlier: Option<&License>,
) -> storage::Result<()> {
    license.holder = registry::link(transaction, license)?;
    if earlier == Some(license) {
        return Ok(());
    }
    license.put(transaction, None)?;
    let code = &license.stated.code;
    match earlier.map(License::npi) {
        Some(Some(former)) if Some(former) != license.npi() => publish_holder(transaction, former)?,
        Some(None) if license.npi().is_some() => publish_unlinked(transaction, code)?,
        _ => {}
    }
    publish_subject(transaction, &license.subject())
}
