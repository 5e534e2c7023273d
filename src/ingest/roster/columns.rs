//! Which of a file's columns is which.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::vocabulary::VOCABULARY;
use crate::ingest::table::Row;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Column {
    Code,
    State,
    LicenseType,
    Number,
    NumberPrefix,
    Status,
    StatusDetail,
    FirstName,
    LastName,
    FormerLastName,
    FullName,
    BusinessName,
    IsBusiness,
    Credential,
    Npi,
    IssuedBy,
    DateIssued,
    DateExpires,
    CreatedAt,
    UpdatedAt,
}

impl std::fmt::Display for Column {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.serialize(formatter)
    }
}

/// For each column, the positions of the headings that name it best.
#[derive(Default)]
pub struct Columns(pub BTreeMap<Column, Vec<usize>>);

impl Columns {
    pub fn of(headings: &[String]) -> Self {
        let mut ranked = BTreeMap::<Column, (usize, Vec<usize>)>::new();
        for (at, heading) in headings.iter().enumerate().filter(|(_, heading)| heading.len() < 80) {
            for &(column, tier) in VOCABULARY.columns(heading) {
                let (best, positions) = ranked.entry(column).or_insert((tier, Vec::new()));
                if tier < *best {
                    (*best, *positions) = (tier, Vec::new());
                }
                positions.extend((tier == *best).then_some(at));
            }
        }
        Self(ranked.into_iter().map(|(column, (_, positions))| (column, positions)).collect())
    }

    pub fn has(&self, column: Column) -> bool {
        self.0.contains_key(&column)
    }

    pub fn positions(&self, column: Column) -> &[usize] {
        self.0.get(&column).map_or(&[], Vec::as_slice)
    }

    /// Empty if the file or the row lacks it.
    pub fn cell<'r>(&self, row: &'r Row, column: Column) -> &'r str {
        self.positions(column).first().map_or("", |&at| row.cell(at))
    }
}
