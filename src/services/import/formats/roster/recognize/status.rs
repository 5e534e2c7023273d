//! Decides which column of a roster is the status, and which only qualify it.

use super::Recognizer;
use crate::services::import::formats::roster::{Column, vocabulary::statuses};

impl Recognizer<'_> {
    /// Leaves one column as the status. Any other that holds statuses qualifies it.
    pub(super) fn settle_status(&mut self) {
        let named = self.found.columns.positions(Column::Status).to_vec();
        let unnamed: Vec<_> = self
            .unexplained()
            .filter(|&position| self.values[position].are_only_statuses())
            .collect();
        let mapped_or_known =
            |value: &str| self.mapping.status(value).is_some() || statuses::status(value).is_some();
        let understood = |position: usize| self.values[position].count(mapped_or_known);
        let tier = |position: usize| {
            let own = self.headings[position]
                .candidates
                .iter()
                .find(|candidate| candidate.column == Column::Status);
            own.map_or((true, usize::MAX), |candidate| {
                (candidate.is_loose, candidate.tier)
            })
        };
        let mut candidates: Vec<_> = named.iter().chain(&unnamed).copied().collect();
        if self.is_mapped(Column::Status) {
            candidates.retain(|position| named.contains(position));
        }
        // A column that is mostly empty, such as a reason, is not the status however well its words
        // are known.
        candidates.retain(|&position| {
            named.contains(&position) || self.values[position].is_mostly_filled()
        });
        let rank = |position: usize| {
            let values = &self.values[position];
            (
                !(values.is_mostly_filled() && values.mostly(mapped_or_known)),
                tier(position),
            )
        };
        candidates
            .sort_by_key(|&position| (rank(position), std::cmp::Reverse(understood(position))));
        let Some(&status) = candidates.first() else {
            return self.fall_back_on_a_detail();
        };

        self.found.columns.set(Column::Status, status);
        if !named.contains(&status) {
            self.found.by_values.push(Column::Status);
        }
        for other in named
            .iter()
            .chain(&unnamed)
            .copied()
            .filter(|&other| other != status)
        {
            let values = &self.values[other];
            if values.cells == self.values[status].cells
                || values.are_codes_for(&self.values[status])
            {
                self.reserved[other] = true;
            } else if named.contains(&other) && rank(other) == rank(status) {
                self.found.columns.add(Column::Status, other);
            } else {
                self.found.columns.add(Column::StatusDetail, other);
            }
        }
    }

    /// A column of Active and Expired is the status, even if it is called "Reason" or "Notes".
    fn fall_back_on_a_detail(&mut self) {
        let columns = &self.found.columns;
        let details = [Column::StatusDetail, Column::Remarks]
            .map(|column| columns.positions(column))
            .concat();
        let holds_statuses = |&position: &usize| {
            let values = &self.values[position];
            !self.reserved[position] && values.is_mostly_filled() && values.are_only_statuses()
        };
        if let Some(position) = details.into_iter().find(holds_statuses)
            && self.lacks(Column::Status)
        {
            self.found.columns.release(position);
            self.found.columns.set(Column::Status, position);
            self.found.by_values.push(Column::Status);
        }
    }
}
