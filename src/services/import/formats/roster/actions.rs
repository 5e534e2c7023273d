//! The board actions that a row lists.

use jiff::civil::Date;

use super::{
    Column,
    row::RowReader,
    status::{RowStatus, single_spaced},
    vocabulary::statuses::{self, Discipline, Remark},
};
use crate::{
    domain::registry::{ActionKind, BoardAction, OrderLink},
    services::import::report::WarningKind,
};

impl RowReader<'_> {
    /// Gives the row's actions. What is unclear about one, or is a status and no action, is applied
    /// to `status`.
    pub(super) fn actions(&mut self, status: &mut RowStatus) -> Vec<BoardAction> {
        let mut actions = self.described_actions(status);
        let columns = self.roster.columns();
        for text in columns.cells(self.row, Column::PastAction) {
            if let Some(past) = past_action(text) {
                actions.push(past);
            }
        }
        for &position in columns.positions(Column::Restrictions) {
            actions.extend(self.restriction(position, status));
        }
        actions.extend(self.flagged_actions(status));
        actions
    }

    /// Whatever a column of restrictions says is one, unless it says that there is none or may mean
    /// something graver.
    fn restriction(&self, position: usize, status: &mut RowStatus) -> Option<BoardAction> {
        let text = single_spaced(self.row.cell(position));
        let meaning = statuses::remark(&text);
        let kind = match meaning {
            Remark::Harmless if statuses::check_box(&text) != Some(true) => return None,
            Remark::Says(said) => ActionKind::imposing(said),
            Remark::Unclear
                if statuses::named_in(&text)
                    .iter()
                    .any(|named| !named.is_active()) =>
            {
                None
            }
            Remark::Harmless | Remark::Unclear => Some(ActionKind::Restriction),
        };
        if kind.is_none() {
            status.qualify(&text, position, meaning, &self.roster.mapping);
        }
        Some(BoardAction {
            summary: summary_of(&text, None),
            ..BoardAction::of_kind(kind?)
        })
    }

    fn described_actions(&mut self, status: &mut RowStatus) -> Vec<BoardAction> {
        let columns = self.roster.columns();
        let mut cells = Vec::new();
        for &position in columns.positions(Column::Action) {
            let text = single_spaced(self.row.cell(position));
            let meaning = statuses::discipline(&text);
            if meaning != Discipline::None {
                cells.push((position, text, meaning));
            }
        }
        let summary = self
            .text(Column::ActionSummary)
            .filter(|text| statuses::check_box(text).is_none());
        if cells.is_empty() && summary.is_none() {
            return Vec::new();
        }
        let mut dated = BoardAction {
            starts: self.date(Column::ActionStart),
            ends: self.date(Column::ActionEnd),
            order: self.order_link(),
            ..BoardAction::of_kind(ActionKind::Other)
        };
        // Boards write 12/31/99 for "no end", and an end before the start would void the action.
        let is_indefinite = columns.cell(self.row, Column::ActionEnd) == "12/31/99";
        if dated.ends.is_some() && (is_indefinite || dated.ends < dated.starts) {
            dated.ends = None;
            let cause = "the board action's end was left out, since it lies before its start or \
                         stands for none";
            self.report.warn(WarningKind::BadDate, self.place, cause);
        }
        let has_ended = dated.has_ended(self.context.today);

        // A summary gives the kind only where no other column does, since it may tell of the
        // offense instead.
        let is_vague = |meaning: &Discipline| *meaning == Discipline::Action(ActionKind::Other);
        let summary_position = columns.positions(Column::ActionSummary).first();
        if let Some((summary, &position)) = summary.as_ref().zip(summary_position) {
            let meaning = statuses::discipline(summary);
            let is_sanction =
                matches!(meaning, Discipline::Action(kind) if kind.status().is_some());
            let may_be_sanction = is_sanction
                || meaning == Discipline::Unclear && statuses::may_name_a_sanction(summary);
            let has_sanction = cells.iter().any(
                |(.., own)| matches!(own, Discipline::Action(kind) if kind.status().is_some()),
            );
            if cells.is_empty() || may_be_sanction && cells.iter().all(|(.., own)| is_vague(own)) {
                cells = vec![(position, summary.clone(), meaning)];
            } else if may_be_sanction && !has_sanction && !has_ended {
                status.qualify(summary, position, Remark::Unclear, &self.roster.mapping);
            }
        }

        let mut actions = Vec::new();
        for (position, text, meaning) in cells {
            let mut action = BoardAction {
                summary: summary_of(&text, summary.as_deref()),
                ..dated.clone()
            };
            let mapped = self
                .roster
                .mapping
                .status(&format!("{}/{text}", status.main_word));
            match (mapped, meaning) {
                (Some(mapped), _) => match ActionKind::imposing(mapped) {
                    Some(kind) => action.kind = kind,
                    None => status.status = status.status.min(mapped),
                },
                (None, Discipline::None) => continue,
                (None, Discipline::Action(kind)) => action.kind = kind,
                (None, Discipline::Past) => action.is_over = action.ends.is_none(),
                (None, Discipline::Status(_) | Discipline::Unclear) if has_ended => {
                    action.summary = None
                }
                (None, Discipline::Status(said)) => {
                    status.qualify(&text, position, Remark::Says(said), &self.roster.mapping)
                }
                (None, Discipline::Unclear) => {
                    status.qualify(&text, position, Remark::Unclear, &self.roster.mapping);
                    // Text that nobody has read may not be meant for the public.
                    action.summary = None;
                    status.remarks.push(text);
                }
            }
            actions.push(action);
        }
        actions
    }

    fn order_link(&mut self) -> Option<OrderLink> {
        let text = self.text(Column::ActionLink)?;
        let parsed = text.parse();
        if let Err(fault) = &parsed {
            let cause = format!("the link to the board's order, {text:?}, was left out: {fault}");
            self.report.warn(WarningKind::Untidy, self.place, cause);
        }
        parsed.ok()
    }
}

