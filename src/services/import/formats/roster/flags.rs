//! Columns whose heading is itself a statement about the license, such as "Suspended" or "Eligible
//! to Practice".

use super::{
    Column, RosterLayout,
    row::RowReader,
    status::RowStatus,
    values::ColumnValues,
    vocabulary::{
        headings::{self, Heading},
        statuses::{self, Remark},
    },
};
use crate::{
    domain::registry::{ActionKind, BoardAction, LicenseStatus},
    services::import::{dates, table::TableRow},
};

/// A column whose heading is a statement about the license.
pub struct Flag {
    pub position: usize,
    pub kind: FlagKind,
}

#[derive(Clone, Copy, PartialEq)]
pub enum FlagKind {
    /// Unchecked, the license is inactive. It serves as the status in a roster that has no other.
    Active,
    /// Checked, or with a date that has come, the license has this status.
    Status(LicenseStatus),
    /// Holds the day on which this status ends.
    EndOf(LicenseStatus),
    /// Anything in it may mean trouble, as under "Abuse Finding".
    Warning,
    /// Unchecked, it may mean trouble, as under "Eligible to Practice".
    Permission,
    /// With this mark, the row is not for the public, as with a "No" under "Publish".
    Withholding(bool),
}

impl FlagKind {
    pub fn of(text: &str, heading: &Heading, values: &ColumnValues) -> Option<Self> {
        let words = super::heading_pieces(text).join(" ");
        let is_check_boxes = values.is_empty() || values.are_check_boxes();
        if let Some(mark) = headings::mark_that_withholds(text)
            && values.are_check_boxes()
        {
            return Some(Self::Withholding(mark));
        }
        if heading.is_about_the_past() {
            return None;
        }
        if heading.is_a_permission() {
            return is_check_boxes.then_some(Self::Permission);
        }
        if heading.is_a_warning() {
            return Some(Self::Warning);
        }
        if heading.is_about_something_else() {
            return None;
        }
        let status = statuses::named_in(&words).into_iter().min()?;
        if status == LicenseStatus::Active {
            // "Active Duty" is not about the license, and "Active Complaint" says the opposite.
            return (values.are_check_boxes() && heading.says_only_active())
                .then_some(Self::Active);
        }
        let is_sanction = status.is_grave() || ActionKind::imposing(status).is_some();
        let holds_statuses =
            values.any(|value| statuses::status(value) == Some(LicenseStatus::Active));
        // An "Exp" column that is no license's expiration is about some other paper.
        let holds_lapses = !words.contains("exp") && (values.is_empty() || values.are_dates());
        if holds_statuses || !(is_sanction || values.are_check_boxes() || holds_lapses) {
            return None;
        }
        let holds_end_dates = ["end", "through", "until", "expiration"]
            .iter()
            .any(|word| heading.has(word));
        Some(if holds_end_dates {
            Self::EndOf(status)
        } else {
            Self::Status(status)
        })
    }

    pub fn gives_an_action(self) -> bool {
        match self {
            Self::Status(status) | Self::EndOf(status) => ActionKind::imposing(status).is_some(),
            _ => false,
        }
    }
}

impl RosterLayout {
    /// Returns the heading of a column that marks the row as not for the public.
    pub(super) fn withheld_by(&self, row: &TableRow) -> Option<&str> {
        let withholds = |flag: &&Flag| {
            let cell = row.cell(flag.position);
            match flag.kind {
                FlagKind::Withholding(mark) => {
                    !cell.is_empty() && statuses::check_box(cell) != Some(!mark)
                }
                _ => false,
            }
        };
        let flag = self.recognition.flags.iter().find(withholds)?;
        Some(&self.header.cells[flag.position])
    }
}

impl RowReader<'_> {
    /// Gives the board actions that the row's flags make, and applies the other flags to `status`.
    pub(super) fn flagged_actions(&mut self, status: &mut RowStatus) -> Vec<BoardAction> {
        let mut actions: Vec<BoardAction> = Vec::new();
        let mut checked_now = Vec::new();
        for &Flag { position, kind } in &self.roster.recognition.flags {
            let cell = self.row.cell(position);
            if cell.is_empty() || dates::is_placeholder(cell) {
                continue;
            }
            let Some(action_kind) = self.apply_flag(position, kind, status) else {
                continue;
            };
            if actions.iter().all(|action| action.kind != action_kind) {
                actions.push(BoardAction::of_kind(action_kind));
            }
            if !dates::looks_like_a_date(cell) {
                checked_now.push(action_kind);
                continue;
            }
            let day = self.date_at(position, Column::ActionStart);
            for action in actions
                .iter_mut()
                .filter(|action| action.kind == action_kind)
            {
                let own_day = if matches!(kind, FlagKind::EndOf(_)) {
                    &mut action.ends
                } else {
                    &mut action.starts
                };
                *own_day = own_day.or(day);
            }
        }
        // An end date may be left over from an earlier action of the same kind.
        for action in &mut actions {
            let is_contradicted =
                checked_now.contains(&action.kind) && action.has_ended(self.context.today);
            if is_contradicted || action.ends < action.starts {
                action.ends = None;
            }
        }
        actions
    }

    /// Gives the kind of action that a filled cell stands for, or else applies it to `status`.
    fn apply_flag(
        &self,
        position: usize,
        kind: FlagKind,
        status: &mut RowStatus,
    ) -> Option<ActionKind> {
        let cell = self.row.cell(position);
        let is_checked = statuses::check_box(cell);
        let is_date = dates::looks_like_a_date(cell);
        let meaning = match (kind, is_checked) {
            (FlagKind::Active, Some(false)) if status.status.is_active() => {
                Remark::Says(LicenseStatus::Inactive)
            }
            (FlagKind::Withholding(mark), _) if is_checked == Some(!mark) => return None,
            (FlagKind::Withholding(_), _) | (FlagKind::Permission, Some(false)) => Remark::Unclear,
            (FlagKind::Active | FlagKind::Permission, _) | (_, Some(false)) => return None,
            (FlagKind::Warning, None) if !is_date => statuses::remark(cell),
            (FlagKind::Warning, _) => Remark::Unclear,
            (FlagKind::Status(named) | FlagKind::EndOf(named), _) => {
                if is_checked.is_none() && !is_date && statuses::remark(cell) != Remark::Says(named)
                {
                    Remark::Unclear
                } else if let Some(action_kind) = ActionKind::imposing(named) {
                    return Some(action_kind);
                } else if !is_date || named == LicenseStatus::Deceased {
                    Remark::Says(named)
                } else if dates::is_after(cell, self.context.today)
                    || matches!(kind, FlagKind::EndOf(_))
                {
                    return None;
                } else {
                    // The holder may have come back since, and the status column would then be
                    // right.
                    Remark::Unclear
                }
            }
        };
        // One answer then settles every row, whatever its date.
        let value = if is_date { "a date" } else { cell };
        let text = format!("{}: {value}", self.roster.header.cells[position]);
        status.qualify(&text, position, meaning, &self.roster.mapping);
        None
    }
}
