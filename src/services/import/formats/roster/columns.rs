//! The things that a roster's columns can hold, and which column holds which.

use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{
    Deserialize, Serialize,
    de::{IntoDeserializer, value},
};

use crate::services::import::table::{TableHeader, TableRow};

/// The serialized names are those of a mapping file's `[columns]`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Column {
    Code,
    State,
    LicenseType,
    /// Letters such as "M.D.". They give the profession only when nothing else does.
    Degree,
    Number,
    NumberPrefix,
    Status,
    /// The board's own addition to the status, such as a reason. It is published with the status.
    StatusDetail,
    /// Comments. They can change the status, and only staff see their text.
    Remarks,
    /// Any text in it restricts the license.
    Restrictions,
    Action,
    PastAction,
    ActionSummary,
    ActionStart,
    ActionEnd,
    ActionLink,
    FirstName,
    FirstAndMiddleName,
    MiddleName,
    LastName,
    Suffix,
    FormerLastName,
    FormerName,
    FullName,
    BusinessName,
    IsBusiness,
    Town,
    BirthDate,
    Credential,
    Npi,
    IssuedBy,
    DateIssued,
    DateRenewed,
    DateExpires,
    CreatedAt,
    UpdatedAt,
    // The rest are only in exclusion lists and staff lists.
    AddressState,
    /// Identifiers of several kinds, among which are NPIs.
    OtherNumbers,
    Owner,
    /// How long an exclusion lasts.
    Period,
    PreferredName,
    WaiverDate,
}

impl Column {
    /// Whether a roster may have several, which are then all read.
    pub fn may_repeat(self) -> bool {
        matches!(
            self,
            Self::LicenseType
                | Self::Degree
                | Self::StatusDetail
                | Self::Remarks
                | Self::Restrictions
                | Self::Action
                | Self::PastAction
                | Self::FormerLastName
                | Self::FormerName
                | Self::DateRenewed
        )
    }

    pub fn holds_names(self) -> bool {
        matches!(
            self,
            Self::FirstName
                | Self::MiddleName
                | Self::LastName
                | Self::Suffix
                | Self::FormerName
                | Self::FullName
                | Self::BusinessName
                | Self::Owner
                | Self::PreferredName
        )
    }

    pub fn holds_dates(self) -> bool {
        matches!(
            self,
            Self::DateIssued
                | Self::DateRenewed
                | Self::DateExpires
                | Self::CreatedAt
                | Self::UpdatedAt
                | Self::ActionStart
                | Self::ActionEnd
                | Self::BirthDate
        )
    }

    /// What a clerk would call it.
    pub fn label(self) -> &'static str {
        match self {
            Self::Code => "license code",
            Self::State => "issuing state",
            Self::LicenseType => "profession",
            Self::Degree => "degree",
            Self::Number => "license number",
            Self::NumberPrefix => "license number's prefix",
            Self::Status => "status",
            Self::StatusDetail => "reason for the status",
            Self::Remarks => "comments",
            Self::Restrictions => "restrictions",
            Self::Action => "board action",
            Self::PastAction => "past board action",
            Self::ActionSummary => "board action's summary",
            Self::ActionStart => "board action's start",
            Self::ActionEnd => "board action's end",
            Self::ActionLink => "link to the board's order",
            Self::FirstName => "first name",
            Self::FirstAndMiddleName => "first and middle name",
            Self::MiddleName => "middle name",
            Self::LastName => "last name",
            Self::Suffix => "name's suffix",
            Self::FormerLastName => "former last name",
            Self::FormerName => "former name",
            Self::FullName => "whole name",
            Self::BusinessName => "business's name",
            Self::IsBusiness => "mark of a business",
            Self::Town => "town",
            Self::BirthDate => "birth date or year",
            Self::Credential => "credential",
            Self::Npi => "NPI",
            Self::IssuedBy => "issuing board",
            Self::DateIssued => "date issued",
            Self::DateRenewed => "date renewed",
            Self::DateExpires => "expiration date",
            Self::CreatedAt => "date created",
            Self::UpdatedAt => "date updated",
            Self::AddressState => "state of the address",
            Self::OtherNumbers => "other numbers",
            Self::Owner => "owner",
            Self::Period => "length of the exclusion",
            Self::PreferredName => "preferred name",
            Self::WaiverDate => "date of a waiver",
        }
    }
}

impl fmt::Display for Column {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

impl FromStr for Column {
    type Err = value::Error;

    fn from_str(name: &str) -> Result<Self, value::Error> {
        Self::deserialize(name.into_deserializer())
    }
}

/// The positions of the columns that hold each thing. No list is empty.
#[derive(Default)]
pub struct RosterColumns(BTreeMap<Column, Vec<usize>>);

impl RosterColumns {
    /// Each column in use, with its heading or headings.
    pub fn headings(&self, header: &TableHeader) -> BTreeMap<Column, String> {
        let mut headings = BTreeMap::new();
        for (column, positions) in self.iter() {
            let texts: Vec<_> = positions
                .iter()
                .map(|&position| header.cells[position].as_str())
                .collect();
            headings.insert(column, texts.join(", "));
        }
        headings
    }

    pub fn add(&mut self, column: Column, position: usize) {
        let positions = self.0.entry(column).or_default();
        if !positions.contains(&position) {
            positions.push(position);
        }
    }

    pub fn set(&mut self, column: Column, position: usize) {
        self.0.insert(column, vec![position]);
    }

    pub fn remove(&mut self, column: Column) {
        self.0.remove(&column);
    }

    /// Takes away every meaning that the column at this position has.
    pub fn release(&mut self, position: usize) {
        self.0.retain(|_, positions| {
            positions.retain(|&own| own != position);
            !positions.is_empty()
        });
    }

    pub fn has(&self, column: Column) -> bool {
        self.0.contains_key(&column)
    }

    pub fn has_any(&self, columns: &[Column]) -> bool {
        columns.iter().any(|&column| self.has(column))
    }

    pub fn uses(&self, position: usize) -> bool {
        self.0
            .values()
            .any(|positions| positions.contains(&position))
    }

    pub fn iter(&self) -> impl Iterator<Item = (Column, &[usize])> {
        self.0
            .iter()
            .map(|(&column, positions)| (column, positions.as_slice()))
    }

    pub fn positions(&self, column: Column) -> &[usize] {
        self.0.get(&column).map_or(&[], Vec::as_slice)
    }

    /// Returns the row's cell in this column, which is empty if the file or the row lacks it.
    pub fn cell<'r>(&self, row: &'r TableRow, column: Column) -> &'r str {
        self.positions(column)
            .first()
            .map_or("", |&position| row.cell(position))
    }

    /// The filled cells of a column that may repeat.
    pub fn cells<'r>(&self, row: &'r TableRow, column: Column) -> impl Iterator<Item = &'r str> {
        self.positions(column)
            .iter()
            .map(|&position| row.cell(position))
            .filter(|cell| !cell.is_empty())
    }
}