/// The board's words for an action, with its summary. A mere check mark has none.
fn summary_of(text: &str, summary: Option<&str>) -> Option<String> {
    let is_only_the_kind = ActionKind::ALL
        .iter()
        .any(|kind| kind.label().eq_ignore_ascii_case(text));
    let adds_nothing =
        statuses::check_box(text).is_some() || is_only_the_kind || Some(text) == summary;
    match summary {
        Some(summary) if adds_nothing => Some(summary.into()),
        Some(summary) => Some(format!("{text}: {summary}")),
        None if adds_nothing => None,
        None => Some(text.into()),
    }
}

fn past_action(text: &str) -> Option<BoardAction> {
    let kind = match statuses::discipline(text) {
        Discipline::None => return None,
        Discipline::Action(kind) => kind,
        Discipline::Past | Discipline::Status(_) | Discipline::Unclear => ActionKind::Other,
    };
    let summary = summary_of(&single_spaced(text), None);
    Some(BoardAction {
        is_over: kind.status().is_some(),
        summary,
        ..BoardAction::of_kind(kind)
    })
}

/// Puts all of a license's actions in order, and ends the open-ended ones that later events have
/// overtaken.
///
/// A reinstatement ends every sanction before it. A renewal ends only those under which no board
/// renews a license as active, so a probation outlasts it. `renewed_as_active` is the day of the
/// last such renewal.
pub fn settle_actions(actions: &mut Vec<BoardAction>, renewed_as_active: Option<Date>) {
    actions.sort();
    actions.dedup();
    // A check mark says nothing that a described action does not.
    let check_mark = BoardAction::of_kind(ActionKind::Other);
    if actions.len() > 1 {
        actions.retain(|action| *action != check_mark);
    }
    let is_reinstatement = |action: &&BoardAction| action.kind == ActionKind::Reinstatement;
    let reinstatements: Vec<_> = actions
        .iter()
        .filter(is_reinstatement)
        .filter_map(|action| action.starts)
        .collect();
    for action in actions.iter_mut().filter(|action| action.ends.is_none()) {
        let Some((imposed, starts)) = action.kind.status().zip(action.starts) else {
            continue;
        };
        if let Some(reinstated) = reinstatements.iter().find(|&&day| day > starts) {
            action.ends = reinstated.yesterday().ok();
        } else if imposed.is_grave() && renewed_as_active.is_some_and(|renewed| renewed > starts) {
            action.is_over = true;
        }
    }
}
