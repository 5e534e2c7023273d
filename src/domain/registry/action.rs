//! What a board has ordered about a license. Everything here is public.

use std::fmt;

use jiff::civil::Date;
use serde::{Deserialize, Serialize};
use url::Url;

use super::LicenseStatus;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ActionKind {
    Revocation,
    Suspension,
    Surrender,
    Probation,
    Restriction,
    Reprimand,
    Fine,
    Reinstatement,
    Other,
}

impl ActionKind {
    pub const ALL: [Self; 9] = [
        Self::Suspension,
        Self::Probation,
        Self::Restriction,
        Self::Revocation,
        Self::Surrender,
        Self::Reprimand,
        Self::Fine,
        Self::Reinstatement,
        Self::Other,
    ];

    pub fn label(self) -> &'static str {
        match self {
            Self::Revocation => "Revocation",
            Self::Suspension => "Suspension",
            Self::Surrender => "Surrender",
            Self::Probation => "Probation",
            Self::Restriction => "Restriction",
            Self::Reprimand => "Reprimand",
            Self::Fine => "Fine",
            Self::Reinstatement => "Reinstatement",
            Self::Other => "Board action",
        }
    }

    /// The status that it gives a license while it is in force. A reprimand or a fine changes no
    /// status.
    pub fn status(self) -> Option<LicenseStatus> {
        match self {
            Self::Revocation => Some(LicenseStatus::Revoked),
            Self::Suspension => Some(LicenseStatus::Suspended),
            Self::Surrender => Some(LicenseStatus::Surrendered),
            Self::Probation => Some(LicenseStatus::Probation),
            Self::Restriction => Some(LicenseStatus::Restricted),
            Self::Reprimand | Self::Fine | Self::Reinstatement | Self::Other => None,
        }
    }

    pub fn imposing(status: LicenseStatus) -> Option<Self> {
        Self::ALL
            .into_iter()
            .find(|kind| kind.status() == Some(status))
    }
}

/// The address of a board's order. It is always a web address, so a page can link to it safely.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(transparent)]
pub struct OrderLink(Url);

#[derive(Debug, thiserror::Error)]
#[error("it is not a web address that starts with https:// or http://")]
pub struct NotAWebAddress;

impl std::str::FromStr for OrderLink {
    type Err = NotAWebAddress;

    fn from_str(text: &str) -> Result<Self, NotAWebAddress> {
        match Url::parse(text) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(Self(url)),
            _ => Err(NotAWebAddress),
        }
    }
}

impl fmt::Display for OrderLink {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct BoardAction {
    /// The first day on which it is in force. Without one, it is in force at once.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub starts: Option<Date>,
    /// The last day on which it is in force.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ends: Option<Date>,
    pub kind: ActionKind,
    /// It has ended, though no source says on which day.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_over: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub summary: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub order: Option<OrderLink>,
}

impl BoardAction {
    pub fn of_kind(kind: ActionKind) -> Self {
        Self {
            starts: None,
            ends: None,
            kind,
            is_over: false,
            summary: None,
            order: None,
        }
    }

    pub fn has_ended(&self, today: Date) -> bool {
        self.is_over || self.ends.is_some_and(|last_day| last_day < today)
    }

    /// The status that it gives its license on that day, if any.
    pub fn status_on(&self, today: Date) -> Option<LicenseStatus> {
        let has_started = self.starts.is_none_or(|first_day| first_day <= today);
        if has_started && !self.has_ended(today) {
            self.kind.status()
        } else {
            None
        }
    }

    /// The next day after `today` on which it starts or stops changing its license's status.
    pub fn next_change(&self, today: Date) -> Option<Date> {
        if self.is_over || self.kind.status().is_none() {
            return None;
        }
        let day_after_end = self.ends.and_then(|last_day| last_day.tomorrow().ok());
        [self.starts, day_after_end]
            .into_iter()
            .flatten()
            .filter(|&day| day > today)
            .min()
    }

    /// Its kind and dates, such as "Suspension, from 2026-03-01 through 2026-08-31".
    pub fn heading(&self) -> String {
        let kind = self.kind.label();
        let ending = if self.is_over { ", since ended" } else { "" };
        match (self.starts, self.ends) {
            (Some(starts), Some(ends)) => format!("{kind}, from {starts} through {ends}"),
            (Some(starts), None) if self.kind.status().is_some() => {
                format!("{kind}, from {starts}{ending}")
            }
            (Some(starts), None) => format!("{kind}, on {starts}"),
            (None, Some(ends)) => format!("{kind}, through {ends}"),
            (None, None) => format!("{kind}{ending}"),
        }
    }
}

impl fmt::Display for BoardAction {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.heading())?;
        if let Some(summary) = &self.summary {
            write!(formatter, ": {summary}")?;
        }
        if let Some(order) = &self.order {
            write!(formatter, " ({order})")?;
        }
        Ok(())
    }
}
