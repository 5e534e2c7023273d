//! A license, as its board stated it.

use std::{ops::Range, sync::Arc};

use jiff::civil::Date;
use serde::{Deserialize, Serialize};

use super::{ABOUT, LicenseCode, Npi, Subject, linking::CLAIM};
use crate::{
    ledger::{Record, Snapshot},
    search::{Field, Pattern, Query, Terms},
    store::{Origin, Result},
};

const SOURCE: Field = Field::named("license.source");
/// The month in which an active license expires.
const EXPIRES: Field = Field::named("license.expires");

/// The statuses that MLVS can publish.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Status {
    Active,
    ActiveWithRestrictions,
    Expired,
    Revoked,
    Deceased,
}

impl Status {
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "ACTIVE",
            Self::ActiveWithRestrictions => "ACTIVE_WITH_RESTRICTIONS",
            Self::Expired => "EXPIRED",
            Self::Revoked => "REVOKED",
            Self::Deceased => "DECEASED",
        }
    }
}

/// Why a license on file has no MLVS document.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Withheld {
    UnknownStatus,
    /// The operator has classed the board's word as merely not active.
    NotActive,
    NoStatus,
    ConflictingRows,
    UnreadableRow,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Published(Status),
    Withheld(Withheld),
}

impl Verdict {
    /// Whether it leaves the holder in better standing than the other does.
    pub fn allows_more_than(self, other: Self) -> bool {
        let rank = |verdict| match verdict {
            Self::Published(Status::Active) => 4,
            Self::Published(Status::ActiveWithRestrictions) => 3,
            Self::Published(Status::Expired) | Self::Withheld(Withheld::NotActive) => 2,
            Self::Withheld(_) => 1,
            Self::Published(Status::Revoked | Status::Deceased) => 0,
        };
        rank(self) > rank(other)
    }

    pub fn name(self) -> &'static str {
        if let Self::Published(status) = self { status.name() } else { "WITHHELD" }
    }

    pub fn is_active(self) -> bool {
        matches!(self, Self::Published(Status::Active | Status::ActiveWithRestrictions))
    }
}

/// What a roster says of one license.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Statement {
    pub code: LicenseCode,
    pub first_name: String,
    pub last_name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub former_last_name: Option<String>,
    pub credential: String,
    pub verdict: Verdict,
    /// The status in the board's own words.
    pub board_status: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub npi: Option<Npi>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub issued_by: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date_issued: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub date_expires: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<Date>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub updated_at: Option<Date>,
}

impl Statement {
    /// Says why the license has no MLVS document, if it has none.
    pub fn withheld_because(&self) -> Option<String> {
        let Verdict::Withheld(reason) = self.verdict else { return None };
        Some(match reason {
            Withheld::UnknownStatus => format!("the board's status {:?} has no MLVS equivalent", self.board_status),
            Withheld::NotActive => format!("the board's status is {:?}", self.board_status),
            Withheld::NoStatus => "the roster gives no status".into(),
            Withheld::ConflictingRows => "the roster's rows for this license disagree".into(),
            Withheld::UnreadableRow => "the roster's row for this license could not be read".into(),
        })
    }
}

/// How a license came to be known as an NPI's.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Link {
    Roster,
    /// By state, number and surname, in NPPES.
    Matched,
    Confirmed,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct License {
    pub stated: Statement,
    /// The id of the roster that listed it last. Only that roster can withdraw it by leaving it out.
    pub source: String,
    pub origin: Origin,
    /// The last NPI that a roster gave for this person.
    pub roster_npi: Option<Npi>,
    pub holder: Option<(Npi, Link)>,
    pub withdrawn_on: Option<Date>,
    /// How staff last left it by hand, and when. Only a row with a later date can make it any better.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub left_by_staff: Option<(Verdict, Date)>,
    /// The days on which a statement was first stored and last changed.
    pub first_stored: Date,
    pub last_stored: Date,
}

impl License {
    pub fn npi(&self) -> Option<Npi> {
        self.holder.map(|(npi, _)| npi)
    }

    pub fn subject(&self) -> Subject {
        self.npi().map_or_else(|| Subject::License(self.stated.code.clone()), Subject::Npi)
    }

    /// What is published, which for a withdrawn license is not what was last stated.
    pub fn verdict(&self) -> Verdict {
        if self.withdrawn_on.is_some() { Verdict::Withheld(Withheld::NotActive) } else { self.stated.verdict }
    }

    pub fn withheld_because(&self) -> Option<String> {
        let withdrawn = |on| {
            let how = match self.origin.person() {
                Some(_) => format!("it was withdrawn on {on}"),
                None => format!("the board's roster of {on} no longer lists it"),
            };
            format!("{how}; its last status was {:?}", self.stated.board_status)
        };
        self.withdrawn_on.map(withdrawn).or_else(|| self.stated.withheld_because())
    }

    pub fn created_at(&self) -> Date {
        self.stated.created_at.unwrap_or(self.first_stored.min(self.updated_at()))
    }

    pub fn updated_at(&self) -> Date {
        self.stated.updated_at.unwrap_or(self.last_stored)
    }

    pub fn all(snapshot: &Snapshot) -> Result<impl Iterator<Item = Result<Self>>> {
        Self::matching(snapshot, Query::kind(Self::KIND))
    }

    pub fn of_source(snapshot: &Snapshot, source: &str) -> Result<impl Iterator<Item = Result<Self>>> {
        Self::matching(snapshot, Query::Has(SOURCE, Pattern::Equal(source.into())))
    }

    /// The active licenses that expire from the month of the first day on, and before that of the last.
    pub fn expiring(months: Range<Date>) -> Query {
        Query::Has(EXPIRES, Pattern::Passing(month_of(months.start)..month_of(months.end), Arc::new(|_| true)))
    }

    fn matching(snapshot: &Snapshot, query: Query) -> Result<impl Iterator<Item = Result<Self>>> {
        Ok(snapshot.each(Self::SPACE, &query)?.map(|entry| entry?.parse()))
    }
}

fn month_of(day: Date) -> Vec<u8> {
    format!("{:04}{:02}", day.year().max(0), day.month()).into()
}

impl Record for License {
    const KIND: &str = "license";

    fn id(&self) -> String {
        self.stated.code.to_string()
    }

    fn describe(&self, terms: &mut Terms) {
        terms.add(SOURCE, &[self.source.as_bytes()]);
        if let Some(day) = self.stated.date_expires.filter(|_| self.verdict().is_active()) {
            terms.add(EXPIRES, &[&month_of(day)]);
        }
        self.npi().iter().for_each(|npi| terms.link(ABOUT, npi.as_str()));
        self.stated.code.claim().iter().for_each(|claim| terms.link(CLAIM, claim));
    }
}
