//! Signs, within one file, that it is not the whole list.

use std::collections::BTreeSet;

use crate::domain::registry::{Exclusion, plain};

/// A list in alphabetical order with at least this many rows reaches these letters, all but surely.
const LEAST_REACH: [(usize, &str); 4] = [(50_000, "zu"), (1_500, "z"), (150, "w"), (30, "n")];
/// With this many rows, a national list has more than [`FEW_STATES`].
const ROWS_FOR_MANY_STATES: usize = 1_000;
const FEW_STATES: usize = 3;

/// Why the files of an import are not the whole list. The texts follow the word "because".
#[derive(Clone, thiserror::Error, Debug)]
pub enum ListGap {
    #[error("the file was cut short: it ends in the middle of a row")]
    CutInARow,
    #[error("{0} of its rows or sheets could not be read")]
    Unreadable(u64),
    #[error("a spreadsheet has rounded the file's NPIs")]
    RoundedNpis,
    #[error("the file seems to be cut short: its names stop before the end of the alphabet")]
    StopsEarly,
    #[error("the file seems to be cut short: it lacks the last rows of the one before it")]
    LacksLastRows,
    #[error("the file seems to be an extract: it has only addresses in {0}")]
    Extract(String),
    #[error("the file has no exclusions")]
    Empty,
}

impl ListGap {
    /// Whether it is only an inference, which the operator can overrule.
    pub fn is_inferred(&self) -> bool {
        matches!(
            self,
            Self::StopsEarly | Self::LacksLastRows | Self::Extract(_)
        )
    }
}

/// Follows the names and states of a file's rows.
#[derive(Default)]
pub struct WholenessSigns {
    rows: usize,
    states: BTreeSet<String>,
    /// The last stretch of rows in alphabetical order: its length, and its first and last name.
    run_length: usize,
    run_start: String,
    run_end: String,
    was_out_of_order: bool,
}

impl WholenessSigns {
    pub fn observe(&mut self, exclusion: &Exclusion) {
        self.rows += 1;
        if !exclusion.state.is_empty() && self.states.len() <= FEW_STATES {
            self.states.insert(exclusion.state.clone());
        }
        let names = [
            &exclusion.last_name,
            &exclusion.whole_name,
            &exclusion.business_name,
        ];
        let Some(name) = names
            .map(|name| plain(name))
            .into_iter()
            .find(|name| !name.is_empty())
        else {
            return;
        };
        // Programs sort punctuation in different ways, so only the first letter counts, and one
        // stray row does not end the stretch.
        let is_out_of_order = name.chars().next() < self.run_end.chars().next();
        if is_out_of_order && !std::mem::replace(&mut self.was_out_of_order, true) {
            return;
        }
        if is_out_of_order || self.run_length == 0 {
            self.run_length = 0;
            self.run_start.clone_from(&name);
        }
        self.was_out_of_order = false;
        self.run_length += 1;
        self.run_end = name;
    }

    pub fn stops_early(&self) -> Option<ListGap> {
        let (_, reach) = LEAST_REACH
            .iter()
            .find(|(rows, _)| self.run_length >= *rows)?;
        let stops_early = self.run_start.as_str() < "c" && self.run_end.as_str() < *reach;
        stops_early.then_some(ListGap::StopsEarly)
    }

    /// Judges a list that should be of the whole country.
    pub fn is_extract(&self) -> Option<ListGap> {
        let most_in_an_extract = if self.rows >= ROWS_FOR_MANY_STATES {
            FEW_STATES
        } else {
            1
        };
        let states: Vec<_> = self.states.iter().map(String::as_str).collect();
        let is_extract = (1..=most_in_an_extract).contains(&states.len());
        is_extract.then(|| ListGap::Extract(states.join(" and ")))
    }
}
